"""Proper scores of predictions, and their summary over held-out dates."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.stats import norm

from bayes_reperr.archive.series.gaps import by_pattern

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
        error, pit = held_out["observed"] - held_out["mean"], held_out["pit"]
        return cls(
            float(held_out["log_score"].sum() / held_out["count"].sum()),
            float(held_out["crps"].mean()),
            float(np.sqrt((error**2).mean())),
            float((abs(pit - 0.5) <= COVER / 2).sum() / pit.count()),
        )


def joint_log_score(errors: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The negative log density of each row of (dates, sites), with any NaN marginalised."""
    scores = np.zeros(len(errors))
    for present, dates in by_pattern(errors):
        block = covariance[np.ix_(present, present)]
        # A relative floor, for systems so exact that the covariance is singular.
        factor = np.linalg.cholesky(block + 1e-10 * np.diag(block.diagonal()))
        white = solve_triangular(factor, errors[np.ix_(dates, present)].T, lower=True)
        scores[dates] = np.log(factor.diagonal()).sum() - norm.logpdf(white).sum(axis=0)
    return scores


def without_absent(covariance: np.ndarray, present: np.ndarray) -> np.ndarray:
    """For each row of `present`, the covariance with its absent sites made independent."""
    pairs = present[:, :, None] & present[:, None, :]
    return covariance * np.where(np.eye(present.shape[1]), 1 + 1e-10, pairs)


def normal_scores_of(pit: np.ndarray) -> np.ndarray:
    return norm.ppf(pit.clip(1e-12, 1 - 1e-12))


def crps(errors: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score (Gneiting and Raftery 2007)."""
    z = errors / sd
    return sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)


def mean_with_error(totals: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """A ratio of sums over dates, with a standard error from blocks of consecutive dates."""
    blocks = min(_BLOCKS, max(2, len(totals) // 5))
    starts = np.arange(blocks) * len(totals) // blocks
    mean = totals.sum() / counts.sum()
    residuals = np.add.reduceat(totals - mean * counts, starts)
    return float(mean), float(np.sqrt(blocks * residuals.var(ddof=1)) / counts.sum())


def differences(method: xr.Dataset, reference: xr.Dataset) -> dict[str, float]:
    """How far each score lies above the reference's on the same dates, with a standard error."""

    def by_date(held_out: xr.Dataset) -> dict[str, xr.DataArray]:
        return {
            "log_score": held_out["log_score"],
            "crps": held_out["crps"].sum("site"),
            "rmse": ((held_out["observed"] - held_out["mean"]) ** 2).sum("site"),
            "cover": (abs(held_out["pit"] - 0.5) <= COVER / 2).sum("site"),
        }

    found, others = {}, by_date(reference)
    for name, totals in by_date(method).items():
        counts = method["count"] if name == "log_score" else method["pit"].count("site")
        change = np.array(mean_with_error((totals - others[name]).values, counts.values))
        if name == "rmse":  # a - b = (a^2 - b^2) / (a + b)
            change /= Scores.of(method).rmse + Scores.of(reference).rmse
        found[f"{name}_difference"], found[f"{name}_error"] = change.tolist()
    return found
