"""Thinning and superobbing, as sparse matrices from the observations to what is assimilated."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.spatial import KDTree

from bayes_reperr.models.linear import ObservingSystem

Reduction = Callable[[np.ndarray, np.ndarray, float], csr_array]
"""From Cartesian places, their layers and a distance."""
_CANDIDATES = 5


def thinned(places: np.ndarray, layer: np.ndarray, distance: float) -> csr_array:
    """Pick observations so that no two of one layer lie within the distance."""
    return picking(np.unique(_centres(places, layer, distance)), len(places))


def superobbed(places: np.ndarray, layer: np.ndarray, distance: float) -> csr_array:
    """Each observation that thinning keeps is averaged with those that lie nearest to it."""
    _, member, counts = np.unique(
        _centres(places, layer, distance), return_inverse=True, return_counts=True
    )
    return csr_array(diags_array(1 / counts) @ picking(member, len(counts)).T)


def picking(rows: np.ndarray, count: int) -> csr_array:
    return csr_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), count))


def distances(system: ObservingSystem) -> np.ndarray:
    """The distances worth trying: from just over the usual spacing, to a third of the extent."""
    places = np.unique(places_of(system), axis=0)
    if len(places) < 3:
        return np.zeros(0)
    spacing = 1.2 * np.median(KDTree(places).query(places, [2])[0])
    extent = np.linalg.norm(np.ptp(places, axis=0))
    return np.geomspace(spacing, max(extent / 3, 2 * spacing), _CANDIDATES)


def places_of(system: ObservingSystem) -> np.ndarray:
    return system.points.geometry.cartesian(system.points.positions)


def _centres(places: np.ndarray, layer: np.ndarray, distance: float) -> np.ndarray:
    """For each observation, the nearest that a sweep across the domain keeps."""
    centres = np.arange(len(places))
    for members in (np.flatnonzero(layer == label) for label in np.unique(layer) if distance):
        tree = KDTree(places[members])
        kept = []
        covered = np.zeros(len(members), bool)
        for index in np.lexsort(places[members].T):
            if not covered[index]:
                kept.append(members[index])
                covered[tree.query_ball_point(tree.data[index], distance)] = True
        centres[members] = np.array(kept)[KDTree(places[kept]).query(places[members])[1]]
    return centres
