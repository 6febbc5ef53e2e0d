"""Values at cells and at sites, drawn over a line, a plane or a part of the sphere."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.plots.style import DATA, FIT, labelled


def draw_map(
    ax: Axes,
    domain: Cells,
    sites: np.ndarray,
    label: str,
    at_cells: np.ndarray | None,
    at_sites: np.ndarray | None,
    *,
    signed: bool,
) -> Axes:
    """`sites` are positions. Without values at them, the domain's cells are grey dots."""
    geometry = domain.grid.geometry
    cells = on_page(domain.points.positions, domain.grid)
    sites = on_page(sites, domain.grid)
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
    if at_cells is not None and domain.grid.rectilinear:
        field = np.full(domain.grid.shape, np.nan)
        field.flat[domain.index] = at_cells
        mesh = on_page(domain.grid.points.positions, domain.grid).reshape(*field.shape, 2)
        x, y = mesh[0, :, 0], mesh[:, 0, 1]
        if min(field.shape) > 200:  # Much quicker, and the cells are no larger than pixels.
            ax.pcolorfast(_edges(x), _edges(y), field, norm=norm, cmap=cmap)
        else:
            ax.pcolormesh(x, y, field, norm=norm, cmap=cmap)
    elif at_cells is not None:
        x, y = cells.T
        ax.scatter(x, y, 4e4 / len(x), at_cells, marker="s", norm=norm, cmap=cmap, lw=0)
    else:
        size = 4 if len(cells) < 200 else 2
        ax.plot(
            *cells[:: 1 + len(cells) // 30_000].T, ".", color="#cccccc", markersize=size, zorder=0
        )
    if at_sites is not None:
        (x, y), size = sites.T, np.clip(8000 / len(sites), 3, 40)
        ax.scatter(x, y, size, at_sites, norm=norm, cmap=cmap, edgecolors="k", lw=size / 80)
    extend = "neither" if top == shown.max() else "both" if signed else "max"
    ax.figure.colorbar(ScalarMappable(norm, cmap), ax=ax, label=label, shrink=0.8, extend=extend)
    return ax


def _edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def on_page(positions: np.ndarray, grid: Grid) -> np.ndarray:
    """With x before y, and no jump at the seam."""
    return grid.unwrapped(positions)[:, ::-1]
