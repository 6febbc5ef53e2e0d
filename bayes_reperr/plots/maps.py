"""Maps of a fit."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from bayes_reperr.plots.domain import draw_map, on_page
from bayes_reperr.plots.requirements import require
from bayes_reperr.plots.style import axes, labelled, scale_of

if TYPE_CHECKING:
    from bayes_reperr.inference.results.fit import Fit


def error_map(fit: "Fit", ax: Axes | None = None, *, layer: int = 0) -> Axes:
    """The representation error at the sites, over that of the fine cells where it is known.

    `layer` chooses among a joint fit's variables and levels.
    """
    operators, label = fit.operators, _label(fit, "representation error, sd", layer)
    cells = operators["unresolved_sd"].values if "unresolved_sd" in operators else None
    at_sites = operators["representation_sd"].values
    return _map(fit, axes(ax), label, cells, at_sites, layer, signed=False)


def bias_map(fit: "Fit", ax: Axes | None = None, *, layer: int = 0) -> Axes:
    """The bias of plain interpolation at the mean forecast."""
    label = _label(fit, "observation minus forecast, mean", layer)
    return _map(fit, axes(ax), label, None, fit.operators["bias_offset"].values, layer, signed=True)


def _label(fit: "Fit", text: str, layer: int) -> str:
    count = len(fit._estimate.fine.parts)
    require(layer in range(count), f"a layer from 0 to {count - 1}")
    return labelled(text, scale_of(fit, layer))


def map_row(fit: "Fit", ax: Axes | None = None, *, example: int = 0) -> Axes:
    """The weights that one coarse cell, marked by a cross, gives to the fine cells."""
    require("S_rows" in fit.operators, f"a map S, which the {fit.summary.model} model lacks")
    count = fit.operators.sizes["example"]
    require(example in range(count), f"an example from 0 to {count - 1}")
    require(not fit._estimate.fine.layers, "a fit of one variable on one level")
    row = fit.operators["S_rows"].isel(example=example)
    ax = _map(fit, axes(ax), "weight in S", row.values, None, 0, signed=True)
    centre = on_page(fit._estimate.coarse.points.positions, fit._estimate.fine.grid)[
        int(row["example"])
    ]
    ax.plot(*(centre if len(centre) == 2 else (centre[0], 0)), "P", color="w", mec="k", ms=8)
    return ax


def _map(
    fit: "Fit",
    ax: Axes,
    label: str,
    at_cells: np.ndarray | None,
    at_sites: np.ndarray | None,
    layer: int,
    *,
    signed: bool,
) -> Axes:
    fine, sites = fit._estimate.fine, fit._network.sites.points
    own = sites.by_layer[layer]
    at_cells = None if at_cells is None else at_cells[fine.points.by_layer[layer]]
    at_sites = None if at_sites is None else at_sites[own]
    places = sites.positions[own]
    return draw_map(ax, fine.parts[layer], places, label, at_cells, at_sites, signed=signed)
