"""The Gaussian distribution of the observations given a forecast, averaged over the posterior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.series.cycles import Cycles
from bayes_reperr.inference.evaluation.scores import crps, joint_log_score
from bayes_reperr.inference.predictive.leverage import Leverage
from bayes_reperr.inference.predictive.protocol import Description, Scored
from bayes_reperr.inference.sparse_covariance import SparseCovariance
from bayes_reperr.inference.temporal.moments import ErrorMoments


@dataclass(frozen=True, eq=False)
class GaussianPredictive(ABC):
    """y ~ Normal(centre + operator (x_f - forecast_mean) + cycle terms(t), some covariance)."""

    centre: np.ndarray
    operator: np.ndarray
    forecast_mean: np.ndarray
    cycles: Cycles
    cycle: np.ndarray
    """The coefficients of the observations' harmonics, (sites, terms)."""
    leverage: Leverage | None = field(default=None, kw_only=True)
    forecast_cycle: np.ndarray | None = field(default=None, kw_only=True)
    """The coefficients of the forecast's harmonics, (terms, M)."""
    moments: ErrorMoments | None = field(default=None, kw_only=True)
    """The errors' moments on some dates. With them, the distribution is for those dates alone."""

    @property
    @abstractmethod
    def sd(self) -> np.ndarray: ...

    @abstractmethod
    def among(self, sites: np.ndarray) -> np.ndarray:
        """The covariance of some sites."""

    @abstractmethod
    def _usual_log_score(self, errors: np.ndarray, scored: np.ndarray) -> np.ndarray:
        """Each date's negative log density of the `scored` sites, under the usual covariance."""

    @property
    def departure(self) -> tuple[np.ndarray, np.ndarray]:
        """The errors' mean on each date, and their deviation over the usual one."""
        if self.moments is None:
            return np.zeros((1, len(self.centre))), np.ones((1, len(self.centre)))
        return self.moments.mean, self.moments.sd / self.sd

    def on_each_date(self, sites: np.ndarray) -> np.ndarray:
        """The usual variances with each date's correlations. It broadcasts to the dates."""
        usual = self.among(sites)
        return usual[None] if self.moments is None else self.moments.covariances(sites, usual)

    def log_score(self, errors: np.ndarray, scored: np.ndarray) -> np.ndarray:
        """Each date's negative log density, under the covariances that `on_each_date` gives."""
        if self.moments is None:
            return self._usual_log_score(errors, scored)
        errors = np.where(np.isin(np.arange(len(self.centre)), scored), errors, np.nan)
        usual, volume = self.moments.as_usual(errors, self.among)
        return self._usual_log_score(usual, scored) + volume

    def mean(self, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        """The expected observations, (dates, sites)."""
        cycle = self.cycles.terms(dates) @ self.cycle.T
        return self.centre + (forecast - self.forecast_mean) @ self.operator.T + cycle

    def seasons(self, dates: Dates) -> np.ndarray:
        """The forecast's cycles, which broadcast to (dates, M)."""
        if self.forecast_cycle is None:
            return np.zeros((1, 1))
        return self.cycles.terms(dates) @ self.forecast_cycle

    def anomalies(self, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        return forecast - self.seasons(dates) - self.forecast_mean

    def widening(self, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        """Each deviation over that for a usual forecast and date, (dates, sites)."""
        if self.leverage is None:
            return np.ones((len(forecast), len(self.centre)))
        return self.leverage(self.anomalies(forecast, dates)) * self.cycles.widening(
            dates, self.sd**2
        )

    def describe(self, forecast: np.ndarray, dates: Dates, levels: Sequence[float]) -> Description:
        mean, wider = self._mean_and_widening(forecast, dates)
        sd = self.sd * wider
        return Description(mean, sd, mean[..., None] + sd[..., None] * ndtri(levels))

    def covariance_at(self, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        wider = self._mean_and_widening(forecast, dates)[1]
        sites = np.arange(len(self.centre))
        return wider[:, :, None] * self.on_each_date(sites) * wider[:, None, :]

    def normal_scores(self, observed: np.ndarray, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        return (observed - self.mean(forecast, dates)) / self.sd

    def score(
        self, observed: np.ndarray, forecast: np.ndarray, dates: Dates, scored: np.ndarray
    ) -> Scored:
        mean, wider = self._mean_and_widening(forecast, dates)
        errors = observed - mean
        sd = self.sd * wider
        volume = np.log(wider[:, scored]).sum(axis=1, where=np.isfinite(errors[:, scored]))
        joint = self.log_score(errors / wider, scored) + volume
        return Scored(mean, sd, ndtr(errors / sd), crps(errors, sd), joint)

    def _mean_and_widening(self, forecast: np.ndarray, dates: Dates) -> tuple[np.ndarray, ...]:
        shift, width = self.departure
        wider = self.widening(forecast, dates)
        return self.mean(forecast, dates) + wider * shift, wider * width


@dataclass(frozen=True, eq=False)
class DensePredictive(GaussianPredictive):
    covariance: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal().clip(np.finfo(float).tiny))

    def among(self, sites: np.ndarray) -> np.ndarray:
        return self.covariance[np.ix_(sites, sites)]

    def _usual_log_score(self, errors: np.ndarray, scored: np.ndarray) -> np.ndarray:
        return joint_log_score(errors[:, scored], self.among(scored))


@dataclass(frozen=True, eq=False)
class SparsePredictive(GaussianPredictive):
    covariance: SparseCovariance

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal)

    def among(self, sites: np.ndarray) -> np.ndarray:
        return self.covariance.among(sites)

    def _usual_log_score(self, errors: np.ndarray, scored: np.ndarray) -> np.ndarray:
        counted = np.isin(np.arange(len(self.centre)), scored)
        return self.covariance.log_score(np.where(counted, errors, np.nan))
