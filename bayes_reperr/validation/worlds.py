"""Default fits in worlds that were made without the models, held against their known answers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_reperr.archive import training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.inference.intervals import PROBABILITY
from bayes_reperr.inference.sampling.approximate import draws_near
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.inference import infer
from bayes_reperr.models.stations.operators.at_sites import site_operators
from bayes_reperr.models.stations.problem import Problem, problem_of
from bayes_reperr.systems.worlds import Simulated, World
from bayes_reperr.validation.checks import CONTROLS, WORLDS, Check, Sampled, convergence

_DRAWS = 200
_CHECKED = {
    "seasons and drift": World(
        sites=30, dates=1100, site_spread=0.3, seasonal_bias=2.0, seasonal_size=0.2, drift=1.0
    ),
    "many sites, with gross errors": World(sites=60, dates=200, site_spread=0.3, gross=0.01),
    "persistence, gaps and a daily bias": World(
        sites=30, dates_a_day=4, site_spread=0.3, lag_one=0.6, daily_bias=0.7, missing=0.2
    ),
}
"""Their errors are independent between sites, so that each site is a trial of its own."""


class Recovery(NamedTuple):
    """How a fit compares with the answers, at each site."""

    ratio: np.ndarray
    """The posterior mean of the variance in R_f, over the true one."""
    Rf: np.ndarray
    bias: np.ndarray
    slopes: np.ndarray
    """These three say whether each interval holds. The slopes are on the four nearest cells."""

    @classmethod
    def of(cls, operators: xr.Dataset, simulated: Simulated) -> "Recovery":
        def holds(name: str, known: np.ndarray) -> np.ndarray:
            lower = operators[f"{name}_lower"].values
            upper = operators[f"{name}_upper"].values
            return np.asarray((lower <= known) & (known <= upper))

        nearest = np.argsort(-operators["Hf"].values, axis=1)[:, :4]
        return cls(
            operators["Rf"].values.diagonal() / simulated.Rf.diagonal(),
            holds("Rf", simulated.Rf).diagonal(),
            holds("bias_offset", simulated.bias_offset),
            np.take_along_axis(holds("HGp", simulated.operator), nearest, axis=1).mean(axis=1),
        )

    @classmethod
    def near_the_mode(cls, world: World, seed: int) -> "Recovery":
        """With the shared parameters drawn about their mode, which is quicker than NUTS."""
        simulated = world.simulate(seed)
        problem = default_problem(simulated, seed)
        estimate = problem.estimate()
        parameters = draws_near(estimate.model.targets, None, _DRAWS, seed)
        return cls.of(site_operators(estimate, parameters, problem.network, seed)[0], simulated)


def default_problem(simulated: Simulated, seed: int) -> Problem:
    """The archive as `fit` reads and screens it."""
    notes = Notes()
    spec = ModelSpec("sites")
    obs = simulated.obs.drop(columns="is_gross")
    archive, network, _ = training.at_sites(obs, ForecastSources(simulated.forecast), notes)
    return problem_of(spec, archive, network, seed, notes).screened(spec, notes)


def worlds(seed: int) -> Iterator[Check]:
    for name, world in _CHECKED.items():
        simulated = world.simulate(seed)
        inferred = infer(default_problem(simulated, seed), seed=seed)
        recovery = Recovery.of(inferred.operators, simulated)
        ratio = Sampled.from_independent(recovery.ratio)
        yield convergence(name, inferred.samples[0])
        yield ratio.agrees(WORLDS, f"{name}: R_f over its known value", 1)
        yield ratio.differs(CONTROLS, f"{name}: R_f a fifth too large", 1.2)
        error = np.sqrt(PROBABILITY * (1 - PROBABILITY) / world.sites)
        for what, held in (("R_f", recovery.Rf), ("the bias", recovery.bias)):
            cover = Sampled(held.mean(), error)
            yield cover.agrees(WORLDS, f"{name}: cover of {what}", PROBABILITY)
