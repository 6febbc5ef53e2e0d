"""Lay analyses out on the background's grid, and in its units."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.units import convert, size_of_unit

MEANINGS = {
    "analysis": "analysis on the forecast attractor",
    "analysis_sd": "standard deviation of its error",
    "parameter_sd": "standard deviation of the analysis over the fit's posterior",
    "true_analysis": "analysis on the true attractor",
    "true_analysis_sd": "standard deviation of its error",
    "innovation": "observation minus its expected value given the background",
    "residual": "observation minus its expected value given the analysis",
}


def by_variable(
    name: str, values: np.ndarray, cells: Cells, background: Sequence[LayerField]
) -> dict[str, xr.DataArray]:
    """From (dates, cells) to NAME_VARIABLE. Cells that were not analysed keep the background.

    A variable on another grid than the first has dimensions of its own.
    """
    first_grid = background[0].field.grid
    columns = defaultdict(list)
    layers = zip(background, cells.parts, cells.points.by_layer.values(), strict=True)
    for (layer, field), part, members in layers:
        if layer.role == "forecast":
            rest = field.values if name == "analysis" else np.nan
            prefix = _prefix(layer, field.grid, first_grid)
            array = _on_grid(values[:, members], field.grid, field.positions(part), rest, prefix)
            columns[layer.variable].append(in_native_units(array, name, layer))
    return _with_levels(name, columns)


def on_fine_grids(
    name: str, values: np.ndarray, cells: Cells, layers: Sequence[Layer]
) -> dict[str, xr.DataArray]:
    """From (dates, fine cells) to NAME_VARIABLE, on dimensions that begin with fine_."""
    columns = defaultdict(list)
    for layer, part, members in zip(
        layers, cells.parts, cells.points.by_layer.values(), strict=True
    ):
        prefix = "fine_" + _prefix(layer, part.grid, cells.parts[0].grid)
        array = _on_grid(values[:, members], part.grid, part.index, np.nan, prefix)
        columns[layer.variable].append(in_native_units(array, name, layer, "fine_"))
    return _with_levels(name, columns)


def in_native_units(array: xr.DataArray, name: str, layer: Layer, prefix: str = "") -> xr.DataArray:
    """One layer's array in its native units, labelled with its meaning and any level."""
    units = layer.native_units or layer.units
    if name.endswith("analysis"):
        array = array.copy(data=convert(array.values, layer.units, units, "the analysis"))
    else:
        array = array * size_of_unit(layer.units, units)
    if layer.level is not None:
        level = xr.Variable((), layer.level, {"units": layer.level_units or "1"})
        array = array.assign_coords({f"{prefix}{layer.variable}_level": level})
    return array.assign_attrs(long_name=MEANINGS[name], units=units or "1")


def _prefix(layer: Layer, grid: Grid, first: Grid) -> str:
    is_shared = np.array_equal(grid.points.positions, first.points.positions)
    return "" if is_shared else f"{layer.variable}_"


def _with_levels(name: str, columns: Mapping[str, list[xr.DataArray]]) -> dict[str, xr.DataArray]:
    arrays = {}
    for variable, levels in columns.items():
        dims = [str(key) for key in levels[0].coords if str(key).endswith(f"{variable}_level")]
        array = xr.concat(levels, dims[0]).transpose("time", ...) if dims else levels[0]
        arrays[f"{name}_{variable}"] = array
    return arrays


def _on_grid(
    values: np.ndarray, grid: Grid, cells: np.ndarray, rest: np.ndarray | float, prefix: str
) -> xr.DataArray:
    full = np.full((len(values), len(grid.points)), rest)
    full[:, cells] = values
    mesh = grid.mesh
    labels = {}
    columns = grid.points.coordinates("cell", prefix)
    dims = list(columns) if grid.rectilinear else [prefix + dim for dim in "ji"[-len(grid.shape) :]]
    for axis, (name, column) in enumerate(columns.items()):
        place = xr.Variable(dims, mesh[..., axis], column.attrs)
        labels[name] = place.isel({dim: 0 for dim in dims if grid.rectilinear and dim != name})
    return xr.DataArray(full.reshape(-1, *grid.shape), labels, ("time", *dims))
