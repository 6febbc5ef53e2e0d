"""From a checked archive to a finished fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayes_reperr.archive.notes import Notes
from bayes_reperr.inference.estimate import Estimate, Problem
from bayes_reperr.inference.evaluation.drift import drift
from bayes_reperr.inference.evaluation.held_out import METHODS, cross_validate
from bayes_reperr.inference.evaluation.scores import Scores
from bayes_reperr.inference.evaluation.shape_checks import ShapeCheck, advice, shape_checks
from bayes_reperr.inference.families.variance import StateVariance
from bayes_reperr.inference.inferred import infer
from bayes_reperr.inference.observation import of_fit
from bayes_reperr.inference.observation.gaussian import GaussianObservations
from bayes_reperr.inference.operators.at_sites import check_memory, check_sparse_memory
from bayes_reperr.inference.operators.fields import field_operators
from bayes_reperr.inference.results import checks
from bayes_reperr.inference.results.approximations import approximations
from bayes_reperr.inference.results.fit import Fit
from bayes_reperr.inference.results.posterior import thin
from bayes_reperr.inference.results.summary import Sizes, Summary, versions
from bayes_reperr.inference.spec import FEATURES, ModelSpec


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
        check_memory(*counts, by_modes=ModelSpec(provenance.model).entry.modes)
    estimate, samples, tree, operators = inferred = infer(problem, cycles, seed)
    if not problem.sparse:
        fields = field_operators(estimate, thin(tree, operators.attrs["draws"])[0], seed)
        operators = xr.merge([operators, fields], combine_attrs="no_conflicts")
    of_model = samples[: len(estimate.model.targets)]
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
        diagnostics=inferred.diagnostics,
        held_out=scores,
        failures=checks.failures(inferred._replace(operators=operators), scores["fit"]),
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
        derived=inferred.derived,
        approximations=approximations(problem, estimate, samples),
    )
    return Fit(operators, tree, held_out, summary, estimate)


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
