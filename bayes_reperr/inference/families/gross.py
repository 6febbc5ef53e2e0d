"""Gross errors: each observation is sound, or else uniform about its expected value.

This is the mixture of variational quality control (Andersson and Jarvinen 1999). An observation
with a gross error says nothing of its latent value, so R_f is that of the sound observations.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr

from bayes_reperr.inference.families.family import Family, normal_log_density
from bayes_reperr.theory.linalg import Array, namespace

_LEAST_WIDTH = 8
"""The least half-width, in typical deviations. A narrower uniform looks like the Gaussian."""
BEYOND = 0.01
"""The share of gross errors past the uniform's edge, so that no observation is impossible.

Formats 2 and 3 stored none, and predict without it.
"""
SHARE_PRIOR = 1, 19


@dataclass(frozen=True)
class Gross(Family):
    gross_share: float = 0.02
    half_width: float = 1.0
    beyond: float = 0.0
    """The share of gross errors in exponential tails past the uniform's edge."""

    name: ClassVar = "gross"
    parameters: ClassVar = {"gross_share": "share of gross errors is"}
    conjugate: ClassVar = ("gross_share",)
    hides: ClassVar = True
    has_far_errors: ClassVar = True

    def widened(self, errors: np.ndarray, sd: np.ndarray) -> Self:
        """As wide as the far errors reach, but for the farthest few, which may be mere typos."""
        far = np.r_[np.abs(errors[np.abs(errors) > 4 * sd]), 0]
        reach = min(far.max(), 1.25 * np.quantile(far, 0.8, method="lower"))
        width = max(reach, _LEAST_WIDTH * np.median(sd))
        return replace(self, half_width=float(width), beyond=BEYOND)

    def error_probability(self, errors: np.ndarray, sd: np.ndarray) -> np.ndarray:
        size = np.abs(errors) / self.half_width
        within = (1 - self.beyond) * size.clip(max=1) - self.beyond * np.expm1(1 - size.clip(1))
        flat = 0.5 + np.sign(errors) * within / 2
        return (1 - self.gross_share) * ndtr(errors / sd) + self.gross_share * flat

    def error_quantile(self, normal: np.ndarray, sd: np.ndarray) -> np.ndarray:
        def miss(errors: np.ndarray, sd: np.ndarray, level: np.ndarray) -> np.ndarray:
            return self.error_probability(errors, sd) - level

        reach = self.half_width * (1 + normal**2 / 2)
        bracket = -reach - (1 + np.abs(normal)) * sd, sd
        return -np.sign(normal) * find_root(miss, bracket, args=(sd, ndtr(-np.abs(normal)))).x

    def doubt(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The log density of a gross error of this size."""
        return gross_log_density(errors, self.half_width, self.beyond or BEYOND)

    def observe(
        self,
        seen: np.ndarray,
        doubt: np.ndarray,
        mean: np.ndarray,
        sd: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        gross = np.log(self.gross_share) + doubt
        total = np.logaddexp(
            gross, np.log1p(-self.gross_share) + normal_log_density(seen, mean, sd)
        )
        rejected = rng.random(total.shape) < np.exp(gross - total)
        return np.where(rejected, rng.normal(mean, sd, total.shape), seen), total

    def given_hidden(self, hides: np.ndarray, rng: np.random.Generator) -> Self:
        share = rng.beta(SHARE_PRIOR[0] + hides.sum(), SHARE_PRIOR[1] + (~hides).sum())
        return replace(self, gross_share=float(share))

    def spoil(self, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        size = rng.uniform(-1, 1, errors.shape)
        far = rng.random(errors.shape) < self.beyond
        size[far] = np.sign(size[far]) * (1 + rng.exponential(size=far.sum()))
        gross = self.half_width * size
        return np.where(rng.random(errors.shape) < self.gross_share, gross, errors)

    def margin_extra(self, forecast: np.ndarray, operator: np.ndarray) -> Array:
        return np.float64(self.half_width)


def gross_log_density(errors: Array, half_width: Array, beyond: float) -> Array:
    xp = namespace(errors)
    size = abs(errors) / half_width
    return xp.where(size > 1, np.log(beyond) + 1 - size, np.log1p(-beyond)) - xp.log(2 * half_width)
