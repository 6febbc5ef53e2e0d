"""BLUE on a grid of any size, in observation space. B is never formed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayes_reperr.inference.analysis.backgrounds import gaspari_cohn

_TILE = 500


@dataclass(frozen=True, eq=False)
class Tapered:
    """B is root root', times Gaspari and Cohn's correlation for each of the cutoffs."""

    places: np.ndarray
    """The Cartesian positions of the cells."""
    cutoffs: Sequence[float]

    def seen_by(self, root: np.ndarray, H: csr_array) -> np.ndarray:
        """H B H'."""
        covariance = np.zeros((H.shape[0], H.shape[0]))
        for cells, rows, cross in self._cross(root, H, self._in_tiles(np.unique(H.indices))):
            covariance[:, rows] += H[:, cells] @ cross
        return covariance

    def update(
        self, root: np.ndarray, H: csr_array, weights: np.ndarray, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The increment B H' weights, and the root of the diagonal of B - B H' precision H B.

        For BLUE, the precision is (H B H' + R)^-1, and the weights are that times the innovation.
        """
        increment = np.zeros(len(root))
        variance = (root**2).sum(axis=1)
        for cells, rows, cross in self._cross(root, H, self._tiles):
            increment[cells] = cross @ weights[rows]
            variance[cells] -= (cross @ precision[np.ix_(rows, rows)] * cross).sum(axis=1)
        return increment, np.sqrt(variance.clip(0))

    def _cross(
        self, root: np.ndarray, H: csr_array, tiles: Sequence[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """For each tile: its cells, the observations that B ties to them, and the block of B H'."""
        used = np.unique(H.indices)
        if not len(used):
            return
        by_cell = H.T.tocsr()
        for cells in tiles:
            places = self.places[cells]
            centre = places.mean(axis=0, keepdims=True)
            reach = cdist(centre, places).max() + min(self.cutoffs, default=np.inf)
            near = used[cdist(centre, self.places[used])[0] < reach]
            B = root[cells] @ root[near].T
            distance = cdist(places, self.places[near])
            weights = by_cell[near]
            for cutoff in self.cutoffs:
                B *= gaspari_cohn(distance, cutoff)
            rows = np.unique(weights.indices)
            yield cells, rows, B @ weights[:, rows]

    @cached_property
    def _tiles(self) -> list[np.ndarray]:
        return self._in_tiles(np.arange(len(self.places)))

    def _in_tiles(self, cells: np.ndarray) -> list[np.ndarray]:
        ordered = cells[KDTree(self.places[cells]).indices]
        return np.split(ordered, range(_TILE, len(cells), _TILE))


def fitted_cutoff(distance: np.ndarray, correlation: np.ndarray) -> float:
    """The cutoff of the Gaspari and Cohn correlation that is closest to these, by least squares."""
    ends = np.log([np.min(distance[distance > 0]), 20 * distance.max()])

    def misfit(log: float) -> float:
        return float(np.mean((gaspari_cohn(distance, np.exp(log)) - correlation) ** 2))

    return float(np.exp(minimize_scalar(misfit, bounds=ends, method="bounded").x))
