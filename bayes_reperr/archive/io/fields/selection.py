"""Which part of a file is the field: its variable, its level and any member or lead."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import cf_xarray  # noqa: F401  (registers the .cf accessor)
import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.io.dates import lead_seconds
from bayes_reperr.archive.io.fields.places import states_place
from bayes_reperr.archive.io.fields.projection import states_projection
from bayes_reperr.archive.io.fields.times import states_time
from bayes_reperr.archive.io.files import Opened
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.units import same
from bayes_reperr.errors import InputError, listing

MEMBER_NAMES = ("member", "members", "number", "realization", "ensemble", "ens", "ensemble_member")


@dataclass(frozen=True)
class Selection:
    """Which part of a source to read."""

    variable: str | None = None
    level: float | None = None
    select: Mapping[str, object] = field(default_factory=dict)
    """Values of other dimensions, such as an ensemble member or a forecast step."""
    start: str | None = None
    end: str | None = None
    periodic: bool = False
    timeless: bool = False
    """Whether a field without a time will do."""
    statistic: Literal["mean", "spread"] | None = None
    """What to take of an ensemble's members. Without it, they are refused."""
    around: Points | None = None
    """The places that are needed. Of a large grid, only the part around them is read."""
    lazy: bool = False
    """Whether the values stay in their files, however few they are."""


def has_places(file: Opened) -> bool:
    return any(states_place(array) for a in file.arrays for array in (a, *a.coords.values()))


def member_axis(array: xr.DataArray) -> xr.DataArray | None:
    axes = (array[dim] for dim in array.dims if str(dim).lower() in MEMBER_NAMES)
    return next((axis for axis in axes if axis.size > 1), None)


def fields_of(
    file: Opened, wanted: str | None = None
) -> tuple[list[xr.DataArray], list[xr.DataArray]]:
    """The arrays of numbers, and those of them that look most like fields.

    Each has all that says when and where as its coordinates.
    """
    loose = [a for a in file.arrays if _describes(a) and a.name != wanted and len(file.arrays) > 1]
    flags = {k for a in file.arrays for k in str(a.attrs.get("ancillary_variables", "")).split()}
    numeric = [
        _with_coordinates(a, loose)
        for a in file.arrays
        if a.ndim
        and a.dtype.kind in "fiu"
        and not any(a is other for other in loose)
        and not str(a.name).endswith(("_bnds", "_bounds"))
    ]
    widest = [a for a in numeric if a.ndim > 1 and a.name not in flags and _varies(a)] or numeric
    return numeric, widest


def choose_variable(
    file: Opened, selection: Selection, role: str, mesh: Opened | None = None
) -> xr.DataArray:
    """The chosen field, or the only one."""
    wanted = selection.variable
    numeric, widest = fields_of(file, wanted)
    matches = widest if wanted is None else [a for a in numeric if a.name == wanted]
    if len(matches) > 1 and len({a.name for a in matches}) == 1:  # GRIB, on several kinds of level.
        matches = [_on_chosen_levels(matches, selection, file.name)]
    if len(matches) != 1:
        problem = (
            "several variables" if matches else f"no variable '{wanted}'" if wanted else "no field"
        )
        raise InputError(
            f"{file.name} has {problem}. It holds: {listing((a.name for a in widest), 20)}. "
            f"Choose one, or several as A,B, with --var or --{role}-var."
        )
    return matches[0] if mesh is None else _on_mesh(matches[0], mesh)


def selected(array: xr.DataArray, wanted: Mapping[str, object], name: str) -> xr.DataArray:
    """Apply the choices that concern this array; the other source may be the one they are for."""
    for dim, value in wanted.items():
        if dim in array.dims:
            array = array.isel({dim: _position(array[dim], value, name)})
    return array


def labelled(arrays: list[xr.DataArray], key: str, value: object) -> list[xr.DataArray | None]:
    """Choose by a coordinate that is no dimension: a file's one member, or the lead of each time.

    The outcome is empty if none has that value, since the other source may be the one it is for.
    """
    if not all(key in a.coords and key not in a.dims and a[key].ndim <= 1 for a in arrays):
        return []
    positions = [np.flatnonzero(_matches(a[key], value)) for a in arrays]
    kept = [
        a.isel(dict.fromkeys(a[key].dims, rows)) if len(rows) else None
        for a, rows in zip(arrays, positions, strict=True)
    ]
    return kept if any(map(len, positions)) else []


def at_level(array: xr.DataArray, level: float, keep: set[Hashable], name: str) -> xr.DataArray:
    """Choose along the vertical axis, or else along the first that is not to be kept."""
    long = [dim for dim in array.dims if dim not in keep and array.sizes[dim] > 1]
    vertical = [c for c in array.cf.coordinates.get("vertical", []) if array[c].ndim <= 1]
    for axis in [c for c in vertical if c in long] or long[:1] or vertical[:1]:
        in_pascals = same(str(array[axis].attrs.get("units", "")), "Pa")
        if in_pascals and level not in array[axis] and 100 * level in array[axis]:
            level *= 100  # The other source's levels are then in hPa.
        array = array.isel(dict.fromkeys(array[axis].dims, _position(array[axis], level, name)))
    return array


def _on_chosen_levels(arrays: list[xr.DataArray], selection: Selection, name: str) -> xr.DataArray:
    axes = [
        [c for key, c in a.coords.items() if c.ndim <= 1 and key != "number" and not _describes(c)]
        for a in arrays
    ]
    chosen = [
        array
        for array, coords in zip(arrays, axes, strict=True)
        if any(
            _matches(c, selection.select.get(str(c.name), selection.level)).any() for c in coords
        )
    ]
    if len(chosen) != 1:
        kinds = (f"{c.name} ({choices(c)})" for coords in axes for c in coords)
        raise InputError(
            f"{name} has '{arrays[0].name}' on several kinds of level: {listing(kinds)}. Choose "
            "one with --level, or with --select KIND=VALUE."
        )
    return chosen[0]


def _describes(array: xr.DataArray) -> bool:
    return states_place(array) or states_time(array) or states_projection(array)


def _varies(array: xr.DataArray) -> bool:
    """Whether it has a dimension of time."""
    axes = (*array.coords.values(), *(array[dim] for dim in array.dims))
    return any(axis.ndim and (states_time(axis) or axis.name == "t") for axis in axes)


def _with_coordinates(array: xr.DataArray, loose: list[xr.DataArray]) -> xr.DataArray:
    for name, coord in ((other.name, other.variable) for other in loose):
        if (
            coord.dtype == "S1" and coord.ndim and coord.dims[-1] not in array.dims
        ):  # Text, by letters.
            letters = np.ascontiguousarray(coord.values)
            coord = xr.Variable(
                coord.dims[:-1], letters.view(f"S{coord.shape[-1]}")[..., 0], coord.attrs
            )
        coord = coord.squeeze(
            [dim for dim in coord.dims if dim not in array.dims and coord.sizes[dim] == 1]
        )
        if set(coord.dims) <= set(array.dims):
            array = array.assign_coords({name: coord})
    return array


def _on_mesh(array: xr.DataArray, mesh: Opened) -> xr.DataArray:
    """Take the places from another file, in which a list of cells may go by another name."""
    by_size = {size: dim for dim, size in array.sizes.items()}
    for place in (c for a in mesh.arrays for c in (a, *a.coords.values()) if states_place(c)):
        column = place.variable.squeeze()
        if column.ndim == 1 and column.size in by_size and column.dims[0] not in array.dims:
            column = xr.Variable(by_size[column.size], column.values, column.attrs)
        if all(array.sizes.get(dim) == size for dim, size in column.sizes.items()):
            array = array.assign_coords({place.name: column})
    return array


def _matches(axis: xr.DataArray, value: object) -> np.ndarray:
    values = axis.values.reshape(-1)
    text = str(value)
    try:
        if values.dtype.kind == "m" or (values.dtype.kind in "fiu" and text[-1:].isalpha()):
            seconds = lead_seconds(values, str(axis.attrs.get("units", "h")))
            return np.asarray(seconds == pd.Timedelta(text).total_seconds())
        if values.dtype.kind in "fiu":
            return np.isclose(values, float(text), rtol=1e-6, atol=0)
    except ValueError:
        return np.zeros(len(values), bool)
    return np.asarray(values.astype(str) == text)


def _position(axis: xr.DataArray, value: object, name: str) -> int:
    matches = _matches(axis, value)
    if not matches.any():
        raise InputError(f"{name} has no {axis.name} = {value}. Choose from: {choices(axis, 20)}.")
    return int(matches.argmax())


def choices(axis: xr.DataArray, most: int = 6) -> str:
    """The values along a dimension, as --select takes them."""
    values = np.ravel(axis)
    if values.dtype.kind == "m":
        return listing((f"{hours:g}h" for hours in values / np.timedelta64(1, "h")), most)
    return listing(values, most)
