"""Add dates and sites to a fit, from the sums that it keeps of its archive."""

from dataclasses import replace

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.codes import without_codes
from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.matching.site_archive import SiteArchive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.evaluation.folds import FOLDS
from bayes_reperr.inference.evaluation.scores import AIDED, POINT_MASS
from bayes_reperr.inference.predictive.family import FamilyPredictive
from bayes_reperr.inference.record import FitRecord, Provenance
from bayes_reperr.inference.sampling.draws import thin
from bayes_reperr.inference.sampling.reweighting import resample
from bayes_reperr.inference.sampling.sampler import Samples
from bayes_reperr.inference.sampling.tree import to_tree
from bayes_reperr.inference.temporal.modes import tiles_of
from bayes_reperr.models.stations import held_out
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.fitted import StationFit
from bayes_reperr.models.stations.fitting import finished
from bayes_reperr.models.stations.held_out import Predictor
from bayes_reperr.models.stations.importance import STATIC
from bayes_reperr.models.stations.inference import with_operators
from bayes_reperr.models.stations.predictive import predictive_of
from bayes_reperr.models.stations.problem import without_cycles
from bayes_reperr.models.stations.protocol import Addition, RegressionModel
from bayes_reperr.models.stations.screening import screened_observations, usable_forecast
from bayes_reperr.progress import stage

_SWEEPS = 12
_FAR = 10
"""How far a new site may lie from the forecast, in deviations of the archive's observations."""
_UPDATED = (
    "an update keeps the first fit's scales, patterns, cycles and family, holds the values that "
    "gaps hid at their estimates, and reweights the earlier draws while enough of them remain"
)


def updated(
    fit: StationFit, new: Archive, network: SiteNetwork, provenance: Provenance
) -> FitRecord:
    """Update a fit with `new`, which has none of its dates.

    Any new sites of `network` come after the fit's own.
    """
    estimate = fit.estimate
    old = fit.archive
    seed = provenance.seed
    notes = provenance.notes
    family = estimate.errors.family
    new = replace(new, forecast=usable_forecast(fit, new.forecast, new.dates, notes)[0])
    observed = _screened(fit, new, network, notes)
    series = new.truth if new.kind == "field" else observed
    new = replace(new, series=family.at_points(new.fine.points).checked(series, new.role, notes))
    added = SiteArchive(network, observed, new.forecast, new.dates)

    with stage("Adding the new dates", 1) as advance, threadpool_limits(1):
        scores = _with_scores(fit, added)
        estimate = _extended(fit, new, network, seed)
        advance(1)
    samples = _samples(fit, estimate, seed + len(old.dates))
    tree = _with_family(to_tree(samples), fit)
    whole = SiteArchive.of(scores, network)
    inferred = with_operators(estimate, samples, tree, whole, seed, sparse=fit.summary.sparse)
    approximations = list(dict.fromkeys([*fit.summary.approximations, _UPDATED]))
    static = {
        name: shares for name, shares in fit.summary.predictors.items() if name.endswith(STATIC)
    }
    provenance = replace(
        provenance, approximations=approximations, choice=fit.summary.choice, static=static
    )
    return finished(inferred, whole, scores, provenance)


def _screened(fit: StationFit, new: Archive, network: SiteNetwork, notes: Notes) -> np.ndarray:
    """Screen the values at the sites against what the fit expects, and warn of what is odd."""
    observed = new.seen_by(network.truth_operator)
    old_sites = fit.operators.sizes["site"]
    odd = Notes()
    observed[:, :old_sites] = screened_observations(
        fit, observed[:, :old_sites], new.forecast, new.dates, odd
    )
    departures = np.abs(observed - new.forecast @ network.forecast_operator.T)[:, old_sites:]
    far = departures > _FAR * np.nanstd(fit.held_out["observed"].values)
    observed[:, old_sites:] = without_codes(observed[:, old_sites:], far, odd)
    present = np.isfinite(observed[:, old_sites:])
    names = network.sites.names[old_sites:][2 * (far & present).sum(axis=0) > present.sum(axis=0)]
    if len(names):
        raise InputError(
            f"The new sites {listing(names)} lie far from the forecast. Give them in the fit's "
            f"units ({fit.summary.units or 'as it had them'}), or fit the whole archive again."
        )
    odd.warn()
    notes.extend(odd)
    return observed


def _with_scores(fit: StationFit, added: SiteArchive) -> xr.Dataset:
    """The fit has not seen the new dates, so they join the held-out ones."""
    estimate = fit.estimate
    old = fit.archive
    sparse = fit.summary.sparse
    temporal = fit.temporal
    assert temporal
    temporal = replace(temporal, noise=0 * temporal.noise)
    observations = predictive_of(estimate, fit.operators, fit.posterior)
    baseline = held_out.practice_on(
        old, sparse, estimate.errors.family if POINT_MASS in fit.held_out.attrs else None
    )
    methods = {
        "fit": Predictor(observations, temporal),
        "practice": Predictor(baseline),
        AIDED: Predictor(observations, temporal, aided=True),
    }
    test = added._replace(network=old.network, observed=added.observed[:, : len(temporal.noise)])
    predicted = held_out.predictions(methods, test, FOLDS, forward=True, single=sparse)
    predicted["forward"] = predicted["forward"].where(
        xr.Variable("time", added.dates.days > old.dates.days[-1])
    )

    names = added.network.sites.names
    before, predicted = (
        part.reset_coords(drop=True).reindex(site=names) for part in (fit.held_out, predicted)
    )
    predicted["observed"].values = added.observed
    joined = xr.concat([before, predicted], "time", data_vars="all").sortby("time")
    joined["interpolated"].values = SiteArchive.of(joined, added.network).interpolated
    return held_out.with_layers(joined, added.network.sites)


def _extended(fit: StationFit, new: Archive, network: SiteNetwork, seed: int) -> Estimate:
    estimate = fit.estimate
    earlier = fit.summary.sizes.dates
    model = estimate.model
    errors = estimate.errors
    assert isinstance(model, RegressionModel)
    latent = errors.family.applied_to(new)
    if errors.stretches or errors.family.hides:
        latent = replace(
            latent, series=_latent_values(fit, new.truth, new.forecast, new.dates, seed)
        )
    # A new site takes the forecast's cycles.
    of_new = estimate.forecast_cycle @ network.forecast_operator.T
    count = len(new.fine) - len(estimate.fine)
    cycle = np.c_[estimate.truth_cycle, of_new[:, len(network.sites) - count :]]
    latent = without_cycles(latent, estimate.cycles, cycle, estimate.forecast_cycle)

    parameters = thin(fit.posterior, _SWEEPS)[0]
    total = earlier * estimate.forecast_mean + latent.forecast.sum(axis=0)
    return replace(
        estimate,
        model=model.extended(Addition(latent, network, earlier, parameters, seed)),
        fine=new.fine,
        noise_sd=new.noise_sd,
        forecast_mean=total / (earlier + len(new.dates)),
        truth_cycle=cycle,
    )


def _samples(fit: StationFit, extended: Estimate, seed: int) -> list[Samples]:
    before = fit.estimate.model
    assert isinstance(before, RegressionModel)
    draws = {str(name): x.values for name, x in fit.posterior.children["posterior"].dataset.items()}
    return [
        resample(target, block.data, draws, fit.summary.diagnostics, seed)
        for target, block in zip(extended.model.targets, before.blocks, strict=True)
    ]


def _latent_values(
    fit: StationFit, observed: np.ndarray, forecast: np.ndarray, dates: Dates, seed: int
) -> np.ndarray:
    observations = predictive_of(fit.estimate, fit.operators, fit.posterior)
    assert isinstance(observations, FamilyPredictive)
    tiles = tiles_of(fit.estimate.fine.points)
    rng = np.random.default_rng([seed, 13])
    mean = observations.latent.mean(
        observations.errors.family.of_forecast.transform(forecast), dates
    )
    return mean + observations.latent_errors(observed, forecast, dates, tiles, rng)


def _with_family(tree: xr.DataTree, fit: StationFit) -> xr.DataTree:
    """What the first fit found of its family stays as it was."""
    family = fit.estimate.errors.family
    names = [*family.parameters, *(f"{part.prefix}variance_slope" for part in family.parts)]
    old = fit.posterior.children["posterior"].dataset
    kept = {name: old[name] for name in names if name in old}
    tree["posterior"] = tree.children["posterior"].to_dataset().assign(kept)
    for group in fit.posterior.children.keys() & {"reports", "states"}:
        tree[group] = fit.posterior.children[group].to_dataset()
    return tree
