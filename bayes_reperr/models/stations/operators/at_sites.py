"""Push posterior draws through the closed forms, and gather the results in one dataset."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.intervals import PROBABILITY, Accumulator
from bayes_reperr.inference.quantities import summarised, variable
from bayes_reperr.inference.sampling.draws import for_costly, for_means
from bayes_reperr.inference.sampling.target import CHAINS, Parameters
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.gaussian import PredictiveSum, centre_of, cycle_of
from bayes_reperr.models.stations.operators.average import Average
from bayes_reperr.models.stations.operators.fields import FieldSums
from bayes_reperr.models.stations.protocol import Fields
from bayes_reperr.progress import stage
from bayes_reperr.theory import ObservationLaw, forecast_terms
from bayes_reperr.theory.observations import ForecastTerms
from bayes_reperr.threads import in_parallel

_TRACED = ("representation_sd", "bias_offset")
"""The quantities whose draws go into the posterior."""


def site_operators(
    estimate: Estimate,
    parameters: Sequence[Parameters],
    network: SiteNetwork,
    seed: int,
    fields: FieldSums | None = None,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Means and intervals of everything that depends on the sites, and the draws of a few.

    The same draws are added to any `fields`.
    """
    Hf = network.forecast_operator.toarray()
    errors = estimate.errors
    stated_noise = np.diag(network.sites.instrument_sd**2)
    added = np.diag(estimate.added_noise(network))
    with_climate = for_costly(sum(Hf.shape), len(parameters))
    usual_mean = Hf @ estimate.forecast_mean
    of_terms = estimate.errors_of_bias(len(parameters), seed)
    usual = None
    if errors.stretches:
        usual = Average.of(estimate, for_means(parameters), network, seed).error.sd ** 2

    def evaluate(index: int) -> tuple[ObservationLaw, np.ndarray, Fields, dict[str, np.ndarray]]:
        draw = estimate.draw(parameters, index, seed)
        inferred = draw.inferred_noise if estimate.kind == "reports" else None
        distribution = draw.observed_by(network.truth_operator)
        Ri = stated_noise if inferred is None else stated_noise + inferred
        latent = distribution.representation_error + Ri
        if usual is not None:
            # An instrument error that the archive lacks must come out of the stretch as it went in.
            latent_noise = added / errors.inflation(parameters[index])
            latent = latent - added
            factor = np.sqrt(errors.widening(latent.diagonal().clip(1e-150) / usual))
            error = errors.covariance(
                np.outer(factor, factor) * latent + latent_noise, parameters[index]
            )
            distribution = distribution._replace(representation_error=error - Ri)
            latent = latent + latent_noise
        values = {
            "instrument_sd": np.sqrt(Ri.diagonal()),
            "Rf": Ri + distribution.representation_error,
            "representation_sd": np.sqrt(distribution.representation_error.diagonal().clip(0)),
            "HGp": distribution.corrected_operator,
            "bias_offset": centre_of(distribution, estimate) - usual_mean + of_terms[index],
            "bias_slope": distribution.corrected_operator - Hf,
            "expected_innovation": distribution.observation_mean - Hf @ distribution.forecast_mean,
        }
        if index in with_climate:
            values |= _of_climate(forecast_terms(distribution, Hf, Ri))
        return distribution, latent, fields.evaluate(draw, index) if fields else {}, values

    sums = defaultdict[str, Accumulator](Accumulator)
    predictive = PredictiveSum(estimate, network)
    with stage("Deriving the operators", len(parameters)) as advance:
        for distribution, latent, of_map, values in in_parallel(evaluate, range(len(parameters))):
            predictive.add(distribution, latent)
            if fields:
                fields.add(of_map)
            for name, value in values.items():
                sums[name].add(value)
            advance(1)

    observations = predictive.observations()
    assert observations.leverage
    fixed = {"R_predictive": observations.covariance, **observations.leverage.arrays}
    if estimate.errors.stretches:
        fixed["R_latent"] = fixed["R_predictive"]
        fixed["R_predictive"] = fixed["R_latent"] + sums["Rf"].mean - predictive.mean_error
    return as_datasets(estimate, network, fixed, sums, len(parameters))


def _of_climate(terms: ForecastTerms) -> dict[str, np.ndarray]:
    """What needs P_f, and so several products of whole matrices."""
    return {
        "Rf_star": terms.effective_error,
        "Pf": terms.forecast_covariance,
        "Pfb": terms.forecast_bias_covariance,
        "Pbb": terms.bias_covariance,
        "G2": terms.forecast_gain,
    }


def as_datasets(
    estimate: Estimate,
    network: SiteNetwork,
    fixed: dict[str, np.ndarray],
    sums: Mapping[str, Accumulator],
    draws: int,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The operators, with intervals for the `sums`; and the draws of a few."""
    sites = network.sites
    Hf = network.forecast_operator.toarray()
    fixed = fixed | {"Hf": Hf, "forecast_mean": estimate.forecast_mean}
    labels: dict[str, object] = {
        **sites.coordinates,
        "site_": sites.names,
        **estimate.coarse.coordinates("coarse_cell"),
    }
    if len(estimate.cycles):
        fixed["bias_cycle"] = cycle_of(sums["HGp"].mean, estimate, network)
        fixed["term_mean"] = estimate.cycles.centre
        labels["term"] = estimate.cycles.labels
    variables = {
        name: variable(name, values, estimate.model_units) for name, values in fixed.items()
    }
    for name, total in sums.items():
        variables |= summarised(name, total, draws, estimate.model_units)

    dims = ("chain", "draw", "site")
    shape = (CHAINS, -1, len(sites))
    traces = {name: (dims, sums[name].draws.reshape(shape)) for name in _TRACED}
    attrs: dict[str, object] = {"credible_interval": PROBABILITY, "draws": draws}
    if scale := estimate.errors.family.scale:
        attrs["scale"] = scale
    return xr.Dataset(variables, labels, attrs), xr.Dataset(traces, {"site": sites.names})
