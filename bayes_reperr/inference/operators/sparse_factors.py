"""The operators of a `sites` model, with no matrix of sites by sites.

Each site's regression is independent of the others' in the posterior. The mean of R_f therefore
has the sparse form of a single draw: that of the mean coefficients, with each residual variance
raised by what their uncertainty adds. The same holds for R_predictive.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array, diags_array, hstack
from scipy.sparse.linalg import spsolve_triangular

from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference import sparse
from bayes_reperr.inference.estimate import Estimate
from bayes_reperr.inference.models.protocol import Parameters
from bayes_reperr.inference.models.sites.gibbs import Regression, State
from bayes_reperr.inference.models.sites.model import SitesModel
from bayes_reperr.inference.observation.gaussian import (
    SparseObservations,
    cycle_of,
    leverage_of_cycles,
)
from bayes_reperr.inference.observation.sparse_covariance import SparseCovariance
from bayes_reperr.inference.operators.at_sites import as_datasets
from bayes_reperr.inference.operators.intervals import Accumulator
from bayes_reperr.inference.regression.blocks import Block
from bayes_reperr.progress import stage
from bayes_reperr.threads import in_parallel

_MOST_DATES = 200
"""Over which the effect of the coefficients' uncertainty is averaged."""


class SparseDraw(NamedTuple):
    """In the order of the regressions, weights [r, x] is independent noise of deviation sd."""

    weights: csr_array
    sd: np.ndarray
    bias: np.ndarray

    @classmethod
    def of(cls, regression: Regression, bias: np.ndarray) -> "SparseDraw":
        sd = 1 / regression.whiten.diagonal()
        weights = diags_array(sd) @ hstack([regression.whiten, -regression.forcing], format="csr")
        return cls(weights, sd, bias)

    def covariance(self, model: SitesModel) -> SparseCovariance:
        own = self.weights[:, : len(self.sd)] @ diags_array(1 / model.series.scale)
        return SparseCovariance(diags_array(1 / self.sd) @ own, np.argsort(model.order))

    def observations(
        self, estimate: Estimate, network: SiteNetwork | None = None
    ) -> SparseObservations:
        """Without the network, it is for fields less their cycles."""
        model = _model_of(estimate)
        covariance, sites = self.covariance(model), len(self.sd)
        forcing = diags_array(-1 / self.sd) @ self.weights[:, sites:] @ model.features
        slope = covariance.solve(forcing.toarray())[covariance.rank]
        operator = slope + (model.interpolation + model.shared_slope)
        centre = model.interpolation @ model.forecast_mean + self.bias[covariance.rank]
        cycle = np.zeros((sites, len(estimate.cycles.centre)))
        cycle = cycle if network is None else cycle_of(operator, estimate, network)
        return SparseObservations(
            centre, operator, model.forecast_mean, estimate.cycles, cycle, covariance
        )


def sparse_draws(
    estimate: Estimate, parameters: Sequence[Parameters], seed: int
) -> Iterator[SparseDraw]:
    """State by state of the Gibbs chain, so that only one set of Gram matrices is held."""
    model = _model_of(estimate)

    def draw(state: State, block: Block, index: int) -> SparseDraw:
        rng = np.random.default_rng([seed, 0, index])
        return SparseDraw.of(*model.regression(state, block, parameters[index], rng))

    for first, state in enumerate(model.states[: len(parameters)]):
        indices = range(first, len(parameters), len(model.states))
        block = model.block if state is model.states[-1] else model.block_in(state)
        yield from in_parallel(partial(draw, state, block), indices)


def averaged(estimate: Estimate, draws: Sequence[SparseDraw]) -> tuple[SparseDraw, SparseDraw]:
    """The posterior mean with the noise of R_f, and with that of R_predictive."""
    model, count, sites = _model_of(estimate), len(draws), len(draws[0].sd)
    weights = sum((draw.weights for draw in draws[1:]), draws[0].weights) / count
    bias = np.mean([draw.bias for draw in draws], axis=0)
    table = model.series.table(model.states[-1])
    table = np.ascontiguousarray(table[:: 1 + len(table) // _MOST_DATES].T)
    errors = np.zeros_like(table)
    errors[:sites] = spsolve_triangular(weights[:, :sites], weights @ table)

    def added(draw: SparseDraw) -> np.ndarray:
        change, shift = draw.weights - weights, (draw.bias - bias) / model.series.scale
        to_Rf, in_all = (((change @ series) ** 2).mean(axis=1) for series in (errors, table))
        return np.array([to_Rf, in_all + (weights[:, :sites] @ shift) ** 2])

    to_Rf, in_all = sum(in_parallel(added, draws), np.zeros((2, sites))) / (count - 1)
    noise = np.mean([draw.sd**2 for draw in draws], axis=0)
    predictive = noise + in_all + leverage_of_cycles(estimate) * (noise + to_Rf)
    return (
        SparseDraw(weights, np.sqrt(noise + to_Rf), bias),
        SparseDraw(weights, np.sqrt(predictive), bias),
    )


def sparse_operators(
    estimate: Estimate, parameters: Sequence[Parameters], network: SiteNetwork, seed: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """What `site_operators` gives, less the dense matrices and what needs them."""
    model, Hf = _model_of(estimate), network.forecast_operator

    def evaluate(draw: SparseDraw) -> dict[str, np.ndarray]:
        one = draw.observations(estimate)
        return {
            "Rf_diagonal": one.covariance.diagonal,
            "representation_sd": np.sqrt((one.covariance.diagonal - model.noise_sd**2).clip(0)),
            "HGp": one.operator,
            "bias_offset": one.centre - Hf @ estimate.forecast_mean,
        }

    sums = defaultdict[str, Accumulator](Accumulator)
    with stage("Deriving the operators", len(parameters)) as advance:
        draws = list(sparse_draws(estimate, parameters, seed))
        for values in in_parallel(evaluate, draws):
            for name, value in values.items():
                sums[name].add(value)
            advance(1)
    Rf, predictive = (mean.covariance(model) for mean in averaged(estimate, draws))
    fixed = {
        "R_predictive_diagonal": predictive.diagonal,
        "instrument_sd": network.sites.instrument_sd,
        "Pf": model.forecast_root @ model.forecast_root.T,
        "site_rank": Rf.rank,
    }
    operators, traces = as_datasets(estimate, network, fixed, sums, len(parameters))
    for name, covariance in {"Rf": Rf, "R_predictive": predictive}.items():
        factor, units = f"{name}_whitening", estimate.units not in ("", "1") and estimate.units
        operators = operators.assign(sparse.to_variables(factor, covariance.whitening))
        operators[factor].attrs |= {
            "long_name": f"sparse W, where {name} is the inverse of W' W",
            "units": f"({units})^-1" if units else "1",
        }
    return operators, traces


def _model_of(estimate: Estimate) -> SitesModel:
    assert isinstance(estimate.model, SitesModel)
    return estimate.model
