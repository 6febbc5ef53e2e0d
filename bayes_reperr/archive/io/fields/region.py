"""The part of a large grid that some places need."""

import numpy as np
import xarray as xr

from bayes_reperr.archive.space.grid import Grid
from bayes_reperr.archive.space.points import Points

LARGE_GRID = 100_000
"""A grid with fewer cells is read whole."""
_MARGIN = 8
"""In cells of the coarser axis."""


def cut_around(
    variable: xr.Variable, grid: Grid, places: Points | None
) -> tuple[xr.Variable, Grid]:
    """Cut lazily to the latitude-longitude box around `places`, which may cross the seam.

    Any other kind of grid stays whole.
    """
    regular = grid.rectilinear and grid.geometry.spherical and len(grid.points) > LARGE_GRID
    if not (regular and places and places.geometry.spherical):
        return variable, grid
    lat, lon = grid.axes
    north, east = places.positions.T
    margin = _MARGIN * max(np.diff(lat).max(initial=0), np.diff(lon).max(initial=0))
    rows = np.flatnonzero((lat >= north.min() - margin) & (lat <= north.max() + margin))
    poleward = min(np.abs(north).max() + margin, 90)
    columns = _arc(lon, east, margin / np.cos(np.radians(poleward)))
    if not (len(rows) and len(columns)):
        return variable, grid
    cut = variable.isel(dict(zip(variable.dims[-2:], (rows, columns), strict=True)))
    return cut, Grid.from_axes(grid.geometry, [lat[rows], grid.mesh[0, columns, 1]])


def _arc(axis: np.ndarray, places: np.ndarray, margin: float) -> np.ndarray:
    """The positions, from west to east, in the shortest run of an axis that holds the places."""
    east = np.unique(places % 360)
    gaps = np.diff(east, append=east[0] + 360)
    west = east[(gaps.argmax() + 1) % len(east)] - margin
    width = 360 - gaps.max() + 2 * margin
    onward = (axis - west) % 360
    kept = np.flatnonzero(onward <= width)
    kept = kept[np.argsort(onward[kept], kind="stable")]
    unbroken = (np.diff(onward[kept]) < 1.5 * np.diff(axis).max(initial=0)).all()
    return kept if unbroken and len(kept) < len(axis) else np.arange(len(axis))
