"""Variables that cannot be negative. The forecast is transformed just as the observations are."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, xlogy

from bayes_reperr.archive.notes import Notes
from bayes_reperr.inference.families import ranges
from bayes_reperr.inference.families.family import Family, normal_log_density
from bayes_reperr.theory.linalg import Array


def draw_below(
    bound: np.ndarray, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Normal values below their bounds. Only those that miss at a first try need the inverse."""
    limits = (bound - mean) / sd
    scores = rng.standard_normal(limits.shape)
    missed = scores > limits
    scores[missed] = ndtri_exp(log_ndtr(limits[missed]) - rng.exponential(size=missed.sum()))
    return mean + sd * scores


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
    """(y / reference)^power is Gaussian, and an observed zero stands for any value below zero."""

    power: float = 0.5
    reference: float = 1.0
    """The mean positive observation, which makes the transform free of units."""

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
        """Whether the observation is zero."""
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
        dry = log_ndtr((seen - mean) / sd)
        wet = normal_log_density(seen, mean, sd)
        return self.latent(seen, doubt, mean, sd, rng), np.where(doubt, dry, wet)

    def latent(
        self,
        seen: np.ndarray,
        doubt: np.ndarray,
        mean: np.ndarray,
        sd: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        return np.where(doubt, draw_below(np.where(doubt, seen, np.inf), mean, sd, rng), seen)

    def margin_extra(self, forecast: np.ndarray, operator: np.ndarray) -> Array:
        """The current power, and how the mean would change with a relative change of it."""
        change = (xlogy(forecast, forecast) - forecast) @ operator.T
        return np.float64(self.power), change - change.mean(axis=0)
