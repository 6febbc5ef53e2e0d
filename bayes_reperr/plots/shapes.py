"""Plots of what is not Gaussian."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.stats import norm

from bayes_reperr.inference.evaluation.gross_errors import as_reported
from bayes_reperr.inference.evaluation.scores import normal_scores_of
from bayes_reperr.plots.requirements import require
from bayes_reperr.plots.style import DATA, FIT, PRACTICE, axes, labelled, legend

if TYPE_CHECKING:
    from bayes_reperr.results.fit import Fit

_MOST_DOTS = 5000


def normal_quantiles(fit: "Fit", ax: Axes | None = None) -> Axes:
    """The held-out values' normal scores under the fit, against those of a perfect fit."""
    ax = axes(ax)
    pit = fit.held_out["pit"].sel(predictor="fit").values
    scores = normal_scores_of(pit[np.isfinite(pit)])
    ideal = norm.isf(1 / len(scores)) * np.linspace(-1, 1, 61)
    ax.axline((0, 0), slope=1, color=DATA, linewidth=0.8, label="perfect")
    ax.plot(ideal, np.quantile(scores, norm.cdf(ideal)), ".", color=FIT, label="held-out values")
    ax.set(xlabel="quantile of a standard normal", ylabel="quantile of the normal scores")
    legend(ax)
    return ax


def gross_errors(fit: "Fit", ax: Axes | None = None) -> Axes:
    """Each observation's probability of being gross, against its error."""
    judged = fit.gross_probability
    probability = judged.values.ravel()
    ax = axes(ax)
    if "report" in judged.dims:  # Of which only some were scored.
        errors = judged["value"].values - judged["forecast"].values
        label = "observation minus the forecast"
    else:
        held = fit.held_out.sel(time=judged["time"])
        errors = (as_reported(held) - held["mean"].sel(predictor="fit")).values.ravel()
        label = "observation minus its expected value"
    shown = (np.arange(len(errors)) % (1 + len(errors) // _MOST_DOTS) == 0) | (probability > 0.5)
    ax.plot(errors[shown], probability[shown], ".", color=FIT, alpha=0.4, markersize=4)
    ax.set_xlabel(labelled(label, fit.summary.units))
    ax.set_ylabel("probability of a gross error")
    return ax


def variance_reliability(fit: "Fit", ax: Axes | None = None) -> Axes:
    """Held-out squared errors against the predicted variance, both over each site's average."""
    require(varies_with_state(fit), "a fit whose error depends on the state, as with --variance")
    ax = axes(ax)
    held = fit.held_out.sel(predictor="fit")
    average = (held["sd"] ** 2).mean("time")
    ratios = {"predicted": held["sd"] ** 2, "found": (held["observed"] - held["mean"]) ** 2}
    pairs = pd.DataFrame({name: (a / average).values.ravel() for name, a in ratios.items()})
    pairs = pairs.dropna().sort_values("predicted")
    bins = pairs.groupby(np.arange(len(pairs)) * 10 // len(pairs))
    ax.axline((1, 1), slope=1, color=DATA, linewidth=0.8, label="perfect")
    ax.axhline(1, color=PRACTICE, linestyle="--", label="the average $R_f$")
    means = bins.mean()
    errors = 2 * bins["found"].sem()
    ax.errorbar(means["predicted"], means["found"], errors, fmt="o", color=FIT, label="held out")
    ax.set(xlabel="predicted variance, over its average", ylabel="squared error, over that average")
    legend(ax)
    return ax


def varies_with_state(fit: "Fit") -> bool:
    return bool(fit.summary.settings["variance"] or "Rf_average" in fit.operators)


def state_posterior(fit: "Fit", ax: Axes | None = None) -> Axes:
    """The sampled posterior and BLUE, at the date and the cell where their means differ most."""
    states = fit.states
    ax = axes(ax)
    apart = np.abs(states["mean"].diff("analysis").values[0])
    date, cell = np.unravel_index(apart.argmax(), apart.shape)
    case = states.isel(time=date, coarse_cell=cell)
    blue = case.sel(analysis="blue")
    sd = (blue["upper"] - blue["mean"]).item() / norm.ppf(0.95)
    x = blue["mean"].item() + sd * np.linspace(-3.5, 3.5, 200)
    ax.hist(case["draws"], 15, density=True, color=FIT, alpha=0.6, label="sampled")
    ax.plot(x, norm.pdf(x, blue["mean"].item(), sd), "--", color=PRACTICE, label="BLUE")
    ax.axvline(case["forecast"].item(), color="k", label="actual")
    ax.set(xlabel=labelled("forecast state at one cell", fit.summary.units), ylabel="density")
    legend(ax)
    return ax
