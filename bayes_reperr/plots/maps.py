"""Maps of a fit."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from bayes_reperr.plots.domain import draw_map, on_page
from bayes_reperr.plots.requirements import require
from bayes_reperr.plots.style import axes, labelled, scale_of

if TYPE_CHECKING:
    from bayes_reperr.inference.results.fit import Fit


def error_map(fit: "Fit", ax: Axes | None = None) -> Axes:
    """The representation error at the sites, over that of the fine cells where it is known."""
    operators, label = fit.operators, labelled("representation error, sd", scale_of(fit))
    cells = operators["unresolved_sd"].values if "unresolved_sd" in operators else None
    return _map(fit, axes(ax), label, cells, operators["representation_sd"].values, signed=False)


def bias_map(fit: "Fit", ax: Axes | None = None) -> Axes:
    """The bias of plain interpolation at the mean forecast."""
    label = labelled("observation minus forecast, mean", scale_of(fit))
    return _map(fit, axes(ax), label, None, fit.operators["bias_offset"].values, signed=True)


def map_row(fit: "Fit", ax: Axes | None = None, *, example: int = 0) -> Axes:
    """The weights that one coarse cell, marked by a cross, gives to the fine cells."""
    require("S_rows" in fit.operators, f"a map S, which the {fit.summary.model} model lacks")
    count = fit.operators.sizes["example"]
    require(example in range(count), f"an example from 0 to {count - 1}")
    row = fit.operators["S_rows"].isel(example=example)
    ax = _map(fit, axes(ax), "weight in S", row.values, None, signed=True)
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
    *,
    signed: bool,
) -> Axes:
    fine = fit._estimate.fine
    sites = np.column_stack([fit.operators[name] for name in fine.grid.geometry.names])
    return draw_map(ax, fine, sites, label, at_cells, at_sites, signed=signed)
