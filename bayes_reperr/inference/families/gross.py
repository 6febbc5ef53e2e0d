"""Gross errors: each report is sound, or else uniform about its expected value.

This is the mixture of variational quality control (Andersson and Jarvinen 1999). A gross report
says nothing of its latent value, so R_f is that of the sound reports.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.stats import norm
from numpyro.distributions import Beta
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr

from bayes_reperr.inference.families.family import Family, Margins, normal_log_density
from bayes_reperr.theory.linalg import Array

_LEAST_WIDTH = 8
"""In typical deviations. A narrower uniform could not be told from the Gaussian."""
_BEYOND = 0.01
"""The share of gross errors that lie past the uniform's edge, so that none is impossible."""


@dataclass(frozen=True)
class Gross(Family):
    gross_share: float = 0.02
    half_width: float = 1.0

    name: ClassVar = "gross"
    parameters: ClassVar = ("gross_share",)
    hides: ClassVar = True

    def widened(self, errors: np.ndarray, sd: np.ndarray) -> Self:
        """As wide as the far errors reach, but for the farthest few, which may be mere typos."""
        far = np.r_[np.abs(errors[np.abs(errors) > 4 * sd]), 0]
        reach = min(far.max(), 1.25 * np.quantile(far, 0.8, method="lower"))
        width = max(reach, _LEAST_WIDTH * np.median(sd))
        return replace(self, half_width=float(width))

    def error_probability(self, errors: np.ndarray, sd: np.ndarray) -> np.ndarray:
        flat = (0.5 + errors / self.half_width / 2).clip(0, 1)
        return (1 - self.gross_share) * ndtr(errors / sd) + self.gross_share * flat

    def error_quantile(self, normal: np.ndarray, sd: np.ndarray) -> np.ndarray:
        def miss(errors: np.ndarray, sd: np.ndarray, level: np.ndarray) -> np.ndarray:
            return self.error_probability(errors, sd) - level

        bracket = -self.half_width - (1 + np.abs(normal)) * sd, sd
        return -np.sign(normal) * find_root(miss, bracket, args=(sd, ndtr(-np.abs(normal)))).x

    def doubt(self, values: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The log density of a gross error of this size."""
        size = np.abs(values - mean) / self.half_width
        share = np.where(size > 1, _BEYOND / size.clip(1) ** 2, 1 - _BEYOND)
        return np.log(share / (2 * self.half_width))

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

    def spoil(self, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        gross = rng.uniform(-self.half_width, self.half_width, errors.shape)
        return np.where(rng.random(errors.shape) < self.gross_share, gross, errors)

    def margin_extra(self, forecast: np.ndarray, operator: np.ndarray) -> Array:
        return np.float64(self.half_width)

    @staticmethod
    def margin_density(data: Margins, sd: Array) -> Array:
        share = numpyro.sample("gross_share", Beta(1, 19))
        sound = jnp.log1p(-share) + norm.logpdf(data.values, data.mean, sd)
        return jnp.logaddexp(sound, jnp.log(share / (2 * data.extra)))
