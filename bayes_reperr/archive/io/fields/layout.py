"""Find the variable, its coordinates and its level, and put it in one standard layout.

That layout is (time, then the horizontal dimensions), with ascending axes, so that nothing later
depends on how a file happened to be stored.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import cf_xarray  # noqa: F401  (registers the .cf accessor)
import cftime
import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.dates import NO_TIME, Dates
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.grid import Grid
from bayes_reperr.archive.units import convert
from bayes_reperr.errors import InputError, listing

_USUAL_NAMES = {
    "latitude": ("lat", "latitude", "lats", "nav_lat", "xlat", "lat_rho", "tlat"),
    "longitude": ("lon", "longitude", "long", "lons", "nav_lon", "xlong", "lon_rho", "tlong"),
    "Y": ("y", "rlat", "northing", "grid_latitude", "projection_y_coordinate"),
    "X": ("x", "rlon", "easting", "grid_longitude", "projection_x_coordinate"),
    "T": ("valid_time", "time", "t", "date", "times", "time_counter", "xtime", "ocean_time"),
}  # fmt: skip


@dataclass(frozen=True)
class Selection:
    """Which part of a source to read."""

    variable: str | None = None
    or_only_field: bool = False
    """Whether a file's only field will do, whatever its name."""
    level: float | None = None
    select: Mapping[str, object] = field(default_factory=dict)
    """Values of other dimensions, such as an ensemble member or a forecast step."""
    start: str | None = None
    end: str | None = None
    periodic: bool = False
    timeless: bool = False
    """Whether a field without a time will do."""


def choose_variable(
    arrays: list[xr.DataArray], selection: Selection, name: str, role: str
) -> xr.DataArray:
    """The chosen field, or the only one, with any loose coordinates attached."""
    places = {*_USUAL_NAMES["latitude"], *_USUAL_NAMES["longitude"]}
    loose = [
        a
        for a in arrays
        if str(a.name).lower() in places
        or a.attrs.get("standard_name") in ("latitude", "longitude")
    ]
    numeric = [
        a
        for a in arrays
        if a.ndim
        and a.dtype.kind in "fiu"
        and not any(a is other for other in loose)
        and not str(a.name).endswith(("_bnds", "_bounds"))
    ]
    widest = [a for a in numeric if _find(a, "T") in a.dims and a.ndim > 1] or numeric
    wanted = selection.variable
    found = widest if wanted is None else [a for a in numeric if a.name == wanted]
    if not found and selection.or_only_field and len(widest) == 1:
        found = widest
    if len(found) != 1:
        problem = (
            "several variables" if found else f"no variable '{wanted}'" if wanted else "no field"
        )
        raise InputError(
            f"{name} has {problem}. It holds: {listing((a.name for a in widest), 20)}. "
            f"Choose one with --var or --{role}-var."
        )
    array = found[0]
    return array.assign_coords({a.name: a for a in loose if set(a.dims) <= set(array.dims)})


def standardise(
    array: xr.DataArray, selection: Selection, name: str
) -> tuple[xr.Variable, Dates, Grid]:
    """The still unread values in the standard layout, with their dates and their grid."""
    array = _select(array, selection.select, name)
    horizontal = _horizontal(array, name)
    time = _find(array, "T")
    if time is None and selection.timeless:
        array, time = array.assign_coords(time=NO_TIME), "time"
    if time is None:
        raise InputError(f"{name} has no time coordinate. Add one, or rename it to 'time'.")
    # Some models repeat their latitudes and longitudes at every time.
    places = [
        array[c].isel(dict.fromkeys(array[time].dims, 0), missing_dims="ignore") for c in horizontal
    ]
    space = list(dict.fromkeys(dim for place in places for dim in place.dims))
    array = _one_level(array, {*space, *_time_dimension(array[time], name)}, selection.level, name)

    variable, dates = array.variable, array[time].values.reshape(-1)
    if not array[time].ndim:
        variable = variable.set_dims(("one_time", *variable.dims))
    if dates.dtype.kind in "OUS" and not isinstance(dates[0], cftime.datetime):
        try:
            dates = (
                pd.to_datetime(dates.astype(str), format="ISO8601", utc=True)
                .tz_convert(None)
                .values
            )
        except ValueError:
            raise InputError(
                f"The times in {name}, such as '{dates[0]}', are not ISO dates."
            ) from None
    if dates.dtype.kind == "m":
        dates = dates / np.timedelta64(1, "D")
    if pd.isna(dates).any() or not len(dates):
        raise InputError(f"The time coordinate of {name} is empty or has gaps. Repair the file.")
    variable, grid = _grid(
        variable.transpose(..., *space), places, horizontal, selection.periodic, name
    )
    return variable, Dates(dates), grid


def _find(array: xr.DataArray, kind: str) -> Hashable | None:
    """The coordinate of this kind, by its usual name or its CF metadata."""
    by_name = {str(name).lower(): name for name in (*array.dims, *array.coords)}
    found = [by_name[name] for name in _USUAL_NAMES[kind] if name in by_name]
    found += (array.cf.coordinates | array.cf.axes).get(kind, [])
    if kind == "T":
        found += [name for name in array.dims if array[name].dtype.kind == "M"]
        # A valid time outranks the time of issue, and any real date outranks a bare index.
        found.sort(key=lambda name: array[name].dtype.kind not in "MO")
        return next(iter(found), None)
    return next((name for name in found if name in array.coords and array[name].ndim), None)


def _horizontal(array: xr.DataArray, name: str) -> dict[Hashable, str]:
    """The file's horizontal coordinates, mapped to their standard names."""
    lat, lon, y, x = (_find(array, kind) for kind in ("latitude", "longitude", "Y", "X"))
    if lat and lon:
        return {lat: "lat", lon: "lon"}
    if x:
        return {y: "y", x: "x"} if y else {x: "x"}
    raise InputError(
        f"{name} has no horizontal coordinates among: {listing(array.coords, 12)}. Give it 'lat' "
        "and 'lon', or 'x' and 'y' for a plane, or 'x' for a line."
    )


def _time_dimension(time: xr.DataArray, name: str) -> list[Hashable]:
    dims = [dim for dim in time.dims if time.sizes[dim] > 1]
    if len(dims) > 1:
        raise InputError(
            f"{name} has several forecasts for each start ({listing(dims)}). Choose one lead time, "
            f"for example with --select {dims[-1]}=24h."
        )
    return dims


def _select(array: xr.DataArray, wanted: Mapping[str, object], name: str) -> xr.DataArray:
    """Apply the choices that concern this array; the other source may be the one they are for."""
    for dim, value in wanted.items():
        if dim in array.dims:
            array = array.isel({dim: _position(array[dim], value, name)})
    return array


def _position(axis: xr.DataArray, value: object, name: str) -> int:
    values = axis.values.reshape(-1)
    try:
        if values.dtype.kind in "fiu":
            matches = np.isclose(values, float(str(value)), rtol=1e-6, atol=0)
        elif values.dtype.kind == "m":
            values = pd.to_timedelta(values)
            matches = values == pd.Timedelta(str(value))
        else:
            matches = values.astype(str) == str(value)
        return int(np.flatnonzero(matches)[0])
    except (ValueError, IndexError):
        raise InputError(
            f"{name} has no {axis.name} = {value}. Choose from: {listing(values, 20)}."
        ) from None


def _one_level(
    array: xr.DataArray, keep: set[Hashable], level: float | None, name: str
) -> xr.DataArray:
    extra = [dim for dim in array.dims if dim not in keep]
    long = [dim for dim in extra if array.sizes[dim] > 1]
    if level is not None:
        vertical = [c for c in array.cf.coordinates.get("vertical", []) if array[c].ndim <= 1]
        for axis in [c for c in vertical if c in long] or long[:1] or vertical[:1]:
            position = _position(array[axis], level, name)
            array = array.isel(dict.fromkeys(array[axis].dims, position))
    for dim in (dim for dim in long if dim in array.dims):
        raise InputError(
            f"{name} has {array.sizes[dim]} values of '{dim}' ({listing(array[dim].values)}). "
            f"Choose one with --level, or with --select {dim}=VALUE."
        )
    return array.isel({dim: 0 for dim in extra if dim in array.dims})


def _grid(
    variable: xr.Variable,
    places: list[xr.DataArray],
    horizontal: dict[Hashable, str],
    periodic: bool,
    name: str,
) -> tuple[xr.Variable, Grid]:
    names = tuple(horizontal.values())
    spherical = names == ("lat", "lon")
    columns = [place.variable.astype(float) for place in places]
    units = "km" if spherical else str(places[0].attrs.get("units", ""))
    if not spherical and units and (other := places[-1].attrs.get("units")):
        columns[-1] = columns[-1].copy(
            data=convert(columns[-1].values, other, units, f"x in {name}")
        )
    if not all(np.isfinite(c).all() for c in columns) or (
        spherical and abs(columns[0]).max() > 90.001
    ):
        raise InputError(f"The coordinates of {name} are missing or out of range. Repair the file.")

    rectilinear = all(c.ndim == 1 for c in columns) and variable.ndim == 1 + len(names)
    if periodic and (spherical or not rectilinear):
        raise InputError(
            f"--periodic is for regular x and y axes, which {name} lacks. Leave it out."
        )
    if not rectilinear:
        sizes = {dim: variable.sizes[dim] for dim in variable.dims[1:]}
        points = np.stack([c.set_dims(sizes).values.ravel() for c in columns], axis=1)
        return variable, Grid(Geometry(names, (), units), points, variable.shape[1:], False)

    orders = [_ascending(c.values, axis, name) for c, axis in zip(columns, names, strict=True)]
    axes = [c.values[order] for c, order in zip(columns, orders, strict=True)]
    if periodic and any(len(a) < 2 or np.ptp(np.diff(a)) > 1e-3 * (a[1] - a[0]) for a in axes):
        raise InputError(f"--periodic needs evenly spaced axes, which {name} lacks. Leave it out.")
    periods = tuple(float(np.ptp(a)) * len(a) / (len(a) - 1) for a in axes) if periodic else ()
    reorder = {
        c.dims[0]: order
        for c, order in zip(columns, orders, strict=True)
        if not np.array_equal(order, np.arange(c.size))
    }
    return variable.isel(reorder), Grid.from_axes(Geometry(names, periods, units), axes)


def _ascending(values: np.ndarray, axis: str, name: str) -> np.ndarray:
    """The sorting order. Longitudes start after their widest gap, and lose a repeated seam."""
    if len(np.unique(values)) < len(values):
        raise InputError(f"The {axis} axis of {name} repeats a value. Repair the file.")
    if axis != "lon":
        return np.argsort(values)
    wrapped, order = np.unique(np.round(values % 360, 6) % 360, return_index=True)
    gaps = np.diff(wrapped, prepend=wrapped[-1] - 360)
    return order if gaps.max() < 1.01 * gaps[0] else np.roll(order, -gaps.argmax())
