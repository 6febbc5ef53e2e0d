"""From a fit's operators, or from its draws, to the Gaussian distribution of the observations."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.predictive.gaussian import DensePredictive, SparsePredictive
from bayes_reperr.inference.predictive.leverage import Leverage, LeverageSum
from bayes_reperr.inference.sparse_covariance import SparseCovariance, is_sparse
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.theory import ObservationLaw


def gaussian_predictive(
    operators: xr.Dataset, estimate: Estimate
) -> DensePredictive | SparsePredictive:
    forecast_mean = operators["forecast_mean"].values
    offset = operators["bias_offset"].values
    cycles = estimate.cycles
    name = "R_latent" if estimate.errors.stretches else "R_predictive"
    mean = (
        operators["Hf"].values @ forecast_mean + offset,
        operators["HGp"].values,
        forecast_mean,
        cycles,
        operators["bias_cycle"].values if len(cycles) else np.zeros((len(offset), 0)),
    )
    widening: dict[str, Any] = {
        "leverage": Leverage.from_operators(operators),
        "forecast_cycle": estimate.forecast_cycle,
    }
    if is_sparse(operators):
        covariance = SparseCovariance.from_operators(operators, name)
        return SparsePredictive(*mean, covariance, **widening)
    return DensePredictive(*mean, operators[name].values, **widening)


class PredictiveSum:
    """Builds a `DensePredictive` from a stream of draws.

    By the law of total variance, its covariance is the mean of R_f plus the variance of the
    predicted mean, taken over the posterior and over forecast states. Welford's update gives that
    variance in one pass.
    """

    def __init__(self, estimate: Estimate, network: SiteNetwork) -> None:
        self._estimate = estimate
        self._network = network
        self._count = 0
        sites, cells = network.forecast_operator.shape
        self._centre = np.zeros(sites)
        self._slopes = LeverageSum(sites, cells)
        self._error, self._spread = np.zeros((2, sites, sites))

    def add(self, distribution: ObservationLaw, observation_error: np.ndarray) -> None:
        self._count += 1
        of_centre = centre_of(distribution, self._estimate) - self._centre
        self._centre += of_centre / self._count
        of_slopes = self._slopes.add(
            distribution.corrected_operator,
            distribution.forecast_root,
            observation_error.diagonal(),
        )
        root = np.column_stack([np.sqrt(1 - 1 / self._count) * of_centre, of_slopes])
        self._spread += root @ root.T
        self._error += observation_error

    @property
    def mean_error(self) -> np.ndarray:
        return self._error / self._count

    def observations(self) -> DensePredictive:
        estimate = self._estimate
        operator = self._slopes.mean
        covariance = (1 + leverage_of_cycles(estimate)) * self.mean_error
        covariance += self._spread / (self._count - 1)
        return DensePredictive(
            self._centre,
            operator,
            estimate.forecast_mean,
            estimate.cycles,
            cycle_of(operator, estimate, self._network),
            covariance,
            leverage=self._slopes.leverage(covariance.diagonal()),
            forecast_cycle=estimate.forecast_cycle,
        )


def leverage_of_cycles(estimate: Estimate) -> float:
    """The posterior variance of the terms in time on a usual date, as a share of R_f."""
    return estimate.cycles.usual_variance or len(estimate.cycles) / estimate.model.effective_dates


def centre_of(distribution: ObservationLaw, estimate: Estimate) -> np.ndarray:
    """The expected observation when the forecast is at the archive's mean."""
    departure = estimate.forecast_mean - distribution.forecast_mean
    return distribution.observation_mean + distribution.corrected_operator @ departure


def cycle_of(operator: np.ndarray, estimate: Estimate, network: SiteNetwork) -> np.ndarray:
    """The part of the truth's cycles that the operator does not take from the forecast's."""
    return network.truth_operator @ estimate.truth_cycle.T - operator @ estimate.forecast_cycle.T
