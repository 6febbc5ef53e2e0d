"""An archive's errors, made ready for the inference of their temporal model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.inference.evaluation.folds import blocks
from bayes_reperr.inference.temporal.clock import Clock
from bayes_reperr.inference.temporal.modes import Modes
from bayes_reperr.inference.temporal.posterior import Evidence, Posterior

_RIDGES = np.geomspace(1e-6, 1e3, 100)
_MOST_FITTED = 0.9
"""The cap on a pattern's fitted share. One seen in a single block could not be predicted at 1."""


class Archived(NamedTuple):
    dates: Dates
    anomalies: np.ndarray
    """The forecast's, (dates, M)."""
    errors: np.ndarray
    """The latent errors of the model at one time, (dates, sites), with their gaps drawn."""
    present: np.ndarray
    tiles: Sequence[Modes]
    """The modes of that model's covariance, tile by tile."""
    posterior: Posterior
    slopes: float
    """The effective number of slopes that the model at one time has fitted at each site."""
    weights: np.ndarray | float = 1.0
    """Of the cells in the forecast's modes, which scale its layers alike and omit predictors."""
    drift: np.ndarray | float = 0.0
    """What the model's drift has taken out of the errors."""
    drift_terms: int = 0

    @classmethod
    def of(
        cls,
        dates: Dates,
        anomalies: np.ndarray,
        errors: np.ndarray,
        tiles: Sequence[Modes],
        slopes: float,
        rng: np.random.Generator,
    ) -> "Archived":
        """From errors with NaN in their gaps."""
        clock = Clock.of(dates)
        posterior = Posterior(clock.times(dates), clock.year)
        completed = posterior.completed(tiles, errors, rng)
        return cls(dates, anomalies, completed, np.isfinite(errors), tiles, posterior, slopes)

    @property
    def forecast_modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The series, the sizes and the axes of the weighted anomalies, without any that vanish."""
        series, sizes, axes = np.linalg.svd(self.anomalies * self.weights, full_matrices=False)
        kept = sizes > 1e-6 * sizes[0]
        return series[:, kept], sizes[kept], axes[kept]

    @property
    def wandering(self) -> float:
        """In steps, the length of the random walk that the drift's terms leave in the errors."""
        return self.posterior.span / (1 + self.drift_terms)

    @property
    def evidence(self) -> Evidence:
        return self.posterior.evidence(self.tiles, self.errors, self.present.mean())

    def as_if_held_out(self) -> "Archived":
        """With the errors that each block of dates would have had, if the fit had not seen it.

        The slopes absorb the slowest part of an archive's errors, which new dates will have. The
        fit is taken for a ridge regression on the forecast with as many effective slopes.
        """
        series, sizes, _ = self.forecast_modes
        shares = (sizes**2 / (sizes**2 + sizes[0] ** 2 * _RIDGES[:, None])).clip(max=_MOST_FITTED)
        fitted = min(self.slopes, len(series) / 2)
        hat = series * np.sqrt(shares[np.abs(shares.sum(axis=1) - fitted).argmin()])
        errors = self.errors.copy()
        for block in blocks(len(errors)):
            rows = hat[block]
            errors[block] += rows @ np.linalg.solve(
                np.eye(len(sizes)) - rows.T @ rows, rows.T @ errors[block]
            )
        return self._replace(errors=errors)
