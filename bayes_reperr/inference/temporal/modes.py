"""Take the errors at the sites apart into uncorrelated modes, from the shared to the local."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.space.points import Points

Among = Callable[[np.ndarray], np.ndarray]
"""From some sites to their covariance."""
LARGEST_TILE = 128
"""The cost of a filter grows with the cube of its sites, so a larger network is cut into tiles."""
_BAND_STARTS = (0, 1, 2, 3, 4, 6, 9, 14, 24, 48)
BANDS = len(_BAND_STARTS)
_LEAST_VARIANCE = 1e-8
"""The floor on a correlation matrix's eigenvalues, so that identical sites can be whitened."""


class Modes(NamedTuple):
    """errors[sites] = root u, where the modes u are uncorrelated and have unit variance."""

    sites: np.ndarray
    root: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of(cls, sites: np.ndarray, covariance: np.ndarray) -> "Modes":
        """The eigenvectors of the correlation matrix, with the largest first."""
        sd = np.sqrt(covariance.diagonal().clip(1e-150))
        values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        sizes = np.sqrt(values[::-1].clip(_LEAST_VARIANCE))
        vectors = vectors[:, ::-1]
        return cls(sites, sd[:, None] * vectors * sizes, (vectors / sizes).T / sd)

    @property
    def bands(self) -> np.ndarray:
        """The band of each mode. Those of one band behave alike in time."""
        return bands_of(len(self.sites))

    def amplitudes(self, errors: np.ndarray) -> np.ndarray:
        """From (dates, all sites) to (dates, modes)."""
        return errors[:, self.sites] @ self.inverse.T


def bands_of(modes: int) -> np.ndarray:
    """The band of each of so many modes, in their order."""
    return np.searchsorted(_BAND_STARTS, np.arange(modes), side="right") - 1


def tiled(points: Points, among: Among) -> list[Modes]:
    """The modes of each tile."""
    return [Modes.of(sites, among(sites)) for sites in tiles_of(points)]


def tiles_of(points: Points) -> list[np.ndarray]:
    """The sites of each tile, from halving the network across its length."""
    places = points.geometry.embed(points.positions)

    def halved(sites: np.ndarray) -> list[np.ndarray]:
        if len(sites) <= LARGEST_TILE:
            return [np.sort(sites)]
        widest = np.ptp(places[sites], axis=0).argmax()
        halves = np.array_split(sites[np.argsort(places[sites, widest], kind="stable")], 2)
        return [tile for half in halves for tile in halved(half)]

    return halved(np.arange(len(points)))


def matrix_function(
    function: Callable[[np.ndarray], np.ndarray], symmetric: np.ndarray
) -> np.ndarray:
    values, vectors = np.linalg.eigh(symmetric)
    return vectors * function(values) @ vectors.T


def relative_to(reference: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The covariance in coordinates that make the reference the identity, with no rotation."""
    whiten = matrix_function(lambda values: values**-0.5, reference)
    return whiten @ covariance @ whiten
