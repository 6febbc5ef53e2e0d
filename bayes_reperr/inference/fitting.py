"""From a checked archive to a finished fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from bayes_reperr.archive.cycles import check_cycles
from bayes_reperr.archive.network import SiteNetwork
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.pairing import Archive
from bayes_reperr.inference import posterior, verdict
from bayes_reperr.inference.diagnostics import worst
from bayes_reperr.inference.estimate import Estimate, Reducer
from bayes_reperr.inference.field_operators import field_operators
from bayes_reperr.inference.held_out import METHODS, cross_validate
from bayes_reperr.inference.operators import check_memory, site_operators
from bayes_reperr.inference.result import Fit
from bayes_reperr.inference.sampler import sample
from bayes_reperr.inference.scores import Scores
from bayes_reperr.inference.summary import Sizes, Summary, versions

OPERATOR_DRAWS = 400


@dataclass(frozen=True)
class Provenance:
    """What the summary records of how a fit was asked for."""

    model: str
    inputs: dict[str, Any]
    settings: dict[str, Any]
    notes: Notes


def fit_archive(
    archive: Archive,
    network: SiteNetwork,
    reducer: Reducer,
    cycles: Sequence[str],
    seed: int,
    provenance: Provenance,
) -> Fit:
    """Sample the posterior, derive the operators, and score the model on held-out dates."""
    counts = len(archive.fine), len(archive.coarse), len(network.sites)
    check_cycles(cycles, archive.dates)
    check_memory(*counts)
    estimate = Estimate.of(archive, reducer, cycles)
    samples = [sample(target, seed=seed) for target in estimate.model.targets]

    tree = posterior.to_tree(samples)
    parameters, kept = posterior.thin(tree, OPERATOR_DRAWS)
    at_sites, traces = site_operators(estimate, parameters, network, seed)
    fields = field_operators(estimate, parameters, seed)
    operators = xr.merge([at_sites, fields], combine_attrs="no_conflicts")
    tree["derived"] = traces.assign_coords(chain=tree["posterior"]["chain"], draw=kept)

    held_out = cross_validate(archive, network, reducer, estimate, samples, seed)
    scores = {method: Scores.of(held_out.sel(predictor=method)) for method in METHODS}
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
        cautions=[*estimate.model.remarks, *verdict.cautions(held_out)],
    )
    return Fit(operators, tree, held_out, summary, estimate)
