"""Where is each cell of a field?"""

from collections.abc import Hashable
from typing import NamedTuple

import cf_xarray  # noqa: F401  (registers the .cf accessor)
import numpy as np
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.space.geometry import SPHERE, Geometry, tidied
from bayes_reperr.archive.space.grid import Grid
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.units import convert, convertible, same
from bayes_reperr.errors import InputError, listing

_PATTERNS = "{} {}s nav_{} x{} {}_rho t{} {}c geo{} x{}_m {}_u {}_v {}_psi u{}"
_IN_RADIANS = "c{} v{} e{} {}cell {}vertex {}edge"
"""ICON's and MPAS's names. Their files do not always state the units."""
_USUAL_NAMES = {
    "latitude": ["latitude", *f"{_PATTERNS} {_IN_RADIANS}".replace("{}", "lat").split()],
    "longitude": [
        *["longitude", "long", "xlong", "tlong", "ulong", "xlong_m"],
        *f"{_PATTERNS} {_IN_RADIANS}".replace("{}", "lon").split(),
    ],
    "Y": ["y", "rlat", "northing", "grid_latitude", "projection_y_coordinate"],
    "X": ["x", "rlon", "easting", "grid_longitude", "projection_x_coordinate"],
}
_OF_A_PLANE = {
    "Y": ("grid_latitude", "projection_y_coordinate", "projection_y_angular_coordinate"),
    "X": ("grid_longitude", "projection_x_coordinate", "projection_x_angular_coordinate"),
}
"""Standard names. They outrank a coordinate's own name, which may be "lat" on a rotated grid."""


class Places(NamedTuple):
    """A field's horizontal coordinates: in degrees on the sphere, or in one unit on a plane."""

    geometry: Geometry
    columns: list[xr.Variable]

    @property
    def dims(self) -> list[Hashable]:
        return list(dict.fromkeys(dim for column in self.columns for dim in column.dims))


def states_place(array: xr.DataArray) -> bool:
    """Whether a variable says where others are, so that it is no field itself."""
    names = {"latitude", "longitude", *_OF_A_PLANE["Y"], *_OF_A_PLANE["X"]}
    return (
        str(array.name).lower() in (*_USUAL_NAMES["latitude"], *_USUAL_NAMES["longitude"])
        or array.attrs.get("standard_name") in names
        or array.attrs.get("units")
        in ("degrees_north", "degree_north", "degrees_east", "degree_east")
    )


def coordinate(array: xr.DataArray, kind: str) -> xr.DataArray | None:
    """The latitude, longitude, Y or X, by its CF metadata or its usual name."""
    by_name = {str(name).lower(): name for name in array.coords}
    names = [by_name[name] for name in _USUAL_NAMES[kind] if name in by_name]
    stated = array.cf.axes if kind in _OF_A_PLANE else array.cf.coordinates
    names += stated.get(kind, [])
    flat = {
        k: [c for c in array.coords if _standard(array[c]) in v] for k, v in _OF_A_PLANE.items()
    }
    names = (
        flat[kind] + names if kind in flat else [c for c in names if c not in flat["X"] + flat["Y"]]
    )
    # A staggered grid has several of each, and the variable names its own.
    declared = str(array.encoding.get("coordinates") or array.attrs.get("coordinates", "")).split()
    names.sort(key=lambda name: name not in declared and name not in array.dims)
    return next((array[name] for name in names if name in array.coords), None)


def in_degrees(angle: xr.DataArray, name: str) -> xr.Variable:
    """A latitude or a longitude, by its own units."""
    units = str(angle.attrs.get("units", ""))
    values = angle.values.astype(float)
    usual = [pattern.format(axis) for pattern in _IN_RADIANS.split() for axis in ("lat", "lon")]
    if not units and str(angle.name).lower() in usual and not (np.abs(values) > 6.3).any():
        units = "radian"
    if convertible(units, "m"):
        raise InputError(
            f"'{angle.name}' in {name} is in {units}, so it is no angle. Rename it to x or y."
        )
    in_radians = same(units.lower(), "radian")
    return xr.Variable(angle.dims, tidied(np.degrees(values)) if in_radians else values)


def places_of(array: xr.DataArray, time: xr.DataArray, name: str) -> Places:
    """The coordinates at the first time. Some models repeat theirs at every time."""
    coords = {kind: coordinate(array, kind) for kind in _USUAL_NAMES}
    axes = {kind: coord for kind, coord in coords.items() if coord is not None and coord.ndim}
    spherical = "latitude" in axes and "longitude" in axes
    kinds = ["latitude", "longitude"] if spherical else ["Y", "X"][("Y" not in axes) :]
    if kinds[-1] not in axes:
        held = [key for key in array.coords if key != time.name]
        raise InputError(
            f"{name} has no horizontal coordinates among: {listing(held, 12)}. Give it "
            "'lat' and 'lon', or 'x' and 'y' for a plane, or 'x' for a line. If they are in a "
            "file of their own, list that file too."
        )
    columns = [_held_still(axes[kind], time, name) for kind in kinds]
    if spherical:
        return Places(SPHERE, [in_degrees(column, name) for column in columns])
    units = str(columns[0].attrs.get("units", ""))
    plain = [c.variable.astype(float) for c in columns]
    if units and (other := columns[-1].attrs.get("units")):
        plain[-1] = plain[-1].copy(data=convert(plain[-1].values, other, units, f"x in {name}"))
    return Places(Geometry(tuple(kind.lower() for kind in kinds), (), units), plain)


def on_grid(
    variable: xr.Variable, places: Places, periodic: bool, name: str
) -> tuple[xr.Variable, Grid]:
    """The variable with its horizontal dimensions last and ascending, and their grid.

    A cell whose coordinates are masked has NaN for its position.
    """
    geometry, columns = places
    variable = variable.transpose(..., *places.dims)
    rectilinear = all(c.ndim == 1 for c in columns) and len(places.dims) == len(columns)
    if periodic and (geometry.spherical or not rectilinear):
        raise InputError(
            f"--periodic is for regular x and y axes, which {name} lacks. Leave it out."
        )
    limits = (90.001, 720) if geometry.spherical else (1e19, 1e19)
    masked = [~(abs(c) <= limit) for c, limit in zip(columns, limits, strict=False)]
    beyond = geometry.spherical and (masked[0] & (abs(columns[0]) < 361)).mean() > 0.01
    if beyond or any(m.any() if rectilinear else m.all() for m in masked):
        raise InputError(f"The coordinates of {name} are missing or out of range. Repair the file.")
    if not rectilinear:
        sizes = {dim: variable.sizes[dim] for dim in places.dims}
        known = (c.where(~m).set_dims(sizes) for c, m in zip(columns, masked, strict=True))
        positions = np.stack([c.values.ravel() for c in known], axis=1)
        positions = tidied(positions) if geometry.spherical else positions
        return variable, Grid(Points(geometry, positions), tuple(sizes.values()), False)

    orders = [_ascending(c.values, a, name) for c, a in zip(columns, geometry.names, strict=True)]
    axes = [c.values[order] for c, order in zip(columns, orders, strict=True)]
    if periodic and any(len(a) < 2 or np.ptp(np.diff(a)) > 1e-3 * (a[1] - a[0]) for a in axes):
        raise InputError(f"--periodic needs evenly spaced axes, which {name} lacks. Leave it out.")
    periods = tuple(float(np.ptp(a)) * len(a) / (len(a) - 1) for a in axes) if periodic else ()
    reorder = {
        c.dims[0]: order
        for c, order in zip(columns, orders, strict=True)
        if not np.array_equal(order, np.arange(c.size))
    }
    geometry = Geometry(geometry.names, periods, geometry.units)
    return variable.isel(reorder), Grid.from_axes(geometry, axes)


def _standard(array: xr.DataArray) -> str:
    return str(array.attrs.get("standard_name"))


def _held_still(column: xr.DataArray, time: xr.DataArray, name: str) -> xr.DataArray:
    """Refuse a grid that moves. Its corners and its middle would show that."""
    moving = [dim for dim in time.dims if dim in column.dims]
    if not moving:
        return column
    space = [dim for dim in column.dims if dim not in moving]
    if not space:
        raise InputError(f"{name} has one place at each time, so it is no field. Give it to --obs.")
    few = column.isel({dim: [0, column.sizes[dim] // 2, -1] for dim in space}).variable
    track = few.set_dims({**time.sizes, **few.sizes}).values.reshape(time.size, -1).astype(float)
    order = np.argsort(time.values.ravel(), kind="stable")
    shifts = np.nan_to_num(np.abs(track[order] - track[order[0]])).max(axis=1)
    moved = shifts > 1e-4 * np.nanmax(track[0]) - 1e-4 * np.nanmin(track[0])
    if moved.any():
        labels = Dates(time.values.ravel()[order]).labels
        raise InputError(
            f"The grid of {name} moves at {labels[moved.argmax()]}: '{column.name}' changes by up "
            f"to {shifts.max():.3g}. A fit needs a fixed grid. Keep to the dates before the move "
            f"with --end {labels[moved.argmax() - 1]}, or regrid the field."
        )
    return column.isel(dict.fromkeys(moving, 0))


def _ascending(values: np.ndarray, axis: str, name: str) -> np.ndarray:
    """The sorting order. Longitudes start after their widest gap, and lose a repeated seam."""
    if len(np.unique(values)) < len(values):
        raise InputError(f"The {axis} axis of {name} repeats a value. Repair the file.")
    if axis != "lon":
        return np.argsort(values)
    wrapped, order = np.unique(np.round(values % 360, 6) % 360, return_index=True)
    gaps = np.diff(wrapped, prepend=wrapped[-1] - 360)
    return order if gaps.max() < 1.01 * gaps[0] else np.roll(order, -gaps.argmax())
