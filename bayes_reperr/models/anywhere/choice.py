"""Choose each variable's family, by its held-out score on a part of the archive."""

from dataclasses import replace

import numpy as np

from bayes_reperr.archive.by_variable import as_text
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.series.zeros import has_zeros
from bayes_reperr.inference.evaluation.scores import is_clearly_lower
from bayes_reperr.inference.families.registry import AUTO
from bayes_reperr.models.anywhere import held_out
from bayes_reperr.models.anywhere.latent import families_for
from bayes_reperr.models.anywhere.prediction import Prediction
from bayes_reperr.models.anywhere.search import searched, some_of
from bayes_reperr.models.spec import ModelSpec

_OBSERVATIONS = 4000


def choose(spec: ModelSpec, observations: Observations, seed: int) -> tuple[ModelSpec, str]:
    """The model with a family in the place of each "auto", and what was found."""
    chosen = {layer.variable: spec.family_of(layer.variable) for layer in observations.variables}
    for variable, members in zip(observations.variables, observations.by_variable, strict=True):
        if chosen[variable.variable] == AUTO:
            alone = replace(observations.where(members).assign(variable=0), variables=(variable,))
            chosen[variable.variable] = _best(spec, alone, seed)
    family = as_text(chosen) if len(set(chosen.values())) > 1 else next(iter(chosen.values()))
    finding = f"With --family {AUTO}, a trial on a part of the archive chose --family {family}."
    return replace(spec, family=family), finding


def _best(spec: ModelSpec, observations: Observations, seed: int) -> str:
    """The family with the best held-out log score, if that clearly beats the Gaussian's.

    Where zeros are common, only `censored` can describe them.
    """
    least = min(observations["value"].min(), observations["forecast"].min())
    if has_zeros(observations["value"][:, None]) and least >= 0 and not spec.cycles:
        return "censored"
    names = [
        "gaussian",
        "student",
        *(["gross"] if not spec.variance else []),
        *(["lognormal"] if least > 0 else []),
    ]
    observations = some_of(observations, _OBSERVATIONS, seed)
    scores = {}
    date = np.unique(observations["window"], return_inverse=True)[1]
    for name in names:
        trial = replace(spec, family=name)
        by_fold = []
        design, mode = searched(trial, families_for(trial, observations), observations, seed)
        for fold in np.unique(mode.fold):
            posterior = held_out.without_block(design, mode, fold, seed)
            in_fold = mode.fold == fold
            scored = held_out.scores(
                Prediction.of(posterior, observations.where(in_fold)),
                date[in_fold] - date[in_fold].min(),
            )
            by_fold.append(scored["log_score"].values)
        scores[name] = np.concatenate(by_fold)
    leader = min(scores, key=lambda name: np.nan_to_num(scores[name].sum(), nan=np.inf))
    clear = is_clearly_lower(scores[leader], scores["gaussian"], np.bincount(date))
    return leader if clear else "gaussian"
