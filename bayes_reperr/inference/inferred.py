"""From a problem to its posterior, and to the operators that follow from that."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_reperr.inference.estimate import Estimate, Problem
from bayes_reperr.inference.families.gross import Gross
from bayes_reperr.inference.models.sites.gibbs import MOST_WATCHED
from bayes_reperr.inference.observation import of_fit
from bayes_reperr.inference.operators.at_sites import site_operators
from bayes_reperr.inference.operators.sparse_factors import sparse_operators
from bayes_reperr.inference.results import posterior
from bayes_reperr.inference.sampling.diagnostics import Diagnostics, diagnose, worst
from bayes_reperr.inference.sampling.records import evenly
from bayes_reperr.inference.sampling.sampler import Samples, sample
from bayes_reperr.progress import stage


class Inferred(NamedTuple):
    estimate: Estimate
    samples: list[Samples]
    """Of the model's targets, and then of the family's."""
    posterior: xr.DataTree
    operators: xr.Dataset
    """Those at the sites."""

    @property
    def diagnostics(self) -> Diagnostics:
        return worst([part.diagnostics for part in self.samples])

    @property
    def derived(self) -> Diagnostics:
        """Of R_f and the bias, at a spread of the sites."""
        traces = self.posterior.children["derived"].dataset
        sites = evenly(MOST_WATCHED, traces.sizes["site"])
        return diagnose({str(name): x.values[..., sites] for name, x in traces.items()}, 0)


def infer(problem: Problem, cycles: Sequence[str] = (), seed: int = 0) -> Inferred:
    archive, network = problem.archive, problem.network
    with stage("Reducing the archive", 1) as advance, threadpool_limits(1):
        estimate = problem.estimate(cycles)
        advance(1)
    targets = [*estimate.model.targets, *(estimate.adapted.targets if estimate.adapted else ())]
    samples = [sample(target, seed=seed) for target in targets]
    tree = posterior.to_tree(samples)
    if isinstance(family := estimate.errors.family, Gross):
        family = replace(family, gross_share=tree["posterior/gross_share"].mean().item())
        estimate = replace(estimate, errors=replace(estimate.errors, family=family))
        tree["reports"] = _gross_probability(problem, estimate, samples[0])

    count = posterior.draw_count(len(archive.coarse) + len(network.sites))
    parameters, kept = posterior.thin(tree, count)
    derive = sparse_operators if problem.sparse else site_operators
    operators, traces = derive(estimate, parameters, network, seed)
    tree["derived"] = traces.assign_coords(chain=tree["posterior"]["chain"], draw=kept)
    if mixture := of_fit.mixture_of(estimate, parameters):
        tree["mixture"] = of_fit.mixture_to_dataset(mixture)
    operators = operators.assign(of_fit.mixture_operators(mixture, network, archive.units, seed))
    return Inferred(estimate, samples, tree, operators)


def _gross_probability(problem: Problem, estimate: Estimate, samples: Samples) -> xr.Dataset:
    assert estimate.adapted
    archive, share = problem.archive, estimate.adapted.hidden_share
    if share is None:
        share = samples.means["hidden_share"][:, np.argsort(samples.target.coords["point"])]
    dim = "fine_cell" if archive.kind == "field" else "site"
    places = archive.fine.coordinates(dim) if dim != "site" else {dim: problem.network.sites.names}
    labels = {"time": archive.dates.values, **places}
    return xr.Dataset({"gross_probability": (("time", dim), share)}, labels)
