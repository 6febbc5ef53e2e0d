"""From a problem to its posterior, and to the operators that follow from that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_reperr.archive.matching.site_archive import SiteArchive
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.families.gross import Gross
from bayes_reperr.inference.sampling.diagnostics import Diagnostics, diagnose, worst
from bayes_reperr.inference.sampling.draws import for_means, thin
from bayes_reperr.inference.sampling.records import evenly
from bayes_reperr.inference.sampling.sampler import Samples, sample
from bayes_reperr.inference.sampling.target import Parameters, Target
from bayes_reperr.inference.sampling.tree import to_tree
from bayes_reperr.inference.temporal.archived import Archived
from bayes_reperr.inference.temporal.persistence import Persistence
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.operators.at_sites import site_operators
from bayes_reperr.models.stations.operators.average import Average
from bayes_reperr.models.stations.operators.fields import FieldSums
from bayes_reperr.models.stations.operators.lags import with_lags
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

_MORE_SWEEPS = 4


@dataclass(frozen=True, eq=False)
class Inferred:
    estimate: Estimate
    samples: list[Samples]
    """Of the model's targets, and then of the family's."""
    posterior: xr.DataTree
    operators: xr.Dataset
    errors: Archived | None
    """The archive's errors, where they are modelled in time."""

    @property
    def diagnostics(self) -> Diagnostics:
        return worst([part.diagnostics for part in self.samples])

    @cached_property
    def derived(self) -> Diagnostics:
        """The convergence diagnostics of R_f and the bias, at a spread of the sites."""
        if watched := [part.derived for part in self.samples if part.derived]:
            return worst(watched)
        traces = self.posterior.children["derived"].dataset
        sites = evenly(MOST_WATCHED, traces.sizes["site"])
        return diagnose({str(name): x.values[..., sites] for name, x in traces.items()}, 0)


def infer(
    problem: Problem,
    cycles: Sequence[str] = (),
    seed: int = 0,
    sampler: Callable[[Sequence[Target]], list[Samples]] | None = None,
) -> Inferred:
    """A `sampler` may take the place of NUTS, as that of an update does."""
    with stage("Reducing the archive", 1) as advance, threadpool_limits(1):
        estimate = problem.estimate(cycles)
        advance(1)
    targets = [*estimate.model.targets, *(estimate.adapted.targets if estimate.adapted else ())]
    samples = sampler(targets) if sampler else [sample(target, seed=seed) for target in targets]
    return with_enough_draws(partial(_from_samples, problem, estimate, seed=seed), samples, seed)


def with_enough_draws(
    from_samples: Callable[[list[Samples]], Inferred], samples: list[Samples], seed: int
) -> Inferred:
    """Draw and sweep more if the parameters have converged, and what follows from them has not."""
    inferred = from_samples(samples)
    if inferred.derived.mixed or not inferred.diagnostics.converged:
        return inferred
    draws = 2 * samples[0].positions.shape[1]
    targets = [replace(part.target, sweeps=_MORE_SWEEPS * part.target.sweeps) for part in samples]
    return from_samples([sample(target, seed=seed, draws=draws) for target in targets])


def _from_samples(
    problem: Problem, estimate: Estimate, samples: list[Samples], seed: int
) -> Inferred:
    tree = to_tree(samples)
    family = estimate.errors.family
    if isinstance(family, Gross):
        family = replace(family, gross_share=tree["posterior/gross_share"].mean().item())
        estimate = replace(estimate, errors=replace(estimate.errors, family=family))
    if gross := _gross_probability(problem, estimate, samples[0]):
        tree["reports"] = gross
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
    """Push the draws through the closed forms, and infer any persistence of the errors."""
    network = archive.network
    errors = None
    parameters, kept = thin(tree)
    if sparse:
        operators, traces = sparse_operators(estimate, parameters, network, seed)
    else:
        fields = FieldSums(estimate, len(parameters))
        operators, traces = site_operators(estimate, parameters, network, seed, fields)
        operators = xr.merge([operators, fields.to_dataset()], combine_attrs="no_conflicts")
    if isinstance(estimate.model, RegressionModel):
        with stage("Inferring how the errors persist", 1) as advance, threadpool_limits(1):
            average = average_of(estimate, for_means(parameters), network, seed, sparse=sparse)
            errors = archived(estimate, average.predictive, archive, seed)
            estimate = replace(estimate, persistence=Persistence.of(errors, seed))
            operators = with_lags(estimate, operators, network)
            advance(1)
    tree["derived"] = traces.assign_coords(chain=tree["posterior"]["chain"], draw=kept)
    if mixture := mixture_of(estimate, parameters):
        tree["mixture"] = mixture_to_dataset(mixture)
    operators = operators.assign(mixture_operators(mixture, network, estimate.units, seed))
    return Inferred(estimate, samples, tree, operators, errors)


def average_of(
    estimate: Estimate,
    parameters: Sequence[Parameters],
    network: SiteNetwork,
    seed: int,
    *,
    sparse: bool,
) -> Average:
    return (averaged if sparse else Average.of)(estimate, parameters, network, seed)


def _gross_probability(problem: Problem, estimate: Estimate, samples: Samples) -> xr.Dataset | None:
    """From the `gross` family where that is used, and else from the screening, if it found any."""
    archive = problem.archive
    is_gross = problem.family.each(lambda member: isinstance(member, Gross))
    share = problem.screening.probability if problem.screening else None
    if estimate.adapted and is_gross.any():
        hidden = estimate.adapted.hidden_share
        if hidden is None:
            hidden = samples.means["hidden_share"][:, np.argsort(samples.target.coords["point"])]
        share = np.where(is_gross, hidden, np.nan if share is None else share)
    if share is None:
        return None
    dim = "fine_cell" if archive.kind == "field" else "site"
    places = archive.fine.coordinates(dim) if dim != "site" else {dim: problem.network.sites.names}
    labels = {"time": archive.dates.values, **places}
    return xr.Dataset({"gross_probability": (("time", dim), share)}, labels)
