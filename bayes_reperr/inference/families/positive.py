"""Variables that cannot be negative. The forecast is transformed just as the reports are."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.stats import norm
from numpyro.distributions import LogNormal, Normal
from scipy.special import log_ndtr, ndtri_exp, xlogy

from bayes_reperr.archive.notes import Notes
from bayes_reperr.inference.families import ranges
from bayes_reperr.inference.families.family import Family, Margins, normal_log_density
from bayes_reperr.theory.linalg import Array


def draw_below(
    bound: np.ndarray, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A normal value that lies below a bound, and the log of the chance that it does."""
    log_chance = log_ndtr((bound - mean) / sd)
    return mean + sd * ndtri_exp(log_chance - rng.exponential(size=log_chance.shape)), log_chance


@dataclass(frozen=True)
class Lognormal(Family):
    name: ClassVar = "lognormal"

    @property
    def scale(self) -> str:
        return "log(y)"

    def checked(self, values: np.ndarray, role: str, notes: Notes) -> np.ndarray:
        ranges.require_positive(values, role)
        return values

    def transform(self, values: np.ndarray) -> np.ndarray:
        return np.log(values)

    def restore(self, values: np.ndarray) -> np.ndarray:
        return np.exp(values)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        return -np.log(values)


@dataclass(frozen=True)
class Censored(Family):
    """(y / reference)^power is Gaussian, and a report of zero stands for any value below zero."""

    power: float = 0.5
    reference: float = 1.0
    """The mean positive report, which makes the transform free of units."""

    name: ClassVar = "censored"
    parameters: ClassVar = {"power": "power is"}
    hides: ClassVar = True
    censors: ClassVar = True

    @property
    def scale(self) -> str:
        return f"(y / {self.reference:.4g})^{self.power:.3g}"

    def checked(self, values: np.ndarray, role: str, notes: Notes) -> np.ndarray:
        ranges.require_no_negatives(values, role, np.array([self.reference]))
        notes.add((values < 0).sum(), f"values of the {role}", "slightly negative, taken as zero")
        return values.clip(0)

    def suited_to(self, observed: np.ndarray) -> Self:
        return replace(self, reference=ranges.mean_positive(observed))

    def transform(self, values: np.ndarray) -> np.ndarray:
        return (values.clip(0) / self.reference) ** self.power

    def restore(self, values: np.ndarray) -> np.ndarray:
        return self.reference * values.clip(0) ** (1 / self.power)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        ratio = np.where(values > 0, values / self.reference, 1)
        return (values > 0) * np.log(self.power / self.reference * ratio ** (self.power - 1))

    def doubt(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Whether the report is zero."""
        return values <= 0

    def bounds(self, doubt: np.ndarray) -> np.ndarray:
        return doubt

    def observe(
        self,
        seen: np.ndarray,
        doubt: np.ndarray,
        mean: np.ndarray,
        sd: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        below, log_dry = draw_below(seen, mean, sd, rng)
        wet = normal_log_density(seen, mean, sd)
        return np.where(doubt, below, seen), np.where(doubt, log_dry, wet)

    def margin_extra(self, forecast: np.ndarray, operator: np.ndarray) -> Array:
        """The current power, and how the mean would change with a relative change of it."""
        change = (xlogy(forecast, forecast) - forecast) @ operator.T
        return np.float64(self.power), change - change.mean(axis=0)

    @staticmethod
    def margin_density(data: Margins, sd: Array) -> Array:
        """Each site's mean is refitted along with the power, in Box and Cox's normalisation."""
        (current, change), shape = data.extra, data.sd.shape
        ratio = numpyro.sample("power", LogNormal(np.log(0.5), 0.7)) / current
        shift = numpyro.sample("site_shift", Normal().expand(shape))
        gain = numpyro.sample("site_gain", Normal(1, 1).expand(shape))
        centre = data.mean.mean(axis=0, keepdims=True)
        mean = centre + shift * data.sd + gain * (data.mean - centre + (ratio - 1) * change)

        wet = data.values > 0
        logs = jnp.log(jnp.where(wet, data.values, 1))
        density = norm.logpdf(1 + jnp.expm1(ratio * logs) / ratio, mean, sd) + (ratio - 1) * logs
        return jnp.where(wet, density, norm.logcdf(1 - 1 / ratio, mean, sd))
