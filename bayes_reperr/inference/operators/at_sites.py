"""Push posterior draws through the closed forms, and gather the results in one dataset."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bayes_reperr.archive import memory
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.estimate import Estimate
from bayes_reperr.inference.models.protocol import Parameters
from bayes_reperr.inference.observation.gaussian import ObservationSum, centre_of, cycle_of
from bayes_reperr.inference.operators.intervals import PROBABILITY, Accumulator
from bayes_reperr.inference.operators.quantities import variable, with_interval
from bayes_reperr.inference.sampling.chains import CHAINS
from bayes_reperr.progress import stage
from bayes_reperr.theory import ObservationLaw, forecast_terms
from bayes_reperr.threads import in_parallel, workers

_TRACED = ("representation_sd", "bias_offset")
"""The quantities whose draws go into the posterior."""


def site_operators(
    estimate: Estimate, parameters: Sequence[Parameters], network: SiteNetwork, seed: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """Means and intervals of everything that depends on the sites, and the draws of a few."""
    Hf, sites = network.forecast_operator.toarray(), network.sites
    given = np.diag(sites.instrument_sd**2)
    added = np.diag((given.diagonal() - network.truth_operator**2 @ estimate.noise_sd**2).clip(0))

    def drawn(index: int) -> tuple[ObservationLaw, np.ndarray]:
        """The latent law, and R_i."""
        draw = estimate.draw(parameters, index, seed)
        inferred = draw.inferred_noise if estimate.kind == "reports" else None
        Ri = given if inferred is None else given + inferred
        return draw.observed_by(network.truth_operator), Ri

    def archived_variances(law: ObservationLaw, Ri: np.ndarray) -> np.ndarray:
        return (law.representation_error + Ri - added).diagonal().clip(np.finfo(float).tiny)

    widening = estimate.errors.widening(lambda i: archived_variances(*drawn(i)), len(parameters))

    def evaluate(index: int) -> tuple[ObservationLaw, np.ndarray, dict[str, np.ndarray]]:
        law, Ri = drawn(index)
        latent = law.representation_error + Ri
        if estimate.errors.stretches:
            # An instrument error that the archive lacks must come out of the stretch as it went in.
            own = added / estimate.errors.inflation(parameters[index])
            factor = np.sqrt(widening(archived_variances(law, Ri)))
            widened = np.outer(factor, factor) * (latent - added) + own
            error = estimate.errors.covariance(widened, parameters[index])
            latent = latent - added + own
            law = law._replace(representation_error=error - Ri)
        terms = forecast_terms(law, Hf, Ri)
        return (
            law,
            latent,
            {
                "instrument_sd": np.sqrt(Ri.diagonal()),
                "Rf": terms.observation_error,
                "Rf_star": terms.effective_error,
                "representation_sd": np.sqrt(law.representation_error.diagonal().clip(0)),
                "HGp": law.corrected_operator,
                "bias_offset": centre_of(law, estimate) - Hf @ estimate.forecast_mean,
                "bias_slope": terms.bias_slope,
                "expected_innovation": terms.expected_innovation,
                "Pf": terms.forecast_covariance,
                "Pfb": terms.forecast_bias_covariance,
                "Pbb": terms.bias_covariance,
                "G2": terms.forecast_gain,
            },
        )

    sums, predictive = defaultdict[str, Accumulator](Accumulator), ObservationSum(estimate, network)
    with stage("Deriving the operators", len(parameters)) as advance:
        for law, latent, values in in_parallel(evaluate, range(len(parameters))):
            predictive.add(law, latent)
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


def as_datasets(
    estimate: Estimate,
    network: SiteNetwork,
    fixed: dict[str, np.ndarray],
    sums: Mapping[str, Accumulator],
    draws: int,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The operators, with intervals for the `sums`; and the draws of a few."""
    sites, Hf = network.sites, network.forecast_operator.toarray()
    fixed = fixed | {"Hf": Hf, "forecast_mean": estimate.forecast_mean}
    labels = {
        "site": sites.names,
        "site_": sites.names,
        **sites.points.coordinates("site"),
        **estimate.coarse.coordinates("coarse_cell"),
    }
    if estimate.cycles.names:
        fixed["bias_cycle"] = cycle_of(sums["HGp"].mean, estimate, network)
        fixed["term_mean"] = estimate.cycles.centre
        labels["term"] = estimate.cycles.labels
    variables = {
        name: variable(name, values, estimate.model_units) for name, values in fixed.items()
    }
    for name, total in sums.items():
        variables |= with_interval(name, total.interval(), estimate.model_units)

    dims, shape = ("chain", "draw", "site"), (CHAINS, -1, len(sites))
    traces = {name: (dims, sums[name].draws.reshape(shape)) for name in _TRACED}
    attrs: dict[str, object] = {"credible_interval": PROBABILITY, "draws": draws}
    if scale := estimate.errors.family.scale:
        attrs["scale"] = scale
    return xr.Dataset(variables, labels, attrs), xr.Dataset(traces, {"site": sites.names})


def check_sparse_memory(dates: int, coarse: int, sites: int) -> None:
    memory.require(
        sites * (25 * dates + 15 * coarse + 10_000) + 4 * coarse**2,
        f"A sparse fit of {sites} sites and {coarse} coarse cells on {dates} dates",
        "Cut the files to a smaller region or period, or list fewer sites.",
    )


def check_memory(fine: int, coarse: int, sites: int, *, by_modes: bool = False) -> None:
    """Refuse sizes whose dense matrices will not fit. A model `by_modes` has none for the truth."""
    rows = coarse + sites
    each = 20 if by_modes else 3 * rows + 700
    memory.require(
        (2 * workers() + 2) * (each * fine + 12 * rows**2) + 25 * rows**2,
        f"A fit of {fine} fine cells, {coarse} coarse cells and {sites} sites",
        "Cut the files to a smaller region, or list fewer sites.",
    )
