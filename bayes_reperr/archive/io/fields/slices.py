"""One file's part of a field, as a stack of horizontal slices that are still unread.

Each slice has a valid time. Several may share one, as in forecasts that overlap or in ERA5's
`expver`; `joining` settles those.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.dates import NO_TIME, Dates
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.fields.places import on_grid, places_of
from bayes_reperr.archive.io.fields.projection import Projection
from bayes_reperr.archive.io.fields.region import cut_around
from bayes_reperr.archive.io.fields.selection import (
    Selection,
    at_level,
    choices,
    selected,
)
from bayes_reperr.archive.io.fields.times import pooled_lead, valid_times
from bayes_reperr.archive.io.fields.values import Validity
from bayes_reperr.archive.io.files import Opened, readable
from bayes_reperr.archive.notes import OUTSIDE_PERIOD, Notes
from bayes_reperr.archive.quantity import Quantity, vertical_names
from bayes_reperr.archive.series.streams import Stream, mapped
from bayes_reperr.errors import InputError

_VALID = "valid time"
"""A name that no file uses."""


@dataclass(frozen=True, eq=False)
class Slices:
    field: Field
    """Its dates may repeat, and are in the file's order."""
    stored: Stream
    """The numbers as they are in the file."""
    validity: Validity
    ambiguity: str
    """Why the file may hold different values for one time, and what to do; or nothing."""

    def lazy(self) -> Field:
        screen = partial(self.validity.screened, name="", notes=Notes())
        return replace(self.field, series=mapped(screen, self.stored))

    def loaded(self, notes: Notes) -> Field:
        stored = self.stored.read(self.stored.positions)
        values = self.validity.screened(stored, self.field.sources[0], notes)
        return replace(self.field, series=values)


def slices_of(
    array: xr.DataArray, file: Opened, selection: Selection, notes: Notes
) -> Slices | None:
    """The slices within the chosen period, if there are any."""
    name = file.name
    axes = tuple(map(str, array.dims))
    validity = Validity.of(array)
    times = valid_times(array, file.attrs, name, notes)
    if times is None and not selection.timeless:
        raise InputError(f"{name} has no time coordinate. Add one, or rename it to 'time'.")
    array = array.assign_coords({_VALID: NO_TIME if times is None else times.to_base_variable()})
    array, wanted = _in_period(selected(array, selection.select, name), selection, name, notes)
    if not wanted.any():
        return None

    time = array[_VALID]
    places = places_of(array, time, name)
    if selection.level is not None:
        whole = array
        array = at_level(array, selection.level, {*places.dims, *time.dims}, name)
        why = "without levels, so --level does not apply"
        notes.add(array is whole, f"fields of {name}", why)
    others = [dim for dim in array.dims if dim not in (*places.dims, *time.dims)]
    stack = {dim: array.sizes[dim] for dim in (*time.dims, *others)}
    variable, grid = on_grid(
        array.variable.transpose(*stack, ...), places, selection.periodic, name
    )
    variable, grid = cut_around(variable, grid, selection.around)
    rows = np.flatnonzero(wanted.set_dims(stack).values)
    stored = Stream(partial(_read, variable, len(stack), name), rows, len(grid.points))
    if validity.bounded:
        validity = validity.believed(stored.read(np.unique(rows[[0, len(rows) // 2]])), name, notes)
    _note_the_unused(array, name, notes)

    dates = Dates(time.variable.set_dims(stack).values.ravel()[rows])
    flat = grid.geometry.names == ("y", "x") and not selection.periodic
    projection = Projection.of(array, grid.geometry.units, name) if flat else None
    units = str(array.attrs.get("units", ""))
    quantity = Quantity.of(array)
    field = Field(stored, dates, grid, units, (name,), quantity, axes, projection)
    return Slices(field, stored, validity, _ambiguity(array, others, name))


def _in_period(
    array: xr.DataArray, selection: Selection, name: str, notes: Notes
) -> tuple[xr.DataArray, xr.Variable]:
    """The array cut to the period along its first dimension of time, and a mask of the rest."""
    time = array[_VALID].variable
    if pd.isna(time.values.ravel()).any() or not time.size:
        raise InputError(f"The time coordinate of {name} is empty or has gaps. Repair the file.")
    within = Dates(time.values.ravel()).within(selection.start, selection.end)
    notes.add((~within).sum(), f"dates of {name}", OUTSIDE_PERIOD)
    wanted = xr.Variable(time.dims, within.reshape(time.shape))
    if within.all() or not time.ndim:
        return array, wanted
    kept = {time.dims[0]: np.flatnonzero(within.reshape(len(time), -1).any(axis=1))}
    return array.isel(kept), wanted.isel(kept)


def _read(variable: xr.Variable, depth: int, name: str, rows: np.ndarray) -> np.ndarray:
    """Slices by their flat positions along the first `depth` dimensions."""
    with readable(name):
        if depth == 0:
            return variable.values.reshape(1, -1)[rows]
        if len(rows) == 1:
            return variable[np.unravel_index(rows[0], variable.shape[:depth])].values.reshape(1, -1)
        stride = int(np.prod(variable.shape[1:depth]))
        outer, inverse = np.unique(rows // stride, return_inverse=True)
        run = slice(outer[0], outer[-1] + 1) if (np.diff(outer) == 1).all() else outer
        block = variable[run].values.reshape(len(outer) * stride, -1)
    picks = inverse * stride + rows % stride
    return block if np.array_equal(picks, np.arange(len(block))) else block[picks]


def _ambiguity(array: xr.DataArray, others: list, name: str) -> str:
    """Levels are never versions of one another, so several are refused even if they would merge."""
    for dim in (dim for dim in others if array.sizes[dim] > 1):
        several = (
            f"{name} has {array.sizes[dim]} values of '{dim}' ({choices(array[dim])}). Choose one "
            f"with --level, or with --select {dim}=VALUE."
        )
        if dim in vertical_names(array):
            raise InputError(several)
        return several
    dims = [dim for dim in array[_VALID].dims if array.sizes[dim] > 1]
    if len(dims) < 2:
        return ""
    lead = pooled_lead(array)
    dim = lead.dims[-1] if lead is not None else dims[-1]
    return (
        f"{name} has several forecasts for one time. Choose one lead with --select {dim}=VALUE, "
        f"from: {choices(array[dim])}."
    )


def _note_the_unused(array: xr.DataArray, name: str, notes: Notes) -> None:
    lead = pooled_lead(array)
    if lead is not None:
        why = f"pooled, though errors may grow with '{lead.name}'; --select chooses one"
        notes.add(len(np.unique(lead)), f"leads of {name}", why)
    flags = str(array.attrs.get("ancillary_variables", "")).split()
    notes.add(len(flags), f"ancillary variables of {name}", f"not used: {', '.join(flags)}")
