"""Series with gaps, (dates, series). A series may have no values at all."""

from collections.abc import Callable

import numpy as np

from bayes_reperr.archive.space.points import Points


def by_layer(
    statistic: Callable[[np.ndarray], np.ndarray | float], values: np.ndarray, points: Points
) -> np.ndarray:
    """For each series, a statistic that pools those of its layer. Other layers have other units."""
    pooled = np.zeros(len(points))
    for members in points.by_layer.values():
        pooled[members] = statistic(values[..., members])
    return pooled


def mean_of_present(values: np.ndarray) -> np.ndarray:
    """The mean of each series. One with no values takes the mean of all the others."""
    counts = np.isfinite(values).sum(axis=0)
    sums = np.nansum(values, axis=0)
    return np.where(counts > 0, sums / counts.clip(1), sums.sum() / max(counts.sum(), 1))


def mean_where_present(values: np.ndarray) -> np.ndarray:
    """`mean_of_present`, with NaN for a column that has no values."""
    return np.where(np.isfinite(values).any(axis=0), mean_of_present(values), np.nan)


def variance_of_present(values: np.ndarray, prior_dates: float = 0.0) -> np.ndarray:
    """Unbiased variances, which shrink toward their median as if it rested on `prior_dates`."""
    freedom = (np.isfinite(values).sum(axis=0) - 1).clip(0)
    squares = np.nansum((values - mean_of_present(values)) ** 2, axis=0)
    variances = (squares / freedom.clip(1))[squares > 0]
    typical = np.median(variances) if len(variances) else 1.0
    weight = max(prior_dates, 1e-12)
    return (squares + weight * typical) / (freedom + weight)


def robust_moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Medians, and deviations that a fifth of wild values cannot carry away.

    Each series is joined by one value typical of them all, so that none is empty.
    """

    def quantile(series: np.ndarray, level: float) -> np.ndarray:
        typical = np.full(series.shape[1], np.nanquantile(series, level))
        return np.nanquantile(np.vstack([series, typical]), level, axis=0)

    centre = quantile(values, 0.5)
    sd = quantile(np.abs(values - centre), 0.8) / 1.28
    return centre, sd.clip(np.median(sd) / 10 or np.nanstd(values))


def by_pattern(values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each set of sites that are observed together, as a mask, with the dates on which they do."""
    present = np.isfinite(values)
    dates = dict[bytes, list[int]]()
    for date in np.flatnonzero(present.any(axis=1)).tolist():
        dates.setdefault(present[date].tobytes(), []).append(date)
    return [(present[alike[0]], np.array(alike)) for alike in dates.values()]


def from_neighbours(anomalies: np.ndarray, points: Points) -> np.ndarray:
    """Fill each gap from the nearest of 30 series in its layer with a value then, or with zero."""
    filled = anomalies
    if np.isnan(filled).any():
        _, neighbours = points.nearest_in_layer(points, 30)
        for nearest in neighbours.T:
            filled = np.where(np.isnan(filled) & (nearest >= 0), anomalies[:, nearest], filled)
    return np.nan_to_num(filled)
