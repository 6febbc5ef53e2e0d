"""A comparison of a closed form with a sampled value, and the verdict on many of them."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_reperr.inference.sampling.diagnostics import (
    LARGEST_RHAT,
    SMALLEST_ESS,
    monte_carlo_error,
)
from bayes_reperr.inference.sampling.sampler import Samples

FALSE_ALARM = 0.01
"""The chance that a correct program fails any check, at most, by Bonferroni's bound."""
STATE = "The state: NUTS on the latent x_t given y, mapped through S"
PARAMETERS = "The parameters: posteriors from simulated archives"
FITS = "Whole fits: the centre and the width of their posteriors"
WORLDS = "Ordinary worlds: default fits to archives that were made without the models"
NON_GAUSSIAN = "Beyond Gaussian: sampled states against the exact mixture, and against quadrature"
CLAIMS = "The paper's claims, by regression on simulated states"
CORRECTIONS = "Where the paper misleads"
CONTROLS = "Negative controls, which must be detected"
SAMPLER = "Convergence: the R-hat of each run, against its limit"


class Check(NamedTuple):
    group: str
    check: str
    closed_form: float
    sampled: float
    monte_carlo_error: float
    expect: Literal["agree", "differ", "below"] = "agree"


class Sampled(NamedTuple):
    """An estimate with its Monte Carlo standard error."""

    value: float
    error: float

    @classmethod
    def from_chains(cls, draws: np.ndarray) -> "Sampled":
        return cls(float(draws.mean()), float(monte_carlo_error(draws)))

    @classmethod
    def from_independent(cls, draws: np.ndarray) -> "Sampled":
        return cls(float(draws.mean()), float(draws.std() / np.sqrt(draws.size)))

    @classmethod
    def with_spread(cls, draws: np.ndarray) -> "Sampled":
        """The mean, with the posterior's spread in its error, to hold against a known value."""
        mean, error = cls.from_chains(draws)
        return cls(mean, float(np.hypot(error, draws.std())))

    @classmethod
    def from_interval(cls, mean: float, lower: float, upper: float) -> "Sampled":
        """From a posterior mean and its 90% interval."""
        return cls(mean, (upper - lower) / (2 * ndtri(0.95)))

    @classmethod
    def variance_of(cls, draws: np.ndarray) -> "Sampled":
        """The variance, winsorised at four deviations, which lowers a Gaussian's by only 0.01%.

        A few draws of a temporal model allow a slow error, and lie far out. One of them could
        double the standard error of the plain variance, so that a wrong width would pass.
        """
        squares = (draws - draws.mean()) ** 2
        robust_variance = np.median(squares) / ndtri(0.75) ** 2
        return cls.from_chains(squares.clip(max=4**2 * robust_variance))

    def agrees(self, group: str, check: str, closed_form: float | np.ndarray) -> Check:
        return Check(group, check, float(closed_form), *self)

    def differs(self, group: str, check: str, closed_form: float | np.ndarray) -> Check:
        return Check(group, check, float(closed_form), *self, expect="differ")


def convergence(name: str, samples: Samples) -> Check:
    """Divergences or too small an ESS show as NaN, which fails."""
    diagnostics = samples.diagnostics
    sound = not diagnostics.divergences and diagnostics.ess_bulk >= SMALLEST_ESS
    return Check(SAMPLER, name, LARGEST_RHAT, diagnostics.rhat if sound else np.nan, 0.0, "below")


def judge(checks: Sequence[Check]) -> pd.DataFrame:
    """The table of checks with their verdicts. Its `attrs` hold `passed` and the `tolerance`."""
    order = [STATE, PARAMETERS, FITS, WORLDS, NON_GAUSSIAN, CLAIMS, CORRECTIONS, CONTROLS, SAMPLER]
    table = pd.DataFrame(sorted(checks, key=lambda check: order.index(check.group)))
    tolerance = -ndtri(FALSE_ALARM / 2 / (table["expect"] == "agree").sum())
    excess = table["sampled"] - table["closed_form"]
    allowed = tolerance * table["monte_carlo_error"]
    outcomes = {
        "pass": (table["expect"] == "agree") & (excess.abs() <= allowed),
        "detected": (table["expect"] == "differ") & (excess.abs() > allowed),
        "converged": (table["expect"] == "below") & (excess <= 0),
    }
    table["verdict"] = np.select(list(outcomes.values()), list(outcomes), "FAIL")
    table.attrs = {
        "passed": bool((table["verdict"] != "FAIL").all()),
        "tolerance": float(tolerance),
    }
    return table
