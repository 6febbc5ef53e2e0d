"""Analyse some held-out dates of an archive, by sampling and by BLUE."""

import numpy as np
import xarray as xr

from bayes_reperr.inference.predictive.family import FamilyPredictive
from bayes_reperr.inference.predictive.mixture import MixturePredictive
from bayes_reperr.inference.predictive.protocol import Predictive
from bayes_reperr.inference.states.blue_loss import StateSampler, analyses
from bayes_reperr.inference.states.family_chain import FamilyStates
from bayes_reperr.inference.states.mixture_draws import MixtureStates
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.problem import Problem

_MOST_SITES = 40
_MOST_DATES = 400
_MOST_VALUES = 4000


def study(
    problem: Problem,
    estimate: Estimate,
    observations: Predictive,
    split: tuple[np.ndarray, np.ndarray],
    seed: int,
) -> xr.Dataset | None:
    """Analyse some of the test dates, by sampling and by BLUE.

    `estimate` and `observations` are from the training dates. A fit that is Gaussian, or joint, has
    no study.
    """
    train, test = split
    archive = problem.archive
    network = problem.network
    sites = network.independent
    spread = network.sites.points[sites].maximin()[0]
    sites = np.sort(sites[spread[:_MOST_SITES]])
    sampler: StateSampler
    if archive.coarse.layers:
        return None
    if isinstance(observations, MixturePredictive):
        sampler = MixtureStates(observations.with_forecast(sites), sites)
    elif isinstance(observations, FamilyPredictive):
        sampler = FamilyStates.climatological(
            observations, archive.forecast[train], archive.dates[train], sites
        )
    else:
        return None
    count = np.clip(_MOST_VALUES // (len(sites) + len(archive.coarse)), 10, _MOST_DATES)
    subset = archive.on(test[:: 1 + (len(test) - 1) // count])
    observed = subset.truth @ network.truth_operator[sites].T
    terms = estimate.cycles.terms(subset.dates)
    return analyses(
        sampler, subset.forecast, observed, subset.dates, terms, np.random.default_rng([seed, 6])
    )
