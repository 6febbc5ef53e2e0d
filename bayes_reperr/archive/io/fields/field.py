"""One gridded quantity, in a layout that owes nothing to how its files were saved."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.fields.projection import Projection
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.quantity import Quantity
from bayes_reperr.archive.series.streams import Series, columns, gathered, mapped
from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.units import convert
from bayes_reperr.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class Field:
    """A quantity on a grid, at ascending dates, with NaN where it is missing."""

    series: Series
    """(dates, cells)."""
    dates: Dates
    grid: Grid
    units: str
    sources: tuple[str, ...]
    quantity: Quantity = field(default_factory=Quantity)
    axes: tuple[str, ...] = ()
    """The dimensions that the source had, and any other coordinates that it was chosen by."""
    projection: Projection | None = None
    """What ties a plane grid to the Earth, if its file says."""

    @property
    def values(self) -> np.ndarray:
        return gathered(self.series)

    @property
    def provenance(self) -> dict[str, object]:
        return self.quantity.provenance(self.sources, self.units)

    def at(self, cells: Cells, role: str = "forecast") -> np.ndarray:
        """The values at the cells of a fit."""
        positions = self.positions(cells, role)
        return gathered(mapped(lambda rows: rows[:, positions], self.series))

    def positions(self, cells: Cells, role: str = "forecast") -> np.ndarray:
        """The indices in this grid of a fit's cells, which it must hold, in any order."""
        geometry = cells.grid.geometry
        lacking = cells.points
        if self.grid.geometry.names == geometry.names:
            grid = self.in_distance_units(geometry.units).grid
            distance, nearest = cells.points.nearest(grid.points)
            lacking = cells.points[distance[:, 0] > 1e-3 * cells.grid.spacing]
            ratio = grid.spacing / cells.grid.spacing if len(cells.grid.points) > 1 else 1
            if not len(lacking) and ratio > 0.7:
                return nearest[:, 0]
        first = lacking.positions[:1].round(4).ravel().tolist()
        raise InputError(
            f"{self.sources[0]} is not on the fit's {role} grid: it "
            f"{f'has no cell at {first}' if first else 'is finer'}. Give a field from the same "
            "model, on the same grid."
        )

    def in_units(self, units: str, notes: Notes) -> "Field":
        """The same field in other units, which are taken to be its own if either is unstated."""
        if units and self.units:
            change = partial(
                convert, source=self.units, target=units, subject=listing(self.sources)
            )
            change(np.zeros(1))  # A stream would fail only once it is read.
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
        points = Points(geometry, factor * self.grid.points.positions)
        return replace(self, grid=replace(self.grid, points=points))

    def on_sphere(self, notes: Notes) -> "Field":
        """The same field at latitudes and longitudes, if a projection gives them."""
        if self.projection is None:
            return self
        grid = Grid(self.projection.on_sphere(self.grid.points), self.grid.shape, False)
        lat, lon = np.moveaxis(grid.mesh, -1, 0)
        if np.ptp(lat, axis=-1).max() == 0 and np.ptp(lon, axis=0).max() == 0:
            grid = replace(grid, rectilinear=self.grid.rectilinear)
        notes.add(1, f"grids of {self.sources[0]}", "placed on the Earth by its grid mapping")
        return replace(self, grid=grid, projection=None).placed(notes)

    def placed(self, notes: Notes) -> "Field":
        """The same field without any cells that have no position."""
        kept = np.flatnonzero(np.isfinite(self.grid.points.positions).all(axis=1))
        if len(kept) == len(self.grid.points):
            return self
        if not len(kept):
            raise InputError(f"No cell of {self.sources[0]} has a position. Check its coordinates.")
        lost = len(self.grid.points) - len(kept)
        notes.add(lost, f"cells of {self.sources[0]}", "without a position")
        grid = Grid(self.grid.points[kept], kept.shape, False)
        return replace(self, series=columns(self.series, kept), grid=grid)
