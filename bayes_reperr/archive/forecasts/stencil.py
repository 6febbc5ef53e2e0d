"""What an observation takes from a field: the value at its place, and the detail and slope."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from bayes_reperr.archive.space.grid import Grid
from bayes_reperr.archive.space.interpolation import corners_of
from bayes_reperr.archive.space.points import Points

PROBES = ("value", "detail", "broad detail", "northward change", "eastward change")
_NEAR, _FAR = 1.5, 4.0
"""The radii of two rings of points about the place, in cells."""


class Stencil(NamedTuple):
    """Arrays are (points of the rings, places, corners), with the place itself first."""

    cells: np.ndarray
    weights: np.ndarray
    probes: np.ndarray
    """From the values at those points to the `PROBES`, or to the first alone."""

    @classmethod
    def of(cls, grid: Grid, places: Points, *, rings: bool) -> "Stencil":
        """A place outside the grid has no weight. A ring holds the value at the edge."""
        axes = np.eye(2)[:, -len(grid.geometry.names) :]
        ring = np.r_[axes, -axes] * (grid.resolution if len(grid.points) > 1 else 0)
        steps = np.r_[0 * axes[:1], _NEAR * ring, _FAR * ring][: None if rings else 1]
        at = grid.geometry.moved(places.positions, steps)
        at[0] = places.positions
        cells, weights, inside = corners_of(grid, Points(grid.geometry, np.concatenate(at)))
        shape = *at.shape[:2], cells.shape[1]
        weights = weights.reshape(shape) * inside[None, : len(places), None]
        return cls(cells.reshape(shape), weights, _probes() if rings else np.ones((1, 1)))

    def given(self, field: np.ndarray) -> "Stencil":
        """Drop the cells that a field lacks. A point with none left takes the place's own.

        The weights of a place with none left are NaN.
        """
        weights = self.weights * np.isfinite(field[self.cells])
        lost = weights.sum(axis=2, keepdims=True) == 0
        cells, weights = (np.where(lost, array[:1], array) for array in (self.cells, weights))
        total = weights.sum(axis=2, keepdims=True)
        return Stencil(cells, weights / np.where(total[:1] > 0, total, np.nan), self.probes)

    def of_field(self, field: np.ndarray) -> np.ndarray:
        """The stencil's predictors from a field, (probes, places)."""
        cells, weights, probes = self.given(field)
        return np.asarray(probes @ (weights * np.nan_to_num(field[cells])).sum(axis=2))

    def operator(self, field: np.ndarray, slopes: np.ndarray) -> csr_array:
        """(places, cells): the matrix that gives the sum of the probes times these slopes."""
        cells, weights, probes = self.given(field)
        entries = np.nan_to_num(weights * (probes.T @ slopes)[..., None])
        used = np.nonzero(entries)
        return coo_array(
            (entries[used], (used[1], cells[used])), (len(slopes.T), len(field))
        ).tocsr()


def _probes() -> np.ndarray:
    centre, near, far = np.split(np.eye(9), [1, 5])
    details = centre[0] - near.mean(axis=0), near.mean(axis=0) - far.mean(axis=0)
    return np.array([centre[0], *details, *(near[:2] - near[2:]) / 2])
