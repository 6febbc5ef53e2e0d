"""Maps of a fit."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.inference.variables import transform_of
from bayes_reperr.plots.chart import Chart
from bayes_reperr.plots.domain import draw_map, is_meshed, name_sites, on_mesh
from bayes_reperr.plots.requirements import require
from bayes_reperr.plots.style import axes, labelled, scale_of

if TYPE_CHECKING:
    from bayes_reperr.results.fit import Fit

_ERROR = "representation error, sd"
_BIAS = "observation minus forecast, mean"


def error_map(
    fit: "Fit", ax: Axes | None = None, *, layer: int = 0, projected: bool = False
) -> Axes:
    """The representation error at the sites, over that of the fine cells where it is known.

    `layer` chooses among a joint fit's variables and levels. The axes of every map are in degrees,
    so that you can add to it, unless you ask for it `projected` as in the report.
    """
    if "bias_map" in fit.operators:
        return _on_lattice(fit, ax, "representation_sd", _ERROR, layer, projected)
    return _at_sites(fit, ax, "representation_sd", _ERROR, layer, projected)


def bias_map(
    fit: "Fit", ax: Axes | None = None, *, layer: int = 0, projected: bool = False
) -> Axes:
    """The bias of plain interpolation at the mean forecast."""
    if "bias_map" in fit.operators:
        return _on_lattice(fit, ax, "bias", _BIAS, layer, projected)
    return _at_sites(fit, ax, "bias_offset", _BIAS, layer, projected)


def length_map(
    fit: "Fit", ax: Axes | None = None, *, layer: int = 0, projected: bool = False
) -> Axes:
    """The distance at which the correlated part of the error has fallen to 1/e."""
    require("bias_map" in fit.operators, "a fit of the anywhere model")
    return _on_lattice(fit, ax, "correlation_length", "correlation length", layer, projected)


def map_row(
    fit: "Fit", ax: Axes | None = None, *, example: int = 0, projected: bool = False
) -> Axes:
    """The weights that one coarse cell, marked by a cross, gives to the fine cells."""
    require("S_rows" in fit.operators, f"a map S, which the {fit.summary.model} model lacks")
    count = fit.operators.sizes["example"]
    fine = fit._model.grids.fine
    require(example in range(count), f"an example from 0 to {count - 1}")
    require(not fine.layers, "a fit of one variable on one level")
    row = fit.operators["S_rows"].isel(example=example)
    chart = Chart(fine.grid, projected)
    ax = draw_map(axes(ax), chart, fine, "weight in S", row.values, signed=True)
    centre = chart(fit._model.grids.coarse.points.positions)[int(row["example"])]
    ax.plot(*(centre if len(centre) == 2 else (centre[0], 0)), "P", color="w", mec="k", ms=8)
    return ax


def _at_sites(
    fit: "Fit", ax: Axes | None, name: str, label: str, layer: int, projected: bool
) -> Axes:
    fine = fit._model.grids.fine
    sites = fit._model.grids.sites
    operators = fit.operators
    require(layer in range(len(fine.parts)), f"a layer from 0 to {len(fine.parts) - 1}")
    domain = fine.parts[layer]
    in_layer = sites.by_layer[layer]
    signed = name == "bias_offset"
    at_cells = None
    if "unresolved_sd" in operators and not signed:
        at_cells = operators["unresolved_sd"].values[fine.points.by_layer[layer]]
    chart = Chart(domain.grid, projected)
    places = sites.positions[in_layer]
    label = labelled(label, scale_of(fit, layer))
    at_sites = operators[name].values[in_layer]
    ax = draw_map(axes(ax), chart, domain, label, at_cells, places, at_sites, signed=signed)
    name_sites(ax, operators.get("station", operators["site"]).values[in_layer], chart(places))
    return ax


def _on_lattice(
    fit: "Fit", ax: Axes | None, name: str, label: str, layer: int, projected: bool
) -> Axes:
    """The map is veiled where it is far from all data."""
    count = fit.operators.sizes["map_layer"]
    require(layer in range(count), f"a layer from 0 to {count - 1}")
    maps = fit.operators.isel(map_layer=layer)
    geometry = fit._model.layout.geometry
    values = maps[f"{name}_map"]
    far = maps["far_from_data_map"].values.ravel()
    units = transform_of(maps, maps["map_variable"].item()) or maps["map_units"].item()
    label = labelled(label, geometry.units if name == "correlation_length" else units)
    lattice = Grid.from_axes(geometry, [values[dim].values for dim in values.dims])
    cells = Cells(lattice, np.arange(values.size))
    chart = Chart(lattice, projected)
    ax = draw_map(axes(ax), chart, cells, label, values.values.ravel(), signed=name == "bias")
    if far.any() and is_meshed(chart):
        centres, veiled = on_mesh(chart, cells, far)
        ax.contourf(*centres, veiled, [0.5, 2], colors="w", alpha=0.6, hatches=["//"])
    return ax
