"""From a checked archive to a finished fit."""

from dataclasses import replace

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.matching.site_archive import SiteArchive
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.evaluation import checks
from bayes_reperr.inference.evaluation.drift import drift
from bayes_reperr.inference.evaluation.scores import METHODS, Scores
from bayes_reperr.inference.evaluation.shape_checks import (
    ShapeCheck,
    advice,
    advice_by_variable,
    likely_families,
    shape_checks,
)
from bayes_reperr.inference.families.registry import AUTO, FEATURES
from bayes_reperr.inference.families.variance import StateVariance
from bayes_reperr.inference.predictive.gaussian import GaussianPredictive
from bayes_reperr.inference.quantities import with_mixed_units
from bayes_reperr.inference.record import FitRecord, Provenance
from bayes_reperr.inference.sampling.draws import for_storage
from bayes_reperr.inference.sparse_covariance import is_sparse
from bayes_reperr.inference.summary import Sizes, Summary, versions
from bayes_reperr.inference.temporal.breaks import breaks
from bayes_reperr.inference.temporal.model import TemporalModel
from bayes_reperr.models.limits import check_memory, check_sparse_memory
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations import family_choice, importance
from bayes_reperr.models.stations.approximations import approximations
from bayes_reperr.models.stations.checks import (
    failures,
    of_breaks,
    of_drift,
    of_screening,
    of_split,
    of_tails,
)
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.held_out import cross_validate
from bayes_reperr.models.stations.inference import Inferred, infer
from bayes_reperr.models.stations.predictive import predictive_of
from bayes_reperr.models.stations.problem import problem_of
from bayes_reperr.progress import stage


def fit_archive(
    spec: ModelSpec, archive: Archive, network: SiteNetwork, provenance: Provenance
) -> FitRecord:
    """Sample the posterior, derive the operators, and score the model on held-out dates."""
    seed = provenance.seed
    if AUTO in spec.families:
        if archive.fine.layers:
            spec, finding = family_choice.choose_by_variable(spec, archive, network, seed)
        else:
            choice = family_choice.choose(spec, archive, network, seed)
            spec = choice.spec
            finding = choice.finding
        settings = provenance.settings | {"family": spec.family, "variance": list(spec.variance)}
        provenance = replace(provenance, settings=settings, choice=finding)
    problem = problem_of(spec, archive, network, seed, provenance.notes)
    problem = problem.screened(spec, provenance.notes)
    counts = len(problem.archive.fine), len(archive.coarse), len(network.sites)
    if problem.sparse:
        check_sparse_memory(len(archive.dates), *counts[1:])
    else:
        check_memory(*counts, by_modes=spec.entry.modes)

    inferred = infer(problem, spec.cycles, seed)
    estimate = inferred.estimate
    samples = inferred.samples
    of_model = samples[: len(estimate.model.targets)]
    held_out, states = cross_validate(problem, estimate, of_model, seed)
    if states:
        inferred.posterior["states"] = states.assign_coords(
            estimate.coarse.coordinates("coarse_cell")
        )
    provenance = replace(
        provenance,
        approximations=approximations(problem, estimate, samples),
        static=importance.of_static(problem.archive, network, inferred.operators),
    )
    if archive.static and spec.entry.field:
        why = f"not needed, since the {spec.name} model has the mean of every fine cell"
        provenance.notes.add(len(archive.static), "static predictors", why)
    fit = finished(inferred, problem.at_sites, held_out, provenance)

    likely = likely_families(fit.summary.checks, problem.at_sites.observed)
    if likely and not (provenance.choice or spec.function or archive.fine.layers):
        fit.summary.cautions.extend(
            family_choice.choose(
                spec, problem.archive if problem.screening else archive, network, seed, likely
            ).advice
        )
    return fit


def finished(
    inferred: Inferred, archive: SiteArchive, held_out: xr.Dataset, provenance: Provenance
) -> FitRecord:
    """Add the temporal model, check the residuals, and write the summary."""
    estimate = inferred.estimate
    tree = inferred.posterior
    operators = inferred.operators
    errors = inferred.errors
    seed = provenance.seed
    network, observed, forecast, dates = archive
    jumps = []
    if errors:
        with stage("Following the errors through time", 1) as advance, threadpool_limits(1):
            temporal = TemporalModel.of(errors, estimate.added_latent_noise(network), seed)
            estimate = replace(estimate, in_time=temporal)
            seasonal_mean = temporal.seasons(dates, errors.anomalies)[1]
            drifting = errors.errors + errors.drift - seasonal_mean
            jumps = breaks(drifting, errors.present, errors.tiles)
            advance(1)

    observations = predictive_of(estimate, operators, tree)
    residuals = observations.normal_scores(observed, forecast, dates)
    trends = drift(residuals, estimate.model.effective_dates)
    shapes = {}
    if isinstance(observations, GaussianPredictive):
        shapes = _shape_checks(archive, estimate, observations, residuals)
    scores = {method: Scores.of(held_out.sel(predictor=method)) for method in METHODS}
    counts = len(estimate.fine), len(estimate.coarse), len(network.sites)
    summary = Summary(
        model=provenance.model,
        description=estimate.model.description,
        units=estimate.units,
        period=str(dates),
        sizes=Sizes(len(dates), estimate.model.effective_dates, *counts),
        inputs=provenance.inputs,
        settings=provenance.settings,
        seed=seed,
        versions=versions(),
        dropped=list(provenance.notes),
        diagnostics=inferred.diagnostics,
        held_out=scores,
        failures=failures(inferred, operators, scores["fit"]),
        cautions=[
            *provenance.notes.cautions,
            *estimate.model.remarks,
            *of_split(estimate.kind, operators, network.sites.instrument_sd),
            *(advice_by_variable(shapes) if estimate.fine.layers else advice(shapes, observed)),
            *of_tails(tree),
            *of_screening(held_out),
            *of_breaks(jumps, network.sites.names, dates),
            *of_drift(trends, followed=errors is not None),
            *checks.cautions(held_out),
        ],
        drift=trends,
        family=estimate.errors.family.name,
        gaussian=isinstance(observations, GaussianPredictive),
        sparse=is_sparse(operators),
        checks=shapes,
        derived=inferred.derived,
        approximations=list(provenance.approximations),
        forward={
            str(name): Scores.of_totals(held_out["forward"].sel(forward_predictor=name))
            for name in held_out["forward_predictor"].values
        },
        breaks={network.sites.names[jump.site]: str(dates.labels[jump.date]) for jump in jumps},
        choice=provenance.choice,
        predictors=importance.of_varying(operators, estimate.coarse, network) | provenance.static,
    )
    return FitRecord(with_mixed_units(operators), for_storage(tree), held_out, summary, estimate)


def _shape_checks(
    archive: SiteArchive,
    estimate: Estimate,
    observations: GaussianPredictive,
    residuals: np.ndarray,
) -> dict[str, ShapeCheck]:
    if not np.isfinite(observations.sd).all():
        return {}
    forecast = archive.forecast - observations.seasons(archive.dates)
    Hf = archive.network.forecast_operator

    def features(sites: np.ndarray) -> np.ndarray:
        return StateVariance.over(FEATURES, forecast, estimate.coarse, Hf[sites]).features(forecast)

    def correlation(sites: np.ndarray) -> np.ndarray:
        return observations.among(sites) / observations.sd[sites] / observations.sd[sites, None]

    return shape_checks(residuals, correlation, features)
