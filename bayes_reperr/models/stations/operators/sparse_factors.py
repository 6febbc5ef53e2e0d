"""The operators of a `sites` model, with no matrix of sites by sites.

Each site's regression is independent of the others' in the posterior. The mean of R_f therefore
has the sparse form of a single draw: that of the mean coefficients, with each residual variance
raised by what their uncertainty adds. The same holds for R_predictive.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array, hstack
from scipy.sparse.linalg import spsolve_triangular

from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference import sparse
from bayes_reperr.inference.intervals import Accumulator
from bayes_reperr.inference.predictive.gaussian import SparsePredictive
from bayes_reperr.inference.predictive.leverage import LeverageSum
from bayes_reperr.inference.quantities import to_the
from bayes_reperr.inference.sampling.draws import for_means
from bayes_reperr.inference.sampling.records import evenly
from bayes_reperr.inference.sampling.target import Parameters
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.gaussian import cycle_of, leverage_of_cycles
from bayes_reperr.models.stations.operators.at_sites import as_datasets
from bayes_reperr.models.stations.operators.average import Average
from bayes_reperr.models.stations.sites.gibbs import Regression
from bayes_reperr.models.stations.sites.model import SitesModel
from bayes_reperr.progress import stage
from bayes_reperr.threads import in_parallel

_LEVERAGE_DRAWS = 12


class SparseDraw(NamedTuple):
    """In the order of the regressions, weights [r, x] is independent noise of deviation sd."""

    weights: csr_array
    sd: np.ndarray
    bias: np.ndarray

    @classmethod
    def of(cls, regression: Regression, bias: np.ndarray) -> "SparseDraw":
        diagonal = regression.whiten.diagonal()
        weights = hstack([regression.whiten, -regression.forcing], format="csr")
        return cls(sparse.rows_over(weights, diagonal), 1 / diagonal, bias)

    def observations(
        self, estimate: Estimate, network: SiteNetwork | None = None
    ) -> SparsePredictive:
        """This draw's distribution of the observations; without a network, less their cycles."""
        model = _model_of(estimate)
        sites = len(self.sd)
        white = sparse.rows_over(self.weights, self.sd)
        regression = Regression(white[:, :sites], -white[:, sites:])
        centre, operator, covariance = model.conditional(regression, self.bias)
        cycle = np.zeros((sites, len(estimate.cycles)))
        cycle = cycle if network is None else cycle_of(operator, estimate, network)
        return SparsePredictive(
            centre, operator, model.forecast.mean, estimate.cycles, cycle, covariance
        )


def sparse_draws(
    estimate: Estimate, parameters: Sequence[Parameters], seed: int
) -> Iterator[SparseDraw]:
    def draw(index: int) -> SparseDraw:
        rng = np.random.default_rng([seed, 0, index])
        return SparseDraw.of(*_model_of(estimate).regression(parameters[index], rng))

    return in_parallel(draw, range(len(parameters)))


def averaged(
    estimate: Estimate, parameters: Sequence[Parameters], network: SiteNetwork, seed: int
) -> Average:
    """What `Average.of` gives, in sparse form."""
    draws = list(sparse_draws(estimate, parameters, seed))
    model = _model_of(estimate)
    count = len(draws)
    sites = len(draws[0].sd)
    weights = sum((draw.weights for draw in draws[1:]), draws[0].weights) / count
    bias = np.mean([draw.bias for draw in draws], axis=0)
    table = np.ascontiguousarray(model.table.T)
    errors = np.zeros_like(table)
    errors[:sites] = spsolve_triangular(weights[:, :sites], weights @ table)

    def added(draw: SparseDraw) -> np.ndarray:
        change = draw.weights - weights
        shift = (draw.bias - bias) / model.scale
        to_Rf, in_all = (((change @ series) ** 2).mean(axis=1) for series in (errors, table))
        return np.array([to_Rf, in_all + (weights[:, :sites] @ shift) ** 2])

    to_Rf, in_all = sum(in_parallel(added, draws), np.zeros((2, sites))) / (count - 1)
    noise = np.mean([draw.sd**2 for draw in draws], axis=0)
    variances = noise + to_Rf, noise + in_all + leverage_of_cycles(estimate) * (noise + to_Rf)
    mean, predictive = (
        SparseDraw(weights, np.sqrt(variance), bias).observations(estimate, network)
        for variance in variances
    )
    slopes = LeverageSum(*mean.operator.shape)
    diagonal = predictive.covariance.diagonal
    for index in evenly(_LEVERAGE_DRAWS, count):
        slopes.add(draws[index].observations(estimate).operator, model.forecast.root, diagonal)
    leverage = slopes.leverage(diagonal)
    cycle = estimate.forecast_cycle
    return Average(replace(predictive, leverage=leverage, forecast_cycle=cycle), mean)


def sparse_operators(
    estimate: Estimate,
    parameters: Sequence[Parameters],
    network: SiteNetwork,
    seed: int,
) -> tuple[xr.Dataset, xr.Dataset]:
    """What `site_operators` gives, less the dense matrices and what needs them.

    Where a family stretches the errors, R_f has their variances and the latent correlations.
    """
    model = _model_of(estimate)
    Hf = network.forecast_operator
    average = averaged(estimate, for_means(parameters), network, seed)
    of_terms = estimate.errors_of_bias(len(parameters), seed)
    inflations = [np.ones(Hf.shape[0]) * estimate.errors.inflation(draw) for draw in parameters]

    def evaluate(index: int) -> dict[str, np.ndarray]:
        rng = np.random.default_rng([seed, 0, index])
        drawn = SparseDraw.of(*model.regression(parameters[index], rng)).observations(estimate)
        latent = drawn.sd**2
        widening = estimate.errors.widening(latent / average.error.sd**2)
        variances = latent * inflations[index] * widening
        return {
            "Rf_diagonal": variances,
            "representation_sd": np.sqrt((variances - model.noise_sd**2).clip(0)),
            "HGp": drawn.operator,
            "bias_offset": drawn.centre - Hf @ estimate.forecast_mean + of_terms[index],
        }

    sums = defaultdict[str, Accumulator](Accumulator)
    with stage("Deriving the operators", len(parameters)) as advance:
        for values in in_parallel(evaluate, range(len(parameters))):
            for name, value in values.items():
                sums[name].add(value)
            advance(1)
    predictive = average.predictive
    error = average.error
    inflation = np.mean(inflations, axis=0)
    assert isinstance(predictive, SparsePredictive)
    assert isinstance(error, SparsePredictive)
    assert predictive.leverage
    latent = predictive.covariance
    Rf = error.covariance
    fixed = {
        "R_predictive_diagonal": inflation * latent.diagonal,
        "instrument_sd": network.sites.instrument_sd,
        "Pf": model.forecast.root @ model.forecast.root.T,
        "site_rank": Rf.rank,
        **predictive.leverage.arrays,
    }
    factors = {
        name: sparse.columns_over(covariance.whitening, np.sqrt(inflation))
        for name, covariance in {"Rf": Rf, "R_predictive": latent}.items()
    }
    if estimate.errors.stretches:
        fixed["R_latent_diagonal"] = latent.diagonal
        factors["R_latent"] = latent.whitening
    operators, traces = as_datasets(estimate, network, fixed, sums, len(parameters))
    for name, factor in factors.items():
        operators = operators.assign(sparse.to_variables(f"{name}_whitening", factor))
        operators[f"{name}_whitening"].attrs |= {
            "long_name": f"sparse W, where {name} is the inverse of W' W",
            "units": to_the(-1, estimate.model_units),
        }
    return operators, traces


def _model_of(estimate: Estimate) -> SitesModel:
    assert isinstance(estimate.model, SitesModel)
    return estimate.model
