"""Hollingsworth and Lonnberg (1986): extrapolate the innovations' covariance to zero distance.

What the variance has beyond that intercept is uncorrelated, and is taken for observation error.
"""

import numpy as np

from bayes_reperr.innovations.blocks import ratio, with_intervals
from bayes_reperr.innovations.correlations import Correlation
from bayes_reperr.innovations.distances import Binned

_LENGTHS = np.geomspace(0.01, 3, 1000)
"""The lengths that are tried, as shares of the farthest distance."""


def curve(correlation: Correlation, distance: np.ndarray, radial: bool) -> np.ndarray:
    """The correlation. A wind's is the mean of its two parts, which no divergence changes."""
    plain = correlation.plain(distance, np.exp)
    return (plain + correlation.transverse(distance, np.exp)) / 2 if radial else plain  # type: ignore[no-any-return]


def extrapolated(binned: Binned, correlation: Correlation) -> dict[str, np.ndarray]:
    """Fit an intercept and a length by least squares, weighting each bin by pairs / distance^2."""
    values = binned.covariance["innovation"].mean(axis=2)
    distance = np.nan_to_num(binned.distance)
    weights = np.isfinite(values) * binned.pairs / distance.clip(binned.edges[1] / 2) ** 2
    # A length far below the closest pairs' distance could explain anything.
    lengths = _LENGTHS * binned.edges[-1]
    lengths = lengths[lengths >= distance[weights[0] > 0].min(initial=binned.edges[-1]) / 2]
    shapes = curve(correlation, distance / lengths[:, None], binned.radial)
    overlap = (weights * np.nan_to_num(values)) @ shapes.T
    intercepts = ratio(overlap.clip(0), weights @ shapes.T**2)
    best = np.nan_to_num(intercepts * overlap).argmax(axis=1)
    intercept = intercepts[range(len(best)), best]
    length = with_intervals({"length": np.log(np.where(intercept > 0, lengths[best], np.nan))})
    return {name: np.exp(value) for name, value in length.items()} | with_intervals(
        {
            "correlated_variance": intercept,
            "uncorrelated_variance": binned.variance["innovation"] - binned.horizontal * intercept,
        }
    )
