"""The four answers that open the report of a fit."""

import numpy as np

from bayes_reperr.inference.evaluation.cautions import TRY_FAMILIES, ranked
from bayes_reperr.inference.evaluation.checks import improvement
from bayes_reperr.inference.evaluation.scores import COVER, Scores
from bayes_reperr.inference.variables import by_variable
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.report.html import Answer
from bayes_reperr.results import messages
from bayes_reperr.results.fit import Fit

_MOST_IN_HEADLINE = 3
_MOST_IN_SIGHT = 2
_TRANSFORMED = (
    "Here y is an observation. Its error grows with its value, so the size is given after the "
    "transform that evens it out. The RMSE is in the observations' own units."
)


def answers(fit: Fit) -> list[Answer]:
    return [_size(fit), _gain(fit), _trust(fit), _next_step(fit)]


def _size(fit: Fit) -> Answer:
    sizes = messages.typical_sizes(fit.summary, fit.operators)
    named = [(f"{name}: " if len(sizes) > 1 else "") + size for name, size in sizes.items()]
    return Answer(
        "How large is the representation error?",
        ", ".join(named[:_MOST_IN_HEADLINE]) + (", …" if len(named) > _MOST_IN_HEADLINE else ""),
        [messages.size(fit.summary, fit.operators)]
        + ([_TRANSFORMED] if "scale" in fit.operators.attrs else []),
        {"Its shape": messages.extensions(fit.summary, fit.operators, fit.posterior)},
    )


def _gain(fit: Fit) -> Answer:
    """What the fit gains. For several variables, the headline has the mean change in RMSE."""
    fitted, plain = np.transpose(
        [
            [Scores.of(held_out.sel(predictor=name)).rmse for name in ("fit", "practice")]
            for held_out in by_variable(fit.held_out).values()
        ]
    )
    change = np.mean(fitted / plain.clip(np.finfo(float).tiny)) - 1
    headline = f"{-change:.0%} less error in the expected observations"
    if not change < -0.005:
        headline = "A better covariance" if improvement(fit.held_out)[0] > 0 else "Nothing"
    return Answer(
        "What does the fit gain?",
        headline,
        [messages.worth(fit.summary, fit.held_out)],
        {"What recent observations add": messages.in_time(fit.summary, fit.operators)},
    )


def _trust(fit: Fit) -> Answer:
    summary = fit.summary
    cautions = ranked(fit.summary.cautions)
    serious = [text for text, concern in cautions if concern.serious]
    sound = (
        f"The sampler converged, and the {COVER:.0%} intervals hold "
        f"{summary.held_out['fit'].cover:.0%} of the values on dates that were left out."
    )
    said = [messages.trust(summary)] if summary.failures else serious[:_MOST_IN_SIGHT] or [sound]
    groups = {
        "Further serious cautions": [text for text in serious if text not in said],
        "Lesser cautions": [text for text, concern in cautions if not concern.serious],
    }
    folded = {f"{title} ({len(texts)})": texts for title, texts in groups.items()}
    question = "Can it be trusted?"
    if summary.failures:
        return Answer(question, "No", said, folded, "failed")
    if serious:
        return Answer(question, "With care", said, folded, "caution")
    return Answer(question, "Yes", said, folded)


def _next_step(fit: Fit) -> Answer:
    concerns = [concern for _, concern in ranked(fit.summary.cautions) if concern.step]
    if ModelSpec(fit.summary.model).entry.own_errors:
        concerns = [concern for concern in concerns if concern.step != TRY_FAMILIES]
    if fit.summary.failures:
        headline = "Fit again"
        step = "Follow the advice beside this, before you use any number."
    elif concerns:
        headline = "Act on the caution" if concerns[0].serious else "Refine the fit"
        step = concerns[0].step
    elif "scale" in fit.operators.attrs:
        headline = "Use it"
        step = "Run bayes-reperr predict or assimilate on new dates."
    else:
        headline = "Try it in an analysis"
        step = (
            "Run bayes-reperr experiment with this folder, and with the forecasts and the "
            "observations of later dates. It shows how much better an analysis gets."
        )
    return Answer("What should you do next?", headline, [step])
