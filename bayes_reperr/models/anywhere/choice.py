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

_REPORTS = 4000


def choose(spec: ModelSpec, reports: Observations, seed: int) -> tuple[ModelSpec, str]:
    """The model with a family in the place of each "auto", and what was found."""
    chosen = {one.variable: spec.family_of(one.variable) for one in reports.variables}
    for variable, own in zip(reports.variables, reports.by_variable, strict=True):
        if chosen[variable.variable] == AUTO:
            alone = replace(reports.where(own).assign(variable=0), variables=(variable,))
            chosen[variable.variable] = _best(spec, alone, seed)
    family = as_text(chosen) if len(set(chosen.values())) > 1 else next(iter(chosen.values()))
    finding = f"With --family {AUTO}, a trial on a part of the archive chose --family {family}."
    return replace(spec, family=family), finding


def _best(spec: ModelSpec, reports: Observations, seed: int) -> str:
    """Where zeros are common, only `censored` can describe them."""
    least = min(reports["value"].min(), reports["forecast"].min())
    if has_zeros(reports["value"][:, None]) and least >= 0 and not spec.cycles:
        return "censored"
    names = [
        "gaussian",
        "student",
        *(["gross"] if not spec.variance else []),
        *(["lognormal"] if least > 0 else []),
    ]
    reports = some_of(reports, _REPORTS, seed)
    scores = {}
    date = np.unique(reports["window"], return_inverse=True)[1]
    for name in names:
        trial = replace(spec, family=name)
        each = []
        design, mode = searched(trial, families_for(trial, reports), reports, seed)
        for fold in np.unique(mode.fold):
            law = held_out.without_block(design, mode, fold, seed)
            own = mode.fold == fold
            found = held_out.scores(
                Prediction.of(law, reports.where(own)), date[own] - date[own].min()
            )
            each.append(found["log_score"].values)
        scores[name] = np.concatenate(each)
    leader = min(scores, key=lambda name: np.nan_to_num(scores[name].sum(), nan=np.inf))
    clear = is_clearly_lower(scores[leader], scores["gaussian"], np.bincount(date))
    return leader if clear else "gaussian"
