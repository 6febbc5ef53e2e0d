"""The Kalman filter of one tile's errors. It is exact for any gaps, and for any steps."""

from typing import NamedTuple

import numpy as np

from bayes_reperr.inference.temporal.spectrum import Spectra
from bayes_reperr.theory import kalman


class ErrorDynamics(NamedTuple):
    """Each mode's drifting bias, and then its persistent parts. Arrays are (parts, modes)."""

    rates: np.ndarray
    """The rates of decay, per step."""
    variances: np.ndarray
    """The stationary variances."""
    drift: np.ndarray
    white: np.ndarray
    """(modes,)."""

    @classmethod
    def of(cls, spectra: Spectra, span: float) -> "ErrorDynamics":
        """Scaled so that each mode has unit variance over an archive of this span."""
        steady = 1 - spectra.drifting_share(span)
        none = np.zeros_like(spectra.drift)
        return cls(
            np.vstack([none, 1 / spectra.scales.T]),
            np.vstack([none, steady * spectra.shares.T]),
            np.vstack([steady * spectra.drift, 0 * spectra.shares.T]),
            steady * spectra.white,
        )

    def over(self, steps: float) -> tuple[np.ndarray, np.ndarray]:
        """What each part is multiplied by, and the variance that it gains."""
        decay = np.exp(-steps * self.rates)
        return decay, self.variances * (1 - decay**2) + steps * self.drift


class ObservedErrors(NamedTuple):
    """innovation = operator x + white noise, for some unknown x of zero mean."""

    operator: np.ndarray
    innovation: np.ndarray
    noise: np.ndarray
    """The variances of the white noise."""

    def revealed(self) -> np.ndarray | None:
        """x itself, if no gap or noise hides any of it."""
        if len(self.operator) < self.operator.shape[1] or self.noise.any():
            return None
        return np.linalg.solve(self.operator, self.innovation)


class Belief(NamedTuple):
    """The normal distribution of all the parts of all the modes, flattened."""

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def stationary(cls, dynamics: ErrorDynamics, bias_variance: np.ndarray | float) -> "Belief":
        variances = dynamics.variances.copy()
        variances[0] = bias_variance
        return cls(np.zeros(variances.size), np.diag(variances.ravel()))

    def after(self, steps: float, dynamics: ErrorDynamics) -> "Belief":
        decay, added = dynamics.over(steps)
        covariance = self.covariance * np.outer(decay, decay)
        covariance.flat[:: len(covariance) + 1] += added.ravel()
        return Belief(decay.ravel() * self.mean, covariance)

    def modes(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the modes, each of which is the sum of its parts."""
        size = len(white)
        covariance = self._with_modes(size).reshape(-1, size, size).sum(axis=0)
        return self.mean.reshape(-1, size).sum(axis=0), covariance + np.diag(white)

    def given(self, observations: ObservedErrors, modes: np.ndarray) -> "Belief":
        """The Kalman update by these observations. `modes` is the modes' prior covariance."""
        operator, innovation, noise = observations
        cross = operator @ self._with_modes(len(modes)).T
        update = kalman.update(cross, operator @ modes @ operator.T + np.diag(noise), innovation)
        return Belief(self.mean + update.increment, self.covariance - update.covariance_reduction)

    def simplest(self, size: int) -> "Belief | ByMode":
        parts = len(self.mean) // size
        by_mode = self.covariance.reshape(parts, size, parts, size).diagonal(0, 1, 3)
        independent = np.count_nonzero(by_mode) == np.count_nonzero(self.covariance)
        return ByMode(self.mean.reshape(parts, size), by_mode) if independent else self

    def whole(self) -> "Belief":
        return self

    def _with_modes(self, size: int) -> np.ndarray:
        return self.covariance.reshape(-1, size, len(self.mean)).sum(axis=0).T


class ByMode(NamedTuple):
    """A `Belief` under which the modes are independent, so that it costs far less.

    They stay so for as long as the observations reveal them all.
    """

    mean: np.ndarray
    """(parts, modes)."""
    covariance: np.ndarray
    """(parts, parts, modes)."""

    def after(self, steps: float, dynamics: ErrorDynamics) -> "ByMode":
        decay, added = dynamics.over(steps)
        kept = decay[:, None] * self.covariance * decay
        return ByMode(decay * self.mean, kept + np.eye(len(added))[..., None] * added)

    def modes(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.mean.sum(axis=0), np.diag(self.covariance.sum(axis=(0, 1)) + white)

    def given(self, observations: ObservedErrors, modes: np.ndarray) -> "Belief | ByMode":
        revealed = observations.revealed()
        if revealed is None:
            return self.whole().given(observations, modes)
        with_modes = self.covariance.sum(axis=0)
        gain = with_modes / modes.diagonal()
        return ByMode(self.mean + gain * revealed, self.covariance - gain[:, None] * with_modes)

    def whole(self) -> Belief:
        covariance = np.einsum("pqi,ij->piqj", self.covariance, np.eye(self.mean.shape[1]))
        return Belief(self.mean.ravel(), covariance.reshape(self.mean.size, -1))
