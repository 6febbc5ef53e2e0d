"""Add dates, sites and late observations to a fit.

A fit at the sites keeps its whole archive, and so is inferred again from all of it. A fit to a fine
field keeps only sums of products, to which those of the new dates are added.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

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
from bayes_reperr.inference.record import FitRecord, Provenance
from bayes_reperr.inference.sampling.reweighting import resample
from bayes_reperr.inference.sampling.sampler import Samples, sample
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.inference.sampling.tree import to_tree
from bayes_reperr.models.stations import held_out
from bayes_reperr.models.stations.approximations import approximations
from bayes_reperr.models.stations.fitted import StationFit
from bayes_reperr.models.stations.fitting import finished
from bayes_reperr.models.stations.grid import GridModel
from bayes_reperr.models.stations.held_out import Predictor
from bayes_reperr.models.stations.importance import STATIC
from bayes_reperr.models.stations.inference import (
    Inferred,
    infer,
    with_enough_draws,
    with_operators,
)
from bayes_reperr.models.stations.predictive import predictive_of
from bayes_reperr.models.stations.problem import problem_of, without_cycles
from bayes_reperr.models.stations.protocol import RegressionModel
from bayes_reperr.models.stations.screening import screened_observations, usable_forecast
from bayes_reperr.models.stations.sites.model import SitesModel
from bayes_reperr.progress import stage

_FAR = 10
"""How far a new site may lie from the forecast, in deviations of the archive's observations."""


_FROM_SUMS = "an update of a fine field keeps the first fit's scales, cycles, drift and spectrum"
_REWEIGHTED = "an update reweights the earlier draws while enough of them remain"


def updated(
    fit: StationFit, new: Archive, network: SiteNetwork, provenance: Provenance
) -> FitRecord:
    """Update a fit with `new`, whose values take the place of any that the fit has on their dates.

    Any new sites of `network` come after the fit's own.
    """
    seed = provenance.seed
    notes = provenance.notes
    family = fit.estimate.errors.family
    new = replace(new, forecast=usable_forecast(fit, new.forecast, new.dates, notes)[0])
    observed = _screened(fit, new, network, notes)
    series = new.truth if new.kind == "field" else observed
    new = replace(new, series=family.at_points(new.fine.points).checked(series, new.role, notes))
    with stage("Scoring the new dates", 1) as advance, threadpool_limits(1):
        scores = _with_scores(fit, SiteArchive(network, observed, new.forecast, new.dates))
        advance(1)

    if new.kind == "field":
        whole = SiteArchive.of(scores, network)
        inferred = _from_sums(fit, new, whole, seed)
        departures = [*fit.summary.approximations, _FROM_SUMS]
    else:
        spec = fit.spec
        problem = problem_of(spec, _whole_archive(fit, new, scores), network, seed, notes)
        problem = problem.screened(spec, notes)
        whole = problem.at_sites
        scores = held_out.with_screened(scores, problem)
        scores["observed"] = scores["observed"].copy(data=whole.observed)
        inferred = infer(problem, spec.cycles, seed, partial(_samples, fit, seed=seed))
        departures = approximations(problem, inferred.estimate, inferred.samples)
    if not inferred.samples[0].iterations:
        departures.append(_REWEIGHTED)
    static = {
        name: shares for name, shares in fit.summary.predictors.items() if name.endswith(STATIC)
    }
    provenance = replace(
        provenance,
        approximations=list(dict.fromkeys(departures)),
        choice=fit.summary.choice,
        static=static,
    )
    return finished(inferred, whole, scores, provenance)


def _screened(fit: StationFit, new: Archive, network: SiteNetwork, notes: Notes) -> np.ndarray:
    """Screen the values at the sites against what the fit expects, and warn of what is odd."""
    observed = new.seen_by(network.truth_operator)
    old_sites = fit.operators.sizes["site"]
    odd = Notes()
    fate = "and used unless they are screened out"
    observed[:, :old_sites] = screened_observations(
        fit, observed[:, :old_sites], new.forecast, new.dates, odd, fate=fate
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
    """The held-out dates with the `added` observations. Scores on the fit's own dates stay."""
    names = added.network.sites.names
    joined = fit.held_out.drop_vars("screened", errors="ignore").reset_coords(drop=True)
    joined = joined.assign(observed=joined["observed"].copy(data=fit.observed)).reindex(site=names)
    is_new = ~np.isin(added.dates.values, fit.dates.values)
    if is_new.any():
        predicted = _predicted(fit, added.on(is_new)).reset_coords(drop=True).reindex(site=names)
        joined = xr.concat([joined, predicted], "time", data_vars="all").sortby("time")
    rows = np.searchsorted(joined["time"].values, added.dates.values)
    observed = joined["observed"].values.copy()
    observed[rows] = np.where(np.isnan(added.observed), observed[rows], added.observed)
    joined["observed"] = joined["observed"].copy(data=observed)
    interpolated = SiteArchive.of(joined, added.network).interpolated
    joined["interpolated"] = joined["interpolated"].copy(data=interpolated)
    return held_out.with_layers(joined, added.network.sites)


def _predicted(fit: StationFit, added: SiteArchive) -> xr.Dataset:
    """The scores at the fit's own sites, on dates that it has not seen."""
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
    return predicted


def _whole_archive(fit: StationFit, new: Archive, scores: xr.Dataset) -> Archive:
    """The fit's own archive, with all that is `new`."""
    model = fit.estimate.model
    assert isinstance(model, SitesModel)
    covariates = np.full((len(new.fine), model.covariates.shape[1]), np.nan)
    if new.covariates is not None and new.covariates.shape == covariates.shape:
        covariates[:] = new.covariates
    covariates[model.order] = model.covariates
    return replace(
        new,
        series=scores["observed"].values,
        forecast=scores["forecast"].values,
        dates=Dates(scores["time"].values),
        covariates=covariates,
    )


def _from_sums(fit: StationFit, new: Archive, whole: SiteArchive, seed: int) -> Inferred:
    estimate = fit.estimate
    model = estimate.model
    assert isinstance(model, GridModel)
    earlier = fit.summary.sizes.dates
    latent = estimate.errors.family.applied_to(new)
    latent = without_cycles(latent, estimate.cycles, estimate.truth_cycle, estimate.forecast_cycle)
    total = earlier * estimate.forecast_mean + latent.forecast.sum(axis=0)
    estimate = replace(
        estimate,
        model=model.extended(latent, earlier),
        forecast_mean=total / (earlier + len(new.dates)),
    )

    def from_samples(samples: list[Samples]) -> Inferred:
        return with_operators(estimate, samples, to_tree(samples), whole, seed, sparse=False)

    return with_enough_draws(from_samples, _samples(fit, estimate.model.targets, seed), seed)


def _samples(fit: StationFit, targets: Sequence[Target], seed: int) -> list[Samples]:
    """Reweight the fit's draws where they are of the same parameters, and else sample afresh."""
    model = fit.estimate.model
    assert isinstance(model, RegressionModel)
    seed += len(fit.dates)
    is_alike = len(targets) == len(model.blocks) and all(
        not target.latent
        and all(target.coords[dim] == labels for dim, labels in block.target.coords.items())
        for target, block in zip(targets, model.blocks, strict=True)
    )
    if not is_alike:
        return [sample(target, seed=seed) for target in targets]
    draws = {str(name): x.values for name, x in fit.posterior.children["posterior"].dataset.items()}
    return [
        resample(target, block.data, draws, fit.summary.diagnostics, seed)
        for target, block in zip(targets, model.blocks, strict=True)
    ]
