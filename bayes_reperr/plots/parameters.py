"""Plots of a model's own parameters."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from bayes_reperr.plots.requirements import chosen, require
from bayes_reperr.plots.style import FIT, PRACTICE, axes, labelled, legend

if TYPE_CHECKING:
    from bayes_reperr.results.fit import Fit

_MOST_ENTRIES = 12


def spectrum(fit: "Fit", ax: Axes | None = None) -> Axes:
    """The variance of the truth's modes, by wavenumber."""
    ax = _by_wavenumber(fit, ax, "truth_spectrum", "variance of a mode")
    top = fit.operators["truth_spectrum_upper"].max().item()
    ax.set(
        yscale="log",
        ylim=(max(fit.operators["truth_spectrum"].min().item(), top / 1e8) / 2, 2 * top),
    )
    return ax


def transfer(fit: "Fit", ax: Axes | None = None) -> Axes:
    """The share of each wave's amplitude that the map keeps."""
    return _by_wavenumber(fit, ax, "transfer", "transfer function")


def prior_against_posterior(fit: "Fit", ax: Axes | None = None, *, name: str = "S") -> Axes:
    """The 50% and 90% intervals of the first entries of one quantity."""
    prior = fit.posterior.children.get("prior")
    names = [str(variable) for variable in prior.data_vars] if prior else []
    name = chosen(name, names, "a fit of the dense model")
    ax = axes(ax)
    for group, colour, shift in ("prior", PRACTICE, -0.15), ("posterior", FIT, 0.15):
        draws = np.concatenate(fit.posterior.children[group].dataset[name].values)
        entries = draws.reshape(len(draws), -1)[:, :_MOST_ENTRIES]
        low, lower, middle, upper, high = np.nanpercentile(entries, [5, 25, 50, 75, 95], axis=0)
        at = np.arange(len(low)) + shift
        ax.vlines(at, low, high, colour, linewidth=1)
        ax.vlines(at, lower, upper, colour, linewidth=4)
        ax.plot(at, middle, "o", color=colour, label=group)
    labels = [",".join(map(str, index)) for index in np.ndindex(draws.shape[1:])][: len(at)]
    ax.set_xticks(range(len(at)), labels)
    units = fit.summary.units if name.endswith("_sd") else ""
    ax.set(xlabel="entry", ylabel=labelled(name.replace("_", " "), units), xlim=(-1, len(at)))
    legend(ax)
    return ax


def _by_wavenumber(fit: "Fit", ax: Axes | None, name: str, label: str) -> Axes:
    require(name in fit.operators, "a fit of the spectral model")
    ax = axes(ax)
    operators = fit.operators
    k = fit.operators["wavenumber"]
    low = operators[f"{name}_lower"]
    high = operators[f"{name}_upper"]
    ax.fill_between(k, low, high, color=FIT, alpha=0.3, label="90% interval")
    ax.plot(k, operators[name], color=FIT, label="posterior mean")
    last = k.values[operators["transfer"].values != 0].max()
    ax.axvline(last, color=PRACTICE, linestyle="--", label="shortest resolved wave")
    ax.set(xlim=(0, min(4 * last, k.values[-1])), xlabel=labelled("wavenumber", k.attrs["units"]))
    ax.set_ylabel(labelled(label, operators[name].attrs["units"]))
    legend(ax)
    return ax
