"""From a checked archive to a finished fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_reperr.archive.notes import Notes
from bayes_reperr.inference.estimate import Estimate, Problem
from bayes_reperr.inference.evaluation.drift import drift
from bayes_reperr.inference.evaluation.held_out import METHODS, cross_validate
from bayes_reperr.inference.evaluation.scores import Scores
from bayes_reperr.inference.evaluation.shape_checks import ShapeCheck, advice, shape_checks
from bayes_reperr.inference.families.gross import Gross
from bayes_reperr.inference.families.variance import StateVariance
from bayes_reperr.inference.observation import of_fit
from bayes_reperr.inference.observation.gaussian import GaussianObservations
from bayes_reperr.inference.operators.at_sites import (
    check_memory,
    check_sparse_memory,
    site_operators,
)
from bayes_reperr.inference.operators.fields import field_operators
from bayes_reperr.inference.operators.sparse_factors import sparse_operators
from bayes_reperr.inference.results import checks, posterior
from bayes_reperr.inference.results.fit import Fit
from bayes_reperr.inference.results.summary import Sizes, Summary, versions
from bayes_reperr.inference.sampling.diagnostics import worst
from bayes_reperr.inference.sampling.sampler import sample
from bayes_reperr.inference.spec import FEATURES
from bayes_reperr.progress import stage


@dataclass(frozen=True)
class Provenance:
    """What the summary records of how a fit was asked for."""

    model: str
    inputs: dict[str, Any]
    settings: dict[str, Any]
    notes: Notes


def fit_archive(
    problem: Problem,
    cycles: Sequence[str],
    seed: int,
    provenance: Provenance,
) -> Fit:
    """Sample the posterior, derive the operators, and score the model on held-out dates."""
    archive, network = problem.archive, problem.network
    counts = len(archive.fine), len(archive.coarse), len(network.sites)
    if problem.sparse:
        check_sparse_memory(len(archive.dates), *counts[1:])
    else:
        check_memory(*counts, by_modes=provenance.model == "spectral")
    with stage("Reducing the archive", 1) as advance, threadpool_limits(1):
        estimate = problem.estimate(cycles)
        advance(1)
    of_model = [sample(target, seed=seed) for target in estimate.model.targets]
    samples = of_model + ([sample(estimate.adapted.target, seed=seed)] if estimate.adapted else [])

    tree = posterior.to_tree(samples)
    operators = _derive(estimate, problem, tree, seed)
    held_out, states = cross_validate(problem, estimate, of_model, seed)
    if states:
        tree["states"] = states.assign_coords(estimate.coarse.coordinates("coarse_cell"))
    scores = {method: Scores.of(held_out.sel(predictor=method)) for method in METHODS}

    observations = of_fit.from_stored(estimate, operators, tree)
    residuals = observations.normal_scores(problem.observed, archive.forecast, archive.dates)
    trends = drift(residuals, estimate.model.effective_dates)
    shapes = (
        _shape_checks(problem, estimate, observations, residuals)
        if isinstance(observations, GaussianObservations)
        else {}
    )
    diagnostics = worst([part.diagnostics for part in samples])
    summary = Summary(
        model=provenance.model,
        description=estimate.model.description,
        units=archive.units,
        period=str(archive.dates),
        sizes=Sizes(len(archive.dates), estimate.model.effective_dates, *counts),
        inputs=provenance.inputs,
        settings=provenance.settings,
        seed=seed,
        versions=versions(),
        dropped=list(provenance.notes),
        diagnostics=diagnostics,
        held_out=scores,
        failures=checks.failures(diagnostics, operators, scores["fit"]),
        cautions=[
            *provenance.notes.cautions,
            *estimate.model.remarks,
            *checks.of_split(archive.kind, operators, network.sites.instrument_sd),
            *(advice(shapes, problem.observed) if shapes else ()),
            *checks.of_tails(tree, estimate.errors.family.name),
            *checks.of_drift(trends),
            *checks.cautions(held_out),
        ],
        drift=trends,
        family=estimate.errors.family.name,
        gaussian=isinstance(observations, GaussianObservations),
        sparse=problem.sparse,
        checks=shapes,
    )
    return Fit(operators, tree, held_out, summary, estimate)


def _derive(estimate: Estimate, problem: Problem, tree: xr.DataTree, seed: int) -> xr.Dataset:
    """The operators. Whatever else follows from the draws is added to their tree."""
    archive, network = problem.archive, problem.network
    parameters, kept = posterior.thin(tree, _draw_count(len(archive.coarse) + len(network.sites)))
    derive = sparse_operators if problem.sparse else site_operators
    at_sites, traces = derive(estimate, parameters, network, seed)
    tree["derived"] = traces.assign_coords(chain=tree["posterior"]["chain"], draw=kept)
    if mixture := of_fit.mixture_of(estimate, parameters):
        tree["mixture"] = of_fit.mixture_to_dataset(mixture)
    if estimate.adapted and isinstance(estimate.errors.family, Gross):
        labels = {"time": archive.dates.values, "site": network.sites.names}
        probability = {"gross_probability": (tuple(labels), estimate.adapted.hidden_share)}
        tree["reports"] = xr.Dataset(probability, labels)
    at_sites = at_sites.assign(of_fit.mixture_operators(mixture, network, archive.units, seed))
    fields = xr.Dataset() if problem.sparse else field_operators(estimate, parameters, seed)
    return xr.merge([at_sites, fields], combine_attrs="no_conflicts")


def _shape_checks(
    problem: Problem, estimate: Estimate, observations: GaussianObservations, residuals: np.ndarray
) -> dict[str, ShapeCheck]:
    archive, Hf = problem.archive, problem.network.forecast_operator
    if not np.isfinite(observations.sd).all():
        return {}
    forecast = archive.forecast - estimate.cycles.terms(archive.dates) @ estimate.forecast_cycle

    def features(sites: np.ndarray) -> np.ndarray:
        return StateVariance.over(FEATURES, forecast, archive.coarse, Hf[sites]).features(forecast)

    def correlation(sites: np.ndarray) -> np.ndarray:
        return observations.among(sites) / observations.sd[sites] / observations.sd[sites, None]

    return shape_checks(residuals, correlation, features)


def _draw_count(size: int) -> int:
    """Each draw costs the cube of the number of sites and coarse cells."""
    return 400 if size <= 400 else 100 if size <= 1000 else 40
