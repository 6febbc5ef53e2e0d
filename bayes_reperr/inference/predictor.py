"""The Gaussian law of the observations given a forecast, averaged over the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from bayes_reperr.archive.cycles import Cycles
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.network import SiteNetwork
from bayes_reperr.inference.estimate import Estimate
from bayes_reperr.inference.predictive import Description, Scored
from bayes_reperr.inference.scores import crps, joint_log_score
from bayes_reperr.theory import ObservationLaw


@dataclass(frozen=True, eq=False)
class Predictor:
    """y ~ Normal(centre + operator (x_f - forecast_mean) + cycle terms(t), covariance)."""

    centre: np.ndarray
    operator: np.ndarray
    forecast_mean: np.ndarray
    cycles: Cycles
    cycle: np.ndarray
    """(sites, terms)."""
    covariance: np.ndarray

    def mean(self, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        """(dates, sites)."""
        cycle = self.cycles.terms(dates) @ self.cycle.T
        return self.centre + (forecast - self.forecast_mean) @ self.operator.T + cycle

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal().clip(np.finfo(float).tiny))

    def describe(self, forecast: np.ndarray, dates: Dates, levels: Sequence[float]) -> Description:
        mean = self.mean(forecast, dates)
        quantiles = mean[..., None] + np.outer(self.sd, ndtri(levels))
        return Description(mean, np.broadcast_to(self.sd, mean.shape), quantiles)

    def covariance_at(self, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        return np.broadcast_to(self.covariance, (len(forecast), *self.covariance.shape))

    def normal_scores(self, observed: np.ndarray, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        return (observed - self.mean(forecast, dates)) / self.sd

    def score(
        self, observed: np.ndarray, forecast: np.ndarray, dates: Dates, scored: np.ndarray
    ) -> Scored:
        mean = self.mean(forecast, dates)
        errors = observed - mean
        joint = joint_log_score(errors[:, scored], self.covariance[np.ix_(scored, scored)])
        return Scored(
            mean, 0 * mean + self.sd, ndtr(errors / self.sd), crps(errors, self.sd), joint
        )

    @classmethod
    def from_operators(cls, operators: xr.Dataset, cycles: Cycles) -> "Predictor":
        forecast_mean, offset = operators["forecast_mean"].values, operators["bias_offset"].values
        return cls(
            operators["Hf"].values @ forecast_mean + offset,
            operators["HGp"].values,
            forecast_mean,
            cycles,
            operators["bias_cycle"].values if cycles.names else np.zeros((len(offset), 0)),
            operators.get("R_latent", operators["R_predictive"]).values,
        )


class PredictorSum:
    """Builds a `Predictor` from a stream of draws.

    By the law of total variance, its covariance is the mean of R_f plus the variance of the
    predicted mean, taken over the posterior and over forecast states. Welford's update gives that
    variance in one pass.
    """

    def __init__(self, estimate: Estimate, network: SiteNetwork) -> None:
        self._estimate, self._network, self._count = estimate, network, 0
        sites, cells = network.forecast_operator.shape
        self._centre, self._operator = np.zeros(sites), np.zeros((sites, cells))
        self._error, self._spread = np.zeros((2, sites, sites))

    def add(self, law: ObservationLaw, observation_error: np.ndarray) -> None:
        self._count += 1
        of_centre = centre_of(law, self._estimate) - self._centre
        of_operator = law.corrected_operator - self._operator
        root = np.column_stack([of_centre, of_operator @ law.forecast_root])
        self._spread += (1 - 1 / self._count) * root @ root.T
        self._centre += of_centre / self._count
        self._operator += of_operator / self._count
        self._error += observation_error

    @property
    def mean_error(self) -> np.ndarray:
        return self._error / self._count

    def predictor(self) -> Predictor:
        estimate = self._estimate
        # Each fitted harmonic costs about one effective date's worth of variance.
        leverage = len(estimate.cycles.centre) / estimate.model.effective_dates
        return Predictor(
            self._centre,
            self._operator,
            estimate.forecast_mean,
            estimate.cycles,
            cycle_of(self._operator, estimate, self._network),
            (1 + leverage) * self.mean_error + self._spread / (self._count - 1),
        )


def centre_of(law: ObservationLaw, estimate: Estimate) -> np.ndarray:
    """The expected observation when the forecast is at the archive's mean."""
    departure = estimate.forecast_mean - law.forecast_mean
    return law.observation_mean + law.corrected_operator @ departure


def cycle_of(operator: np.ndarray, estimate: Estimate, network: SiteNetwork) -> np.ndarray:
    """The part of the truth's cycles that the operator does not take from the forecast's."""
    return network.truth_operator @ estimate.truth_cycle.T - operator @ estimate.forecast_cycle.T
