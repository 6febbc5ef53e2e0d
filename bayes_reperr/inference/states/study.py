"""Analyse some held-out dates of an archive, by sampling and by BLUE."""

import numpy as np
import xarray as xr

from bayes_reperr.inference.estimate import Estimate, Plan
from bayes_reperr.inference.families.predictor import FamilyPredictor
from bayes_reperr.inference.mixtures.predictor import MixturePredictor
from bayes_reperr.inference.predictive import Predictive
from bayes_reperr.inference.states.blue_loss import StateLaw, analyses
from bayes_reperr.inference.states.family_chain import FamilyStates
from bayes_reperr.inference.states.mixture_draws import MixtureStates

_MOST_SITES, _MOST_DATES, _MOST_VALUES = 40, 400, 4000


def study(
    plan: Plan,
    estimate: Estimate,
    predictor: Predictive,
    split: tuple[np.ndarray, np.ndarray],
    seed: int,
) -> xr.Dataset | None:
    """`estimate` and `predictor` are from the training dates. A Gaussian fit needs no study."""
    (train, test), archive, network = split, plan.archive, plan.network
    sites = network.independent
    spread = network.sites.points[sites].maximin()[0]
    sites = np.sort(sites[spread[:_MOST_SITES]])
    law: StateLaw
    if isinstance(predictor, MixturePredictor):
        law = MixtureStates(predictor.with_forecast(sites), sites)
    elif isinstance(predictor, FamilyPredictor):
        law = FamilyStates.climatological(
            predictor, archive.forecast[train], archive.dates[train], sites
        )
    else:
        return None
    count = np.clip(_MOST_VALUES // (len(sites) + len(archive.coarse)), 10, _MOST_DATES)
    some = archive.on(test[:: 1 + (len(test) - 1) // count])
    observed, terms = (
        some.truth @ network.truth_operator[sites].T,
        estimate.cycles.terms(some.dates),
    )
    return analyses(
        law, some.forecast, observed, some.dates, terms, np.random.default_rng([seed, 6])
    )
