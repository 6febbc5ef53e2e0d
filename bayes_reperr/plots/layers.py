"""Plots of a fit of several variables or levels."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, ScalarFormatter

from bayes_reperr.archive.units import convertible
from bayes_reperr.inference.between_layers import between_layers
from bayes_reperr.plots.requirements import chosen, require
from bayes_reperr.plots.style import DATA, FIT, PRACTICE, axes, labelled, legend, literal, scale_of

if TYPE_CHECKING:
    from bayes_reperr.results.fit import Fit

_MOST_LABELS = 20
_MOST_NUMBERED = 8


def error_profile(fit: "Fit", ax: Axes | None = None, *, variable: str | None = None) -> Axes:
    """The representation error and the mean bias of one variable, level by level.

    By default, it is the first that has levels.
    """
    names = with_levels(fit)
    variable = chosen(variable or next(iter(names), None), names, "a variable with several levels")
    ax = axes(ax)
    operators = fit.operators
    profiles = operators[["representation_sd", "bias_offset"]].isel(
        site=operators["variable"].values == variable
    )
    by_level = profiles.to_dataframe().groupby("level")
    marker = "o" if len(by_level) <= _MOST_LABELS else ""
    for name, colour, label in (
        ("representation_sd", FIT, "error, sd"),
        ("bias_offset", PRACTICE, "mean bias"),
    ):
        low, middle, high = (by_level[name].quantile(share) for share in (0.1, 0.5, 0.9))
        ax.fill_betweenx(middle.index, low, high, color=colour, alpha=0.2, linewidth=0)
        ax.plot(middle, middle.index, color=colour, marker=marker, markersize=4, label=label)
    ax.axvline(0, color=DATA, linewidth=0.5)

    layer = int(profiles["layer"][0])
    units = fit._model.grids.fine.layers[layer].level_units
    if convertible(units, "Pa"):
        ax.set_yscale("log")
        ax.invert_yaxis()
        ax.yaxis.set_major_formatter(ScalarFormatter())
        ax.yaxis.set_minor_formatter(NullFormatter())
    if marker:
        ax.set_yticks(list(by_level.groups)[:: 1 + len(by_level) // 11])
    ax.set(
        xlabel=labelled(literal(variable), scale_of(fit, layer)), ylabel=labelled("level", units)
    )
    legend(ax)
    return ax


def with_levels(fit: "Fit") -> list[str]:
    variables = [layer.variable for layer in fit._model.grids.fine.layers]
    return [name for name in dict.fromkeys(variables) if variables.count(name) > 1]


def layer_correlations(fit: "Fit", ax: Axes | None = None) -> Axes:
    """The correlations in R_f between the variables and levels at one station, on average."""
    layers = fit._model.grids.fine.layers
    require(len(layers) > 1, "several variables or levels")
    ax = axes(ax)
    covariance = between_layers(fit.operators)
    correlation = covariance / np.outer(*2 * [np.sqrt(covariance.diagonal())])
    image = ax.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    ticks = np.arange(len(layers))[:: -(-len(layers) // _MOST_LABELS)]
    names = [literal(layers[tick].label, 16) for tick in ticks]
    ax.set_xticks(ticks, names, fontsize=8, rotation=45, ha="right")
    ax.set_yticks(ticks, names, fontsize=8)
    for (row, column), value in np.ndenumerate(correlation):
        if len(layers) <= _MOST_NUMBERED and np.isfinite(value):
            colour = "w" if abs(value) > 0.6 else "k"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", size=7, color=colour)
    ax.set(xlabel="variable and level", ylabel="variable and level")
    ax.figure.colorbar(image, ax=ax, label="correlation")
    return ax
