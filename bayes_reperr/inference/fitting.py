"""From a checked archive to a finished fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_reperr.archive.cycles import check_cycles
from bayes_reperr.archive.notes import Notes
from bayes_reperr.inference import posterior, verdict
from bayes_reperr.inference.diagnostics import worst
from bayes_reperr.inference.drift import drift
from bayes_reperr.inference.estimate import Estimate, Plan
from bayes_reperr.inference.field_operators import field_operators
from bayes_reperr.inference.held_out import METHODS, cross_validate
from bayes_reperr.inference.operators import check_memory, site_operators
from bayes_reperr.inference.predictor import Predictor
from bayes_reperr.inference.result import Fit
from bayes_reperr.inference.sampler import sample
from bayes_reperr.inference.scores import Scores
from bayes_reperr.inference.summary import Sizes, Summary, versions
from bayes_reperr.progress import stage


@dataclass(frozen=True)
class Provenance:
    """What the summary records of how a fit was asked for."""

    model: str
    inputs: dict[str, Any]
    settings: dict[str, Any]
    notes: Notes


def fit_archive(
    plan: Plan,
    cycles: Sequence[str],
    seed: int,
    provenance: Provenance,
) -> Fit:
    """Sample the posterior, derive the operators, and score the model on held-out dates."""
    archive, network, reducer = plan
    counts = len(archive.fine), len(archive.coarse), len(network.sites)
    check_cycles(cycles, archive.dates)
    check_memory(*counts)
    with stage("Reducing the archive", 1) as advance, threadpool_limits(1):
        estimate = Estimate.of(archive, reducer, cycles)
        advance(1)
    samples = [sample(target, seed=seed) for target in estimate.model.targets]

    tree = posterior.to_tree(samples)
    parameters, kept = posterior.thin(tree, _draw_count(counts[1] + counts[2]))
    at_sites, traces = site_operators(estimate, parameters, network, seed)
    fields = field_operators(estimate, parameters, seed)
    operators = xr.merge([at_sites, fields], combine_attrs="no_conflicts")
    tree["derived"] = traces.assign_coords(chain=tree["posterior"]["chain"], draw=kept)

    held_out = cross_validate(archive, network, reducer, estimate, samples, seed)
    scores = {method: Scores.of(held_out.sel(predictor=method)) for method in METHODS}
    predictor = Predictor.from_operators(operators, estimate.cycles)
    errors = archive.truth @ network.truth_operator.T - predictor.mean(
        archive.forecast, archive.dates
    )
    sd = np.sqrt(predictor.covariance.diagonal().clip(np.finfo(float).tiny))
    trends = drift(errors / sd, estimate.model.effective_dates)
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
        failures=verdict.failures(diagnostics, operators, scores["fit"]),
        cautions=[
            *estimate.model.remarks,
            *verdict.of_split(archive.kind, operators, network.sites.instrument_sd),
            *verdict.of_drift(trends),
            *verdict.cautions(held_out),
        ],
        drift=trends,
    )
    return Fit(operators, tree, held_out, summary, estimate)


def _draw_count(size: int) -> int:
    """Each draw costs the cube of the number of sites and coarse cells."""
    return 400 if size <= 400 else 100 if size <= 1000 else 40
