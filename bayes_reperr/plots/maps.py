"""Plots over the domain."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.inference.result import Fit
from bayes_reperr.plots.requirements import require
from bayes_reperr.plots.style import DATA, FIT, axes, labelled, scale_of


def error_map(fit: Fit, ax: Axes | None = None) -> Axes:
    """The representation error at the sites, over that of the fine cells where it is known."""
    operators, label = fit.operators, labelled("representation error, sd", scale_of(fit))
    cells = operators["unresolved_sd"].values if "unresolved_sd" in operators else None
    return _map(fit, axes(ax), label, cells, operators["representation_sd"].values, signed=False)


def bias_map(fit: Fit, ax: Axes | None = None) -> Axes:
    """The bias of plain interpolation at the mean forecast."""
    label = labelled("observation minus forecast, mean", scale_of(fit))
    return _map(fit, axes(ax), label, None, fit.operators["bias_offset"].values, signed=True)


def map_row(fit: Fit, ax: Axes | None = None, *, example: int = 0) -> Axes:
    """The weights that one coarse cell, marked by a cross, gives to the fine cells."""
    require("S_rows" in fit.operators, f"a map S, which the {fit.summary.model} model lacks")
    count = fit.operators.sizes["example"]
    require(example in range(count), f"an example from 0 to {count - 1}")
    row = fit.operators["S_rows"].isel(example=example)
    ax = _map(fit, axes(ax), "weight in S", row.values, None, signed=True)
    centre = _plane(fit._estimate.coarse.points, fit._estimate.fine)[int(row["example"])]
    ax.plot(*(centre if len(centre) == 2 else (centre[0], 0)), "P", color="w", mec="k", ms=8)
    return ax


def _map(
    fit: Fit,
    ax: Axes,
    label: str,
    at_cells: np.ndarray | None,
    at_sites: np.ndarray | None,
    *,
    signed: bool,
) -> Axes:
    fine = fit._estimate.fine
    geometry = fine.grid.geometry
    cells = _plane(fine.points, fine)
    sites = _plane(np.column_stack([fit.operators[name] for name in geometry.names]), fine)
    if geometry.spherical:
        ax.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
        ax.set_aspect(1 / max(np.cos(np.radians(cells[:, 1].mean())), 0.2))
    else:
        ax.set(xlabel=labelled("x", geometry.units), ylabel=labelled("y", geometry.units))
    if len(geometry.names) == 1:
        if at_cells is not None:
            ax.plot(cells[:, 0], at_cells, color=FIT)
        if at_sites is not None:
            ax.plot(sites[:, 0], at_sites, "o", color=DATA, markersize=4)
        ax.axhline(0, color=DATA, linewidth=0.5)
        ax.set_ylabel(label)
        return ax

    shown = np.abs(
        np.concatenate([values for values in (at_cells, at_sites) if values is not None])
    )
    top = shown.max() if at_sites is None else min(shown.max(), 1.5 * np.percentile(shown, 98))
    ax.locator_params(nbins=5)
    norm, cmap = Normalize(-top if signed else 0, top), "RdBu_r" if signed else "viridis"
    if at_cells is not None and fine.grid.rectilinear:
        field = np.full(fine.grid.shape, np.nan)
        field.flat[fine.index] = at_cells
        mesh = _plane(fine.grid.points, fine).reshape(*field.shape, 2)
        x, y = mesh[0, :, 0], mesh[:, 0, 1]
        if min(field.shape) > 200:  # Much quicker, and the cells are no larger than pixels.
            ax.pcolorfast(_edges(x), _edges(y), field, norm=norm, cmap=cmap)
        else:
            ax.pcolormesh(x, y, field, norm=norm, cmap=cmap)
    elif at_cells is not None:
        x, y = cells.T
        ax.scatter(x, y, 4e4 / len(x), at_cells, marker="s", norm=norm, cmap=cmap, lw=0)
    else:
        ax.plot(*cells[:: 1 + len(cells) // 30_000].T, ".", color="#dddddd", markersize=2, zorder=0)
    if at_sites is not None:
        (x, y), size = sites.T, np.clip(8000 / len(sites), 3, 40)
        ax.scatter(x, y, size, at_sites, norm=norm, cmap=cmap, edgecolors="k", lw=size / 80)
    extend = "neither" if top == shown.max() else "both" if signed else "max"
    ax.figure.colorbar(ScalarMappable(norm, cmap), ax=ax, label=label, shrink=0.8, extend=extend)
    return ax


def _edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _plane(points: np.ndarray, fine: Cells) -> np.ndarray:
    """Points as (x, y), with longitudes that run on across the seam."""
    plane, grid = points[:, ::-1].copy(), fine.grid
    if grid.geometry.spherical:
        east = np.unique(grid.points[:, 1] % 360)
        gaps = np.diff(east, prepend=east[-1] - 360)
        widest = 0 if gaps.max() < 1.01 * gaps[0] else gaps.argmax()
        west = (east[widest] + 180) % 360 - 180 - gaps[widest] / 2
        plane[:, 0] = west + (plane[:, 0] - west) % 360
    return plane
