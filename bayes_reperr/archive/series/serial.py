"""How much serial correlation reduces what a run of dates can tell."""

from typing import NamedTuple

import numpy as np

_LONGEST_LAG = 200
_REACHES = (8, 40, _LONGEST_LAG)
"""Tried in turn, since most residuals forget within a few steps."""
_MOST_SERIES = 256


class SerialCorrelation(NamedTuple):
    """Factors by which serial correlation multiplies a sampling variance."""

    moments: float
    """For a variance or a slope: (1 + r^2) / (1 - r^2) in an autoregression with lag-one r."""
    mean: float
    """For a mean: (1 + r) / (1 - r)."""


def persistence(residuals: np.ndarray, signals: np.ndarray, days: np.ndarray) -> SerialCorrelation:
    """Bartlett's factors for regressions with these residuals, (dates, series), pooled over series.

    A slope's variance grows with the product of the residual's and the regressor's
    autocorrelations, and a variance's with the square of the residual's; the larger one counts.
    `signals` stand for the regressors. Lags are measured in time, so gaps are respected, and the
    sums stop where the residual's autocorrelation first reaches zero.
    """
    values = np.isfinite(residuals).sum()
    for reach in _REACHES:
        centred, pairs = autocorrelation(residuals, days, reach)
        of_residuals = _about_the_true_mean(centred, pairs, values / residuals.shape[1], values)
        if len(of_residuals) < len(centred):
            break
    kept = slice(len(of_residuals))
    of_signals, _ = autocorrelation(signals, days, reach)
    terms = 2 * pairs[kept] * of_residuals
    return SerialCorrelation(
        1 + terms @ np.maximum(of_residuals, of_signals[kept]), 1 + terms.sum()
    )


def _about_the_true_mean(
    centred: np.ndarray, pairs: np.ndarray, dates: float, values: int
) -> np.ndarray:
    """The autocorrelation up to its first zero, with the variance of the mean put back.

    Centring takes that variance out of every autocovariance. An archive of some tens of
    correlation times would then seem to hold up to a third more independent dates than it does.
    """
    of_mean = 0.0
    noise = values**-0.5
    for _ in range(3):  # The first zero moves out with that variance, where it exceeds the noise.
        kept = np.logical_and.accumulate((centred > min(noise - of_mean, 0)) | (pairs == 0))
        leading = centred[kept]
        weights = 2 * pairs[kept]
        of_mean = np.clip(
            (1 + weights @ leading) / max(dates - weights @ (1 - leading), dates / 2), 0, 1
        )
    return leading + of_mean * (1 - leading)


def autocorrelation(
    series: np.ndarray, days: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """At lags of 1 to `reach` typical steps: the pooled autocorrelation, and the pairs per value.

    The series must be centred, and may hold NaN.
    """
    series = series[:, :: 1 + series.shape[1] // _MOST_SERIES]
    present = np.isfinite(series).astype(float)
    series = np.nan_to_num(series)
    variance = (series**2).sum(axis=0) / present.sum(axis=0).clip(1)
    series = series / np.sqrt(np.where(variance > 0, variance, 1))

    longest = max(1, min(_LONGEST_LAG, len(days) // 3))
    step = np.median(np.diff(days))
    reach = min(reach, longest)
    products = np.zeros(reach + 2)
    pairs = np.zeros(reach + 2)
    for shift in range(1, longest + 1):
        lag = np.rint((days[shift:] - days[:-shift]) / step).clip(1, reach + 1).astype(int)
        if lag.min() > reach:
            break
        for total, values in ((products, series), (pairs, present)):
            total += np.bincount(
                lag, np.einsum("ij,ij->i", values[shift:], values[:-shift]), len(total)
            )
    return (products / pairs.clip(1))[1:-1].clip(-1, 1), pairs[1:-1] / present.sum()
