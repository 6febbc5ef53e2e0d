"""Operators from many simulated archives, without the held-out scores and the report of a fit."""

from collections.abc import Iterable, Iterator

import xarray as xr

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading import Reading
from bayes_reperr.inference import posterior
from bayes_reperr.inference.estimate import Estimate
from bayes_reperr.inference.models.catalogue import Choice
from bayes_reperr.inference.operators import site_operators
from bayes_reperr.inference.sampler import sample
from bayes_reperr.systems import GaussianSystem


def quick_operators(
    system: GaussianSystem, choice: Choice, dates: int, seeds: Iterable[int], lag_one: float = 0.0
) -> Iterator[xr.Dataset]:
    reading = Reading(periodic=system.periodic)
    for seed in seeds:
        archive, _ = reading.archive(*system.simulate(dates, seed=seed, lag_one=lag_one), Notes())
        network = reading.network(system.sites, archive.fine, archive.coarse, Notes())
        archive, network, reducer = choice.plan(archive, network, seed)
        estimate = Estimate.of(archive, reducer, ())
        tree = posterior.to_tree([sample(target, seed=seed) for target in estimate.model.targets])
        yield site_operators(estimate, posterior.thin(tree, 200)[0], network, seed)[0]
