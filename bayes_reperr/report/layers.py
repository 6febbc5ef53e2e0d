"""The sections of the report that only a joint fit has."""

from functools import partial

from bayes_reperr import plots
from bayes_reperr.plots.layers import with_levels
from bayes_reperr.report.html import Panel, Section
from bayes_reperr.results import messages
from bayes_reperr.results.fit import Fit

_MOST_PROFILES = 7
_COLUMNS = ["units", "RMSE", "RMSE, interpolation", "CRPS", "CRPS, interpolation", "90% cover"]


def of_layers(fit: Fit) -> Section | None:
    if len(fit._model.layout.observed) < 2:
        return None
    table = fit.layer_scores.set_axis(_COLUMNS, axis=1)
    table["90% cover"] = table["90% cover"].map("{:.0%}".format)
    table = table if table["units"].any() else table.drop(columns="units")
    profiles = [
        Panel(
            f"Profile of {variable}",
            partial(plots.error_profile, variable=variable),
            "The lines are medians over the stations, and the bands hold eight in ten of them.",
        )
        for variable in with_levels(fit)[:_MOST_PROFILES]
    ]
    correlations = Panel(
        "Correlation between variables and levels",
        plots.layer_correlations,
        "It is that of the errors at one station, on average. A diagonal R takes all but the "
        "diagonal to be zero.",
    )
    text = "The table has the scores on held-out dates, each in its own units."
    return Section("Variables and levels", text, [*profiles, correlations], table)


def of_predictors(fit: Fit) -> Section | None:
    if not fit.summary.predictors:
        return None
    text = " ".join(messages.predictors(fit.summary))
    text += " Predictors that repeat each other all show a small share."
    return Section("Which predictors mattered", text, [], fit.predictors.map("{:.1%}".format))
