"""Operators from many simulated archives, without the held-out scores and the report of a fit."""

from collections.abc import Iterable, Iterator

import xarray as xr

from bayes_reperr.archive import training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.inference.sampling.approximate import draws_near
from bayes_reperr.inference.sampling.draws import thin
from bayes_reperr.inference.sampling.sampler import sample
from bayes_reperr.inference.sampling.tree import to_tree
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.operators.at_sites import site_operators
from bayes_reperr.models.stations.problem import Problem, problem_of
from bayes_reperr.systems import GaussianSystem


def quick_operators(
    system: GaussianSystem,
    spec: ModelSpec,
    dates: int,
    seeds: Iterable[int],
    lag_one: float = 0.0,
    *,
    laplace: bool = False,
) -> Iterator[xr.Dataset]:
    """With `laplace`, only the first archive's shared parameters are sampled by NUTS."""
    reading = ReadOptions(periodic=system.periodic)

    def problem(seed: int) -> Problem:
        truth, forecast = system.simulate(dates, seed=seed, lag_one=lag_one)
        archive, _ = training.of_fields(truth, ForecastSources(forecast, reading), Notes())
        network = reading.network(system.sites, archive.fine, archive.coarse, Notes())
        return problem_of(spec, archive, network, seed, Notes())

    return operators_of(((problem(seed), seed) for seed in seeds), laplace=laplace)


def operators_of(problems: Iterable[tuple[Problem, int]], *, laplace: bool) -> Iterator[xr.Dataset]:
    """Each problem comes with its seed."""
    samples = []
    for problem, seed in problems:
        estimate = problem.estimate()
        targets = estimate.model.targets
        if samples and laplace:
            parameters = draws_near(targets, samples, 200, seed)
        else:
            samples = [sample(target, seed=seed) for target in targets]
            parameters = thin(to_tree(samples), 200)[0]
        yield site_operators(estimate, parameters, problem.network, seed)[0]
