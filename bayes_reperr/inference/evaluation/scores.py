"""Proper scores of predictions, and their summary over held-out dates."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from bayes_reperr.archive.series.gaps import by_pattern
from bayes_reperr.inference.families.family import normal_log_density

POINT_MASS = "point_mass_at_zero"
"""Marks log scores that give each zero a probability in place of a density."""

COVER = 0.9
_BLOCKS = 20


@dataclass(frozen=True)
class Scores:
    """Means over held-out observations. Lower is better, and the cover should be 0.9."""

    log_score: float
    """The joint negative log density per observation, in nats."""
    crps: float
    rmse: float
    cover: float

    @classmethod
    def of(cls, held_out: xr.Dataset) -> "Scores":
        """From the held-out predictions of one method."""
        return cls.of_totals(totals(held_out))

    @classmethod
    def of_totals(cls, by_date: xr.DataArray) -> "Scores":
        log_score, scored, crps, squares, inside, observations = by_date.sum("time").values
        means = (
            log_score / scored,
            crps / observations,
            np.sqrt(squares / observations),
            inside / observations,
        )
        return cls(*map(float, means))


def totals(held_out: xr.Dataset) -> xr.DataArray:
    """The sums over each date's observations that the scores are means of, (time, total)."""

    by_date = partial(sum_by_date, held_out)
    sums = {
        "log_score": held_out["log_score"],
        "scored": held_out["count"],
        "crps": by_date(held_out["crps"].astype(float)),
        "squares": by_date((held_out["observed"] - held_out["mean"]) ** 2),
        "inside": by_date(abs(held_out["pit"] - 0.5) <= COVER / 2),
        "reports": by_date(held_out["pit"].notnull()),
    }
    return xr.Dataset(sums).to_dataarray("total").transpose("time", "total")


def sum_by_date(held_out: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """Each date's sum of values, by site or along the held-out observations. NaN counts as zero."""
    if "site" in values.dims:
        return values.sum("site")
    sums = np.bincount(held_out["date"], values.fillna(0), held_out.sizes["time"])
    return xr.DataArray(sums, dims="time")


def joint_log_score(errors: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The negative log density of each row of (dates, sites), with any NaN marginalised."""
    scores = np.zeros(len(errors))
    for present, dates in by_pattern(errors):
        block = covariance[np.ix_(present, present)]
        # A relative floor, for systems so exact that the covariance is singular.
        factor = np.linalg.cholesky(block + 1e-10 * np.diag(block.diagonal()))
        white = solve_triangular(factor, errors[np.ix_(dates, present)].T, lower=True)
        scores[dates] = np.log(factor.diagonal()).sum() - normal_log_density(white).sum(axis=0)
    return scores


def without_absent(covariance: np.ndarray, present: np.ndarray) -> np.ndarray:
    """For each row of `present`, the covariance with its absent sites made independent."""
    pairs = present[:, :, None] & present[:, None, :]
    return covariance * np.where(np.eye(present.shape[1]), 1 + 1e-10, pairs)


def normal_scores_of(pit: np.ndarray) -> np.ndarray:
    return ndtri(pit.clip(1e-12, 1 - 1e-12))


def crps(errors: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score (Gneiting and Raftery 2007)."""
    z = errors / sd
    return sd * (z * (2 * ndtr(z) - 1) + 2 * np.exp(normal_log_density(z)) - np.pi**-0.5)


def mean_with_error(totals: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """A ratio of sums over dates, with a standard error from blocks of consecutive dates."""
    blocks = min(_BLOCKS, max(2, len(totals) // 5))
    starts = np.arange(blocks) * len(totals) // blocks
    mean = totals.sum() / counts.sum()
    residuals = np.add.reduceat(totals - mean * counts, starts)
    return float(mean), float(np.sqrt(blocks * residuals.var(ddof=1)) / counts.sum())


def is_clearly_lower(scores: np.ndarray, baseline: np.ndarray, counts: np.ndarray) -> bool:
    """Whether `scores` beat `baseline` by two standard errors. Each array has a sum per date."""
    gain, error = mean_with_error(baseline - scores, counts)
    return gain > 2 * error


def differences(method: xr.Dataset, reference: xr.Dataset) -> dict[str, float]:
    """How far each score lies above the reference's on the same dates, with a standard error."""
    method_totals = totals(method)
    comparison = {}
    changes = method_totals - totals(reference).values
    for name, total in {
        "log_score": "log_score",
        "crps": "crps",
        "rmse": "squares",
        "cover": "inside",
    }.items():
        counts = method_totals.sel(total="scored" if name == "log_score" else "reports").values
        change = np.array(mean_with_error(changes.sel(total=total).values, counts))
        if name == "rmse":  # a - b = (a^2 - b^2) / (a + b)
            change /= Scores.of(method).rmse + Scores.of(reference).rmse
        comparison[f"{name}_difference"], comparison[f"{name}_error"] = change.tolist()
    return comparison


AIDED = "with_reports"
"""Names the scores of the fit, given the observations before each date."""


METHODS = ("fit", "practice")
