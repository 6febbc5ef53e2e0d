"""Lay analyses out on the background's grid, and in its units."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.grid import Grid
from bayes_reperr.archive.units import convert, size_of_unit
from bayes_reperr.inference.results.fit import Fit

_MEANINGS = {
    "analysis": "analysis on the forecast attractor",
    "analysis_sd": "standard deviation of its error",
    "parameter_sd": "standard deviation of the analysis over the fit's posterior",
    "true_analysis": "analysis on the true attractor",
    "true_analysis_sd": "standard deviation of its error",
    "innovation": "report minus its expected value given the background",
    "residual": "report minus its expected value given the analysis",
}


def to_dataset(
    found: Mapping[str, np.ndarray], fit: Fit, dates: Dates, background: Field | None, notes: Notes
) -> xr.Dataset:
    """Each of `found` is (dates, cells or sites). Cells outside the fit keep the background."""
    estimate, arrays = fit._estimate, {}
    units = (
        background.units if background and background.units and estimate.units else estimate.units
    )
    for name, values in found.items():
        if name.endswith("analysis"):
            values = convert(values, estimate.units, units, "the analysis")
        else:
            values = values * size_of_unit(estimate.units, units)
        if name.startswith("true_"):
            array = _on_grid(values, estimate.fine.grid, estimate.fine.index, np.nan, "fine_")
        elif background and name not in ("innovation", "residual"):
            rest = background.values if name == "analysis" else np.nan
            array = _on_grid(
                values, background.grid, background.positions(estimate.coarse), rest, ""
            )
        else:
            array = xr.DataArray(values, {"site": fit.operators["site"].values}, ("time", "site"))
        arrays[name] = array.assign_attrs(long_name=_MEANINGS[name], units=units or "1")
    if background:
        unused = np.isfinite(
            np.delete(background.values, background.positions(estimate.coarse), axis=1)
        )
        notes.add(unused.any(axis=0).sum(), "cells outside the fit", "left as the background")
    return xr.Dataset(arrays, {"time": dates.values})


def _on_grid(
    values: np.ndarray, grid: Grid, cells: np.ndarray, rest: np.ndarray | float, prefix: str
) -> xr.DataArray:
    full = np.full((len(values), len(grid.points)), rest)
    full[:, cells] = values
    mesh, labels = grid.mesh, {}
    columns = grid.points.coordinates("cell", prefix)
    dims = list(columns) if grid.rectilinear else [prefix + dim for dim in "ji"[-len(grid.shape) :]]
    for axis, (name, column) in enumerate(columns.items()):
        place = xr.Variable(dims, mesh[..., axis], column.attrs)
        labels[name] = place.isel({dim: 0 for dim in dims if grid.rectilinear and dim != name})
    return xr.DataArray(full.reshape(-1, *grid.shape), labels, ("time", *dims))
