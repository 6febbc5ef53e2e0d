"""Read one gridded quantity from one or many files."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from bayes_reperr import cluster
from bayes_reperr.archive import memory
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.fields.layout import Selection, choose_variable, standardise
from bayes_reperr.archive.io.files import Source, open_source, readable
from bayes_reperr.archive.notes import OUTSIDE_PERIOD, Notes
from bayes_reperr.archive.series.streams import Series, Stream, first_row, gathered, joined, mapped
from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.archive.units import convert
from bayes_reperr.errors import InputError, listing

_WORKING_COPIES = 6
"""How many arrays of a field's size a fit holds at its peak."""
_MOST_HELD = 2**25


@dataclass(frozen=True, eq=False)
class Field:
    """A quantity on a grid, at ascending dates, with NaN where it is missing."""

    series: Series
    """(dates, cells)."""
    dates: Dates
    grid: Grid
    variable: str
    units: str
    sources: tuple[str, ...]
    axes: tuple[str, ...] = ()
    """The dimensions that the source had."""

    @property
    def values(self) -> np.ndarray:
        return gathered(self.series)

    @property
    def provenance(self) -> dict[str, object]:
        return {"sources": list(self.sources), "variable": self.variable}

    def at(self, cells: Cells) -> np.ndarray:
        """The values at the cells of a fit."""
        return self.values[:, self.positions(cells)]

    def positions(self, cells: Cells) -> np.ndarray:
        """Those of a fit's cells, which this grid must hold, in any order."""
        geometry = cells.grid.geometry
        grid, lacking = self.in_distance_units(geometry.units).grid, cells.points
        if grid.geometry.names == geometry.names:
            distance, nearest = geometry.nearest(cells.points, grid.points)
            lacking = cells.points[distance[:, 0] > 1e-3 * cells.grid.spacing]
            ratio = grid.spacing / cells.grid.spacing if len(cells.grid.points) > 1 else 1
            if not len(lacking) and ratio > 0.7:
                return nearest[:, 0]
        where = f"has no cell at {np.round(lacking[0], 4).tolist()}" if len(lacking) else "is finer"
        raise InputError(
            f"{self.sources[0]} is not on the fit's forecast grid: it {where}. Give a field from "
            "the same model, on the same grid."
        )

    def in_units(self, units: str, notes: Notes) -> "Field":
        """The same field in other units, which are taken to be its own if either is unstated."""
        if units and self.units:
            change = partial(
                convert, source=self.units, target=units, subject=listing(self.sources)
            )
            return replace(self, series=mapped(change, self.series), units=units)
        known = units or self.units
        notes.add(bool(known), "sources without units", f"taken to be in {known}, like the other")
        return replace(self, units=known)

    def in_distance_units(self, units: str) -> "Field":
        """The same field with its plane coordinates in other units, if both are stated."""
        geometry = self.grid.geometry
        if not (units and geometry.units):
            return self
        factor = float(convert(np.ones(1), geometry.units, units, "the coordinates")[0])
        periods = tuple(factor * period for period in geometry.periods)
        geometry = replace(geometry, periods=periods, units=units)
        grid = replace(self.grid, geometry=geometry, points=factor * self.grid.points)
        return replace(self, grid=grid)


def read_field(
    source: Source, role: str, selection: Selection, notes: Notes, *, streamed: bool = False
) -> Field:
    """Read the selected part of a source. `role` is its name in messages and in options.

    With `streamed`, the values stay in their files if they are many, or if a cluster is in use.
    """
    with ExitStack() as stack:
        parts, unread = [], []
        for name, arrays in open_source(source, role, stack):
            array = choose_variable(arrays, selection, name, role)
            variable, dates, grid = standardise(array, selection, name)
            wanted = np.flatnonzero(dates.within(selection.start, selection.end))
            notes.add(len(dates) - len(wanted), f"dates of {name}", OUTSIDE_PERIOD)
            if len(wanted):
                units = str(array.attrs.get("units", ""))
                about = str(array.name or ""), units, (name,), tuple(map(str, array.dims))
                parts.append(Field(np.empty(0), dates[wanted], grid, *about))
                unread.append(variable if len(wanted) == len(dates) else variable[wanted])
        if not parts:
            raise InputError(
                f"The {role} has no dates in the chosen period. Check --start and --end."
            )
        size = sum(variable.size for variable in unread)
        streamed = streamed and (size > _MOST_HELD or cluster.in_use())
        memory.require(
            _WORKING_COPIES * size * (not streamed),
            f"Working with the {role}",
            "Choose a shorter period with --start and --end, or cut the files to a smaller region.",
        )
        for i, variable in enumerate(unread):
            name, rows = parts[i].sources[0], np.arange(variable.shape[0])
            stream = Stream(partial(_load, variable, name, None), rows, variable.size // len(rows))
            values = stream if streamed else _load(variable, name, notes, rows)
            parts[i] = replace(parts[i], series=values)
        return _join(parts, role, notes)


def _load(variable: xr.Variable, name: str, notes: Notes | None, rows: np.ndarray) -> np.ndarray:
    run = slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows
    with readable(name):
        stored = variable[run].values.reshape(len(rows), -1)
    values = np.array(stored, dtype=float)
    if (
        not -9999
        < float(np.fmin.reduce(stored, None))
        <= float(np.fmax.reduce(stored, None))
        < 1e19
    ):
        undeclared = (np.abs(values) >= 1e19) | (values == -9999)
        values[undeclared] = np.nan
        if notes is not None:
            why = "taken as missing: -9999, or beyond 1e19"
            notes.add(undeclared.sum(), f"values of {name}", why)
    return values


def _join(parts: list[Field], role: str, notes: Notes) -> Field:
    first = parts[0]
    for part in parts[1:]:
        same = part.grid.points.shape == first.grid.points.shape and (
            first.grid.geometry.distance(part.grid.points, first.grid.points).max()
            <= 1e-3 * first.grid.spacing
        )
        differences = {
            "grids": not same,
            "variables": part.variable != first.variable,
            "calendars": part.dates.calendar != first.dates.calendar,
        }
        for what in (what for what, differs in differences.items() if differs):
            raise InputError(
                f"{first.sources[0]} and {part.sources[0]} have different {what}. The {role} "
                "files must differ only in their dates."
            )
    values = joined([part.in_units(first.units, notes).series for part in parts])
    dates = Dates(np.concatenate([part.dates.values for part in parts]))

    _, kept, copy_of = np.unique(dates.labels, return_index=True, return_inverse=True)
    for repeat in np.setdiff1d(np.arange(len(dates)), kept):
        one, other = (first_row(values[row:]) for row in (repeat, kept[copy_of[repeat]]))
        if not np.array_equal(one, other, equal_nan=True):
            raise InputError(
                f"The {role} has two different fields for {dates.labels[repeat]}. Remove one, or "
                "check that the files belong to one run."
            )
    notes.add(len(dates) - len(kept), f"{role} dates", "repeated with the same values")
    sources = tuple(part.sources[0] for part in parts)
    return replace(first, series=values[kept], dates=dates[kept], sources=sources)
