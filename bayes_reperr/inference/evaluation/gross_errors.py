"""Find the observations that are blunders, and no part of the errors' own distribution.

Each error, over its site's robust deviation, is taken to come from a mixture:

    (1 - share) Student(degrees of freedom, scale) + share Cauchy(15)

The sound errors may thus have heavy tails of their own, and only what lies beyond those is gross.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.optimize import minimize
from scipy.special import betaln, expit, log_expit

from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import listing

_GROSS_SCALE = 15.0
LEAST_GROSS = 6.0
"""In robust deviations. No smaller error is screened out."""
_LARGEST_SHARED = 20.0
"""In robust deviations. No company makes a larger error credible."""
_BOUNDS = ((np.log(1.5), np.log(200)), (-3, 1), (-25, np.log(1 / 4)))
"""Of the logs of the degrees of freedom, of the scale, and of the odds of a gross error."""
_BINS = 400
NEIGHBOURS = 4
PRIOR_DATES = 10
"""A site's deviation shrinks toward the usual one, as if that rested on so many dates."""


def gross_probability(errors: np.ndarray) -> np.ndarray:
    """For standardised errors of any shape, with NaN in gaps, under the likeliest mixture."""
    sizes = np.abs(errors)
    probability = np.where(np.isnan(sizes), np.nan, 0.0)
    is_far = sizes > LEAST_GROSS
    if not is_far.any():
        return probability
    counts, edges = np.histogram(sizes[sizes <= LEAST_GROSS], _BINS, (0, LEAST_GROSS))
    values = np.r_[(edges[1:] + edges[:-1]) / 2, sizes[is_far]]
    weights = np.r_[counts, np.ones(is_far.sum())] / np.isfinite(sizes).sum()

    def misfit(parameters: np.ndarray) -> float:
        return float(-weights @ np.logaddexp(*_log_densities(values, parameters)))

    starts = ([np.log(freedom), 0, -5] for freedom in (3, 30))
    fits = [minimize(misfit, start, bounds=_BOUNDS, tol=1e-12) for start in starts]
    sound, gross = _log_densities(sizes[is_far], min(fits, key=lambda fit: fit.fun).x)
    probability[is_far] = expit(gross - sound)
    return probability


def is_shared(errors: np.ndarray, of_neighbours: np.ndarray) -> np.ndarray:
    """Whether two neighbours err far in the same way, as they would in real weather.

    `of_neighbours` has their errors along a further last axis.
    """
    sizes = np.abs(errors)[..., None]
    agree = np.sign(errors)[..., None] * of_neighbours > np.maximum(sizes / 4, 2)
    return np.asarray((agree.sum(axis=-1) >= 2) & (sizes[..., 0] < _LARGEST_SHARED))


def listed(cases: Sequence[str], notes: Notes) -> None:
    notes.add(len(cases), "observations", f"screened out as gross errors: {listing(cases)}")


def as_reported(held_out: xr.Dataset) -> xr.DataArray:
    """A fit's observations, with any that were screened out."""
    return held_out["observed"].fillna(held_out.get("screened", np.nan))


def _log_densities(sizes: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of being sound and of this size, and of being gross and of this size."""
    log_freedom, log_scale, log_odds = parameters
    sound = _student(sizes, np.exp(log_freedom), np.exp(log_scale))
    return log_expit(-log_odds) + sound, log_expit(log_odds) + _student(sizes, 1, _GROSS_SCALE)


def _student(values: np.ndarray, freedom: float, scale: float) -> np.ndarray:
    constant = betaln(freedom / 2, 1 / 2) + np.log(scale * np.sqrt(freedom))
    return np.asarray(-(freedom + 1) / 2 * np.log1p((values / scale) ** 2 / freedom) - constant)
