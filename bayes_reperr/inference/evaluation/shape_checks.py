"""Posterior predictive checks of a Gaussian fit, and the distribution that each failure points to.

Each statistic of the residuals is held against the same statistic of replicates from the fit, with
the same correlation in space and time and the same gaps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.series.zeros import has_zeros
from bayes_reperr.errors import listing
from bayes_reperr.inference.evaluation.cautions import Caution
from bayes_reperr.theory.linalg import square_root

_REPLICATES = 199
_MOST_VALUES = 40_000
_LEAST_EXCESS = 3.5
"""The least departure that fails a check, in the replicates' standard deviations."""
_MATERIAL = {
    "skewness": 0.3,
    "excess kurtosis": 0.5,
    "excess kurtosis within 4 deviations": 0.3,
    "percent beyond 4 deviations": 0.1,
    "size against gradient": 0.05,
    "size against level": 0.05,
    "bias against squared level": 0.05,
    "bias against cubed level": 0.05,
}
"""A long archive can show smaller departures than these, but they would not matter."""


@dataclass(frozen=True)
class ShapeCheck:
    observed: float
    lower: float
    """This and `upper` bound the central 95% of the replicates."""
    upper: float
    failed: bool

    @property
    def verdict(self) -> str:
        inside = self.lower <= self.observed <= self.upper
        return "matters" if self.failed else "inside" if inside else "outside, but slight"


def shape_checks(
    scores: np.ndarray,
    correlation: Callable[[np.ndarray], np.ndarray],
    features_at: Callable[[np.ndarray], np.ndarray],
) -> dict[str, ShapeCheck]:
    """Check each statistic of the standardised residuals `scores` against its replicates.

    The two functions give the correlation, and the features of `StateVariance`, for any sites.
    """
    best = np.argsort(-np.isfinite(scores).sum(axis=0), kind="stable")
    best = best[: max(len(best) // 2, min(len(best), 40))]
    sites = best[:: 1 + len(best) * len(scores) // _MOST_VALUES][:100]
    scores = scores[:, sites]
    rng = np.random.default_rng(0)
    present = np.isfinite(scores)
    root = square_root(correlation(sites))
    gradient, level = np.moveaxis(features_at(sites), -1, 0)
    features = [gradient, level, level**2, level**3 - 3 * level]
    features = [_standardised(np.where(present, f, np.nan)) for f in features]

    z = _standardised(scores)
    rho = np.clip((z[1:] * z[:-1]).sum() / max((present[1:] & present[:-1]).sum(), 1), 0, 0.98)

    def replicate() -> np.ndarray:
        noise = scipy.signal.lfilter(
            [1], [1, -rho], rng.standard_normal((len(z) + 50, len(sites))), axis=0
        )
        return _statistics(np.where(present, noise[50:] @ root.T, np.nan), features)

    statistics = _statistics(scores, features)
    copies = np.array([replicate() for _ in range(_REPLICATES)])
    excess = np.abs(statistics - copies.mean(axis=0))
    failed = excess > np.maximum(_LEAST_EXCESS * copies.std(axis=0), list(_MATERIAL.values()))
    columns = statistics, *np.percentile(copies, [2.5, 97.5], axis=0), failed
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return {name: ShapeCheck(*row) for name, row in zip(_MATERIAL, rows, strict=True)}


def likely_families(checks: dict[str, ShapeCheck], observed: np.ndarray) -> list[str]:
    """The families, and the features of the variance, that the failed checks point to."""
    failed = {name for name, check in checks.items() if check.failed}
    if checks and has_zeros(observed):
        return ["censored"]
    skewed = {"skewness", "size against level"} <= failed and checks["skewness"].observed > 0
    if skewed and np.nanmin(observed) > 0:
        return ["lognormal", "level"]
    candidates = [name for name in ("gradient", "level") if f"size against {name}" in failed]
    if _has_heavy_tails(checks):
        # Student's tails begin within the bulk, where a uniform adds next to nothing.
        bulk, far = (check.observed for name, check in checks.items() if "4 deviations" in name)
        candidates.append("student" if 4 * bulk > far else "gross")
    return candidates


def _has_heavy_tails(checks: dict[str, ShapeCheck]) -> bool:
    kurtosis = checks.get("excess kurtosis")
    return bool(kurtosis and kurtosis.failed and kurtosis.observed > 0)


def advice(checks: dict[str, ShapeCheck], observed: np.ndarray) -> list[Caution]:
    """Cautions about the failed checks that no family mends."""
    if {"censored", "lognormal"} & {*likely_families(checks, observed)}:
        return []
    failed = {name for name, check in checks.items() if check.failed}
    cautions = []
    if failed & {"skewness", "excess kurtosis"} and not _has_heavy_tails(checks):
        text = "The errors are skewed or flat-topped. On a small system, try --regimes 2."
        cautions.append(Caution("shape", text))
    if any(name.startswith("bias") for name in failed):
        text = (
            "The bias is not linear in the forecast. On a small system, try --regimes 2 or "
            "--map flexible."
        )
        cautions.append(Caution("shape", text))
    return cautions


def advice_by_variable(checks: dict[str, ShapeCheck]) -> list[str]:
    """Cautions for a joint fit, whose checks pool its variables."""
    failed = [name for name, check in checks.items() if check.failed]
    words = (
        f"The errors are not Gaussian with one size: they fail the checks of {listing(failed)}. "
        "--family auto chooses a family for each variable, and --variance lets the size vary."
    )
    return [Caution("other_family", words)] if failed else []


def _standardised(values: np.ndarray) -> np.ndarray:
    """The values with zero mean and unit variance at each site, and zeros in the gaps."""
    centred = np.nan_to_num(values - mean_of_present(values))
    sd = np.sqrt((centred**2).sum(axis=0) / np.isfinite(values).sum(axis=0).clip(1))
    return centred / np.where(sd > 0, sd, 1)


def _statistics(scores: np.ndarray, features: list[np.ndarray]) -> np.ndarray:
    """The test statistics, in the order of `_MATERIAL`. The last four are correlations."""
    z = _standardised(scores)
    present = np.isfinite(scores)
    size = _standardised(np.where(present, np.abs(z), np.nan))
    count = present.sum()
    squares = z[present] ** 2
    bulk = (z[present] - np.median(z[present])) ** 2
    bulk = bulk[bulk <= (4 / 0.6745) ** 2 * np.median(bulk)] + np.finfo(float).eps
    pairs = zip((size, size, z, z), features, strict=True)
    return np.array(
        [
            (z[present] * squares).mean(),
            (squares**2).mean() - 3,
            (bulk**2).mean() / bulk.mean() ** 2 - 3,
            100 * (1 - len(bulk) / count),
            *((a * b).sum() / count for a, b in pairs),
        ]
    )
