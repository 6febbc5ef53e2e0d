"""Plots that hold a fit against data."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_reperr.inference.evaluation.scores import normal_scores_of
from bayes_reperr.inference.sparse_covariance import covariance_among
from bayes_reperr.inference.variables import units_of
from bayes_reperr.plots.requirements import chosen, require
from bayes_reperr.plots.style import (
    DATA,
    FIT,
    METHOD_STYLES,
    PRACTICE,
    axes,
    labelled,
    legend,
    literal,
)

if TYPE_CHECKING:
    from bayes_reperr.results.fit import Fit

MOST_SITES = 200
_MOST_DOTS = 4000


def correlation_by_distance(fit: "Fit", ax: Axes | None = None) -> Axes:
    """The correlations in R_f between pairs of sites, and those of the held-out errors."""
    pairs = site_pairs(fit)
    require(len(pairs), "two sites or more")
    ax = axes(ax)
    dots = pairs.iloc[:: 1 + len(pairs) // _MOST_DOTS]
    ax.plot(dots["distance"], dots["fitted"], ".", color=FIT, alpha=0.25, markersize=3)
    binned = pairs.groupby(np.sqrt(np.linspace(0, 15**2, len(pairs), endpoint=False)) // 1).mean()
    ax.plot(binned["distance"], binned["fitted"], color=FIT, label="$R_f$: pairs and their mean")
    ax.plot(binned["distance"], binned["held_out"], "o", color="k", ms=4, label="held-out errors")
    ax.axhline(0, color=PRACTICE, linestyle="--", label="diagonal R")
    units = fit._model.layout.geometry.units
    ax.set(xlabel=labelled("distance between sites", units), ylabel="correlation")
    legend(ax)
    return ax


def site_pairs(fit: "Fit") -> pd.DataFrame:
    """The distance and the fitted and held-out correlation of pairs in one layer, nearest first."""
    _require_own_sites(fit)
    count = fit.operators.sizes["site"]
    points = fit._model.grids.sites
    # A sample of a large network, with each site's nearest neighbour, so that close pairs remain.
    spread = np.arange(0, count, 1 + (count - 1) // MOST_SITES)
    subset = np.union1d(spread, points[spread].nearest_in_layer(points, 2)[1].clip(0))
    points = points[subset]
    Rf = covariance_among(fit.operators, "Rf", subset)
    errors = normal_scores_of(fit.held_out["pit"].sel(predictor="fit").values[:, subset])
    i, j = np.triu_indices(len(points), 1)
    if points.layer is not None:
        alike = points.layer[i] == points.layer[j]
        i = i[alike]
        j = j[alike]
    sd = np.sqrt(Rf.diagonal().clip(np.finfo(float).tiny))
    share = _share_held_out(fit, subset)
    correlation = pd.DataFrame(errors).corr(min_periods=10).to_numpy() * np.outer(share, share)
    columns = {
        "distance": points[i].distance(points[j]),
        "fitted": Rf[i, j] / sd[i] / sd[j],
        "held_out": correlation[i, j],
    }
    return pd.DataFrame(columns).sort_values("distance")


def _require_own_sites(fit: "Fit") -> None:
    require("site" in fit.held_out.dims, "a fit at fixed sites")
    require(not fit.has_new_sites, "the fit at its own sites, since its held-out values are there")


def _share_held_out(fit: "Fit", sites: np.ndarray) -> np.ndarray:
    """The share of each error's standard deviation that the held-out values contain.

    A fine field lacks the instrument error that R_f includes.
    """
    noise_sd = fit._model.grids.noise_sd
    if noise_sd is None:
        return np.ones(len(sites))
    held = fit.held_out.sel(predictor="fit").isel(site=sites)
    seen = ((held["observed"] - held["mean"]) ** 2).mean("time").values + np.finfo(float).tiny
    added = fit.operators["instrument_sd"].values[sites] ** 2 - np.mean(noise_sd**2)
    return np.sqrt(seen / (seen + added.clip(0)))


def bias_by_state(fit: "Fit", ax: Axes | None = None) -> Axes:
    """Innovations against the forecast, at the site whose bias varies most with its own state."""
    _require_own_sites(fit)
    require("scale" not in fit.operators.attrs, "a fit without a transform")
    ax = axes(ax)
    operators = fit.operators
    Hf = operators["Hf"].values
    HfPf = Hf @ operators["Pf"].values
    variance = (HfPf * Hf).sum(axis=1)
    covariance = (HfPf * operators["HGp"].values).sum(axis=1) - variance
    counts = fit.held_out["observed"].count("time").values
    clearness = covariance**2 / variance / _layer_sizes(fit) ** 2
    site = int((clearness * (counts >= np.median(counts))).argmax())

    held = fit.held_out.isel(site=site)
    units = units_of(operators.isel(site=[site]), fit.summary.units)
    state = held["interpolated"].values
    ax.plot(state, held["observed"] - state, ".", color=DATA, alpha=0.3, ms=3, label="innovations")
    ends = np.array([state.min(), state.max()])
    offset = operators["bias_offset"].values[site]
    departure = ends - Hf[site] @ operators["forecast_mean"].values
    line = offset + covariance[site] / variance[site] * departure
    ax.plot(ends, line, color=FIT, label="best linear bias, given this value")
    ax.axhline(offset, color=PRACTICE, linestyle="--", label="constant bias")
    ax.set_xlabel(labelled(f"forecast at {literal(held['site'].item())}", units))
    ax.set_ylabel(labelled("observation minus forecast", units))
    legend(ax)
    return ax


def _layer_sizes(fit: "Fit") -> np.ndarray | float:
    """At each held-out site, the typical error of its layer, by which layers can be compared."""
    held = fit.held_out
    if "layer" not in held.coords:
        return 1.0
    sd = held["sd"].sel(predictor="fit").mean("time").to_series()
    return sd.groupby(held["layer"].values).transform("median").to_numpy()


def bias_reliability(fit: "Fit", ax: Axes | None = None) -> Axes:
    """Held-out innovations against the predicted bias, both less each site's constant bias."""
    ax = axes(ax)
    held = fit.held_out
    plain = held["mean"].sel(predictor="practice")
    predicted = held["mean"].sel(predictor="fit") - plain
    innovations = held["observed"] - plain
    sizes = _layer_sizes(fit)
    units = fit.summary.units if "layer" not in held.coords else "in sd of each layer's errors"
    pairs = pd.DataFrame(
        {
            "predicted": (predicted.values / sizes).ravel(),
            "found": (innovations.values / sizes).ravel(),
        }
    )
    pairs = pairs.dropna().sort_values("predicted")
    binned = pairs.groupby(np.arange(len(pairs)) * 20 // len(pairs)).mean()
    ax.axline((0, 0), slope=1, color=DATA, linewidth=0.8, label="perfect")
    ax.plot(binned["predicted"], binned["found"], "o", color=FIT, label="all sites, in 20 bins")
    ax.set_xlabel(labelled("predicted state-dependent bias", units))
    ax.set_ylabel(labelled("held-out innovation, mean", units))
    legend(ax)
    return ax


def calibration(fit: "Fit", ax: Axes | None = None) -> Axes:
    """How often central intervals hold the held-out values."""
    ax = axes(ax)
    stated = np.linspace(0, 100, 51)
    ax.plot(stated, stated, color=DATA, linewidth=0.8, label="perfect")
    for method, style in METHOD_STYLES.items():
        needed = 200 * np.abs(fit.held_out["pit"].sel(predictor=method).values - 0.5)
        ax.plot(np.nanpercentile(needed, stated), stated, **style)  # type: ignore[arg-type]
    ax.set(xlabel="stated probability (%)", ylabel="held-out values inside (%)")
    legend(ax)
    return ax


def score_by_fold(fit: "Fit", ax: Axes | None = None) -> Axes:
    """The log score on each held-out block of dates."""
    ax = axes(ax)
    sums = fit.held_out[["log_score", "count"]].groupby(fit.held_out["fold"]).sum()
    for method, style in METHOD_STYLES.items():
        score = sums["log_score"].sel(predictor=method) / sums["count"]
        ax.plot(sums["fold"] + 1, score, marker="o", **style)  # type: ignore[arg-type]
    ax.set(xlabel="held-out block, in order of time", xticks=sums["fold"].values + 1)
    ax.set_ylabel("log score (nats per observation)")
    legend(ax)
    return ax


def chain_traces(fit: "Fit", ax: Axes | None = None) -> Axes:
    """The log density along each chain."""
    ax = axes(ax)
    density = fit.posterior.children["sample_stats"].dataset["lp"].values
    for chain, colour in zip(density, (FIT, PRACTICE, "#009E73", DATA), strict=False):
        ax.plot(chain - density.max(), color=colour, linewidth=0.6)
    ax.set(xlabel="draw", ylabel="log density, less its maximum")
    return ax


def posterior_against_exact(fit: "Fit", ax: Axes | None = None, *, name: str = "Rf") -> Axes:
    """Entries of one quantity, with their intervals, against the closed form."""
    operators = fit.operators
    known = [str(n).removesuffix("_exact") for n in operators if str(n).endswith("_exact")]
    name = chosen(name, known, "a fit with known answers, as from demo")
    ax = axes(ax)
    mean, lower, upper, exact = (
        operators[name + end].values.ravel() for end in ("", "_lower", "_upper", "_exact")
    )
    # The largest entries, and a sample of the many small ones.
    order = np.argsort(-np.abs(exact))
    shown = np.r_[order[:200], order[200 :: 1 + len(order) // 300]]
    ax.vlines(exact[shown], lower[shown], upper[shown], color=FIT, alpha=0.3, linewidth=1)
    ax.plot(exact[shown], mean[shown], ".", color=FIT, markersize=3)
    ax.axline((0, 0), slope=1, color="k", linewidth=0.8)
    units = operators[name].attrs["units"]
    ax.set(title=name, xlabel=labelled("closed form", units), ylabel=labelled("posterior", units))
    return ax
