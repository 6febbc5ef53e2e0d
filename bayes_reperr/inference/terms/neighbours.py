"""Order the sites, and give each its nearest earlier ones."""

from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.series.gaps import by_layer
from bayes_reperr.archive.space.points import Points

NEIGHBOURS = 24
_SHARES, _BUDGET = (0.2, 0.85), 300
"""A site with too small a share of the observations of its layer's best site predicts no other.

The gaps of one that does must be drawn. That takes more sweeps the fewer observations it has, and
each sweep costs more with more sites. So the share is the sites over the budget, within these
bounds.
"""


class Arrangement(NamedTuple):
    """The well-observed sites in maximin order, and then the rest. All arrays are in that order."""

    order: np.ndarray
    well_observed: np.ndarray
    spacing: np.ndarray
    """The distance to the nearest earlier site that is well observed."""
    neighbours: np.ndarray
    """Padded with -1, (sites, any)."""

    @classmethod
    def of(cls, points: Points, reports: np.ndarray) -> "Arrangement":
        """`reports` is each site's number of observations."""
        best = by_layer(np.max, reports, points)
        well = reports >= np.clip(len(reports) / _BUDGET, *_SHARES) * best
        well &= reports >= _SHARES[0] * reports.max()
        first, spacing = points[well].maximin()
        first = np.flatnonzero(well)[first]
        rest = np.flatnonzero(~well)
        longest = max(map(len, points.by_layer.values()))
        neighbours = np.full((len(points), min(NEIGHBOURS, max(longest - 1, 1))), -1)
        earlier = points[first].earlier_neighbours(NEIGHBOURS)
        distance, nearest = points[rest].nearest_in_layer(points[first], neighbours.shape[1])
        neighbours[: len(first), : earlier.shape[1]] = earlier
        neighbours[len(first) :, : nearest.shape[1]] = nearest
        order = np.r_[first, rest]
        apart = np.nan_to_num(distance[:, 0], posinf=spacing.max())
        return cls(order, well[order], np.r_[spacing, apart], neighbours)


def inverse_distance_weights(points: Points, neighbours: np.ndarray) -> np.ndarray:
    """Three guesses at the neighbours' coefficients: even, broad and sharp, (sites, neighbours, 3).

    The even ones are right for a shared error under local ones of its own size.
    """
    distance = points[:, None].distance(points[neighbours])
    distance = distance / (np.median(distance) or 1) + 0.02
    is_used = neighbours >= 0
    weights = is_used[..., None] * distance[..., None] ** -np.array([1.0, 3.0])
    even = is_used / (1 + is_used.sum(axis=1, keepdims=True))
    return np.dstack([even, weights / weights.sum(axis=1, keepdims=True).clip(1e-300)])
