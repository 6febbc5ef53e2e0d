"""From a problem to its posterior, and to the operators that follow from that."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_reperr.archive.matching.site_archive import SiteArchive
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.families.gross import Gross
from bayes_reperr.inference.sampling.diagnostics import Diagnostics, diagnose, worst
from bayes_reperr.inference.sampling.draws import draw_count, thin
from bayes_reperr.inference.sampling.records import evenly
from bayes_reperr.inference.sampling.sampler import Samples, sample
from bayes_reperr.inference.sampling.target import Parameters
from bayes_reperr.inference.sampling.tree import to_tree
from bayes_reperr.inference.temporal.archived import Archived
from bayes_reperr.inference.temporal.persistence import Persistence
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.operators.at_sites import site_operators
from bayes_reperr.models.stations.operators.average import Average
from bayes_reperr.models.stations.operators.sparse_factors import averaged, sparse_operators
from bayes_reperr.models.stations.predictive import (
    mixture_of,
    mixture_operators,
    mixture_to_dataset,
)
from bayes_reperr.models.stations.problem import Problem
from bayes_reperr.models.stations.protocol import RegressionModel
from bayes_reperr.models.stations.sites.series import MOST_WATCHED
from bayes_reperr.models.stations.temporal import archived
from bayes_reperr.progress import stage


class Inferred(NamedTuple):
    estimate: Estimate
    samples: list[Samples]
    """Of the model's targets, and then of the family's."""
    posterior: xr.DataTree
    operators: xr.Dataset
    """The operators at the sites."""
    errors: Archived | None
    """The archive's errors, where they are modelled in time."""

    @property
    def diagnostics(self) -> Diagnostics:
        return worst([part.diagnostics for part in self.samples])

    @property
    def derived(self) -> Diagnostics:
        """The convergence diagnostics of R_f and the bias, at a spread of the sites."""
        traces = self.posterior.children["derived"].dataset
        sites = evenly(MOST_WATCHED, traces.sizes["site"])
        return diagnose({str(name): x.values[..., sites] for name, x in traces.items()}, 0)


def infer(problem: Problem, cycles: Sequence[str] = (), seed: int = 0) -> Inferred:
    with stage("Reducing the archive", 1) as advance, threadpool_limits(1):
        estimate = problem.estimate(cycles)
        advance(1)
    targets = [*estimate.model.targets, *(estimate.adapted.targets if estimate.adapted else ())]
    samples = [sample(target, seed=seed) for target in targets]
    tree = to_tree(samples)
    family = estimate.errors.family
    if family.each(lambda member: isinstance(member, Gross)).any():
        if isinstance(family, Gross):
            family = replace(family, gross_share=tree["posterior/gross_share"].mean().item())
        estimate = replace(estimate, errors=replace(estimate.errors, family=family))
        tree["reports"] = _gross_probability(problem, estimate, samples[0])
    return with_operators(estimate, samples, tree, problem.at_sites, seed, sparse=problem.sparse)


def with_operators(
    estimate: Estimate,
    samples: list[Samples],
    tree: xr.DataTree,
    archive: SiteArchive,
    seed: int,
    *,
    sparse: bool,
) -> Inferred:
    """Infer any persistence of the errors, and push the draws through the closed forms."""
    network = archive.network
    average = None
    errors = None
    count = draw_count(len(estimate.coarse) + len(network.sites))
    parameters, kept = thin(tree, count)
    if isinstance(estimate.model, RegressionModel):
        with stage("Inferring how the errors persist", 1) as advance, threadpool_limits(1):
            average = average_of(estimate, parameters, network, seed, sparse=sparse)
            estimate, average, errors = with_persistence(estimate, average, archive, seed)
            advance(1)
    if sparse and average:
        operators, traces = sparse_operators(estimate, parameters, network, seed, average)
    else:
        operators, traces = site_operators(estimate, parameters, network, seed, average)
    tree["derived"] = traces.assign_coords(chain=tree["posterior"]["chain"], draw=kept)
    if mixture := mixture_of(estimate, parameters):
        tree["mixture"] = mixture_to_dataset(mixture)
    operators = operators.assign(mixture_operators(mixture, network, estimate.units, seed))
    return Inferred(estimate, samples, tree, operators, errors)


def with_persistence(
    estimate: Estimate, average: Average, archive: SiteArchive, seed: int
) -> tuple[Estimate, Average, Archived]:
    model = estimate.model
    assert isinstance(model, RegressionModel)
    errors = archived(estimate, average.predictive, archive, seed)
    of_Rf = errors._replace(tiles=average.tiles)
    persistence = Persistence.of(of_Rf, model.effective_dates, model.mean_variance, seed)
    return (
        replace(estimate, persistence=persistence),
        replace(average, archived=errors.errors),
        errors,
    )


def average_of(
    estimate: Estimate,
    parameters: Sequence[Parameters],
    network: SiteNetwork,
    seed: int,
    *,
    sparse: bool,
) -> Average:
    return (averaged if sparse else Average.of)(estimate, parameters, network, seed)


def _gross_probability(problem: Problem, estimate: Estimate, samples: Samples) -> xr.Dataset:
    assert estimate.adapted
    archive = problem.archive
    share = estimate.adapted.hidden_share
    if share is None:
        share = samples.means["hidden_share"][:, np.argsort(samples.target.coords["point"])]
    share = np.where(problem.family.each(lambda member: isinstance(member, Gross)), share, np.nan)
    dim = "fine_cell" if archive.kind == "field" else "site"
    places = archive.fine.coordinates(dim) if dim != "site" else {dim: problem.network.sites.names}
    labels = {"time": archive.dates.values, **places}
    return xr.Dataset({"gross_probability": (("time", dim), share)}, labels)
