"""Values at cells and at sites, drawn over a line, a plane or a part of the sphere."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke

from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.plots.chart import Chart
from bayes_reperr.plots.style import DATA, FIT, labelled, literal

_MOST_NAMED = 20
_MOST_ACROSS = 400
_LONGEST_LABEL = 42
_CHARACTER, _LINE = 0.014, 0.05
"""About the width and the height of a name's letters, as shares of the map's."""


def draw_map(
    ax: Axes,
    chart: Chart,
    domain: Cells,
    label: str,
    at_cells: np.ndarray | None = None,
    sites: np.ndarray | None = None,
    at_sites: np.ndarray | None = None,
    *,
    signed: bool,
) -> Axes:
    """`sites` are positions. Without values at them, the domain's cells are grey dots."""
    geometry = domain.grid.geometry
    cells = chart(domain.points.positions)
    places = cells[:0] if sites is None else chart(sites)
    if len(geometry.names) == 1:
        if at_cells is not None:
            ax.plot(cells[:, 0], at_cells, color=FIT)
        if at_sites is not None:
            ax.plot(places[:, 0], at_sites, "o", color=DATA, markersize=4)
        ax.axhline(0, color=DATA, linewidth=0.5)
        ax.set(xlabel=labelled("x", geometry.units), ylabel=label)
        return ax

    shown = np.abs(
        np.concatenate([values for values in (at_cells, at_sites) if values is not None])
    )
    top = shown.max() if at_sites is None else min(shown.max(), 1.5 * np.percentile(shown, 98))
    norm = Normalize(-top if signed else 0, top)
    cmap = "RdBu_r" if signed else "viridis"
    if at_cells is None:
        size = 4 if len(cells) < 200 else 2
        ax.plot(
            *cells[:: 1 + len(cells) // 30_000].T, ".", color="#cccccc", markersize=size, zorder=0
        )
    elif is_meshed(chart):
        centres, field = on_mesh(chart, domain, at_cells)
        ax.pcolormesh(*_corners(centres), field, norm=norm, cmap=cmap)
    else:
        x, y = cells.T
        ax.scatter(x, y, 4e4 / len(x), at_cells, marker="s", norm=norm, cmap=cmap, lw=0)
    if at_sites is not None:
        x, y = places.T
        size = np.clip(8000 / len(places), 3, 40)
        ax.scatter(
            x, y, size, at_sites, norm=norm, cmap=cmap, edgecolors="k", lw=size / 80, zorder=2
        )
    chart.frame(ax)
    extend = "neither" if top == shown.max() else "both" if signed else "max"
    if len(label) > _LONGEST_LABEL:
        label = label.replace(" (", "\n(", 1)
    ax.figure.colorbar(ScalarMappable(norm, cmap), ax=ax, label=label, shrink=0.8, extend=extend)
    return ax


def is_meshed(chart: Chart) -> bool:
    """Whether cells that are neighbours in their grid are so on the page."""
    shape = chart.grid.shape
    return len(shape) == 2 and min(shape) > 1 and (chart.grid.rectilinear or chart.azimuthal)


def on_mesh(chart: Chart, domain: Cells, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of the cells, and their values. Cells that are finer than pixels are thinned."""
    grid = domain.grid
    field = np.full(domain.grid.shape, np.nan)
    field.flat[domain.index] = values
    rows, columns = (np.arange(count) for count in grid.shape)
    if grid.rectilinear:
        columns = np.argsort(grid.unwrapped(grid.mesh[0])[:, 1])
    thinned = np.ix_(*(index[:: -(-len(index) // _MOST_ACROSS)] for index in (rows, columns)))
    centres = chart(grid.mesh[thinned].reshape(-1, 2))
    return centres.T.reshape(2, *field[thinned].shape), field[thinned]


def _corners(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, [(0, 0), (1, 1), (1, 1)], "reflect", reflect_type="odd")
    return (padded[:, 1:, 1:] + padded[:, 1:, :-1] + padded[:, :-1, 1:] + padded[:, :-1, :-1]) / 4


def name_sites(ax: Axes, names: np.ndarray, places: np.ndarray) -> None:
    """Label the sites, if they are few. Each name takes the side where it covers the least."""
    if len(names) > _MOST_NAMED or places.shape[1] != 2:
        return
    centres = (places - ax.viewLim.min) / ax.viewLim.size
    taken = [(centre, np.full(2, _LINE / 3)) for centre in centres]

    def covered(centre: np.ndarray, half: np.ndarray) -> float:
        beyond = (np.abs(centre - 0.5) + half - 0.5).clip(0) @ half[::-1]
        return beyond + sum(
            (half + extent - np.abs(centre - at)).clip(0).prod() for at, extent in taken
        )

    sides = np.array([[0, 1], [0, -1], [1, 0], [-1, 0]])
    for name, place, centre in zip(names, places, centres, strict=True):
        text = literal(str(name), 14)
        half = np.array([_CHARACTER * len(text), _LINE]) / 2
        spots = centre + sides * (half + _LINE / 2.9)
        best = int(np.argmin([covered(spot, half) for spot in spots]))
        taken.append((spots[best], half))
        ax.annotate(
            text,
            place,
            4.5 * sides[best],
            textcoords="offset points",
            ha=("center", "center", "left", "right")[best],
            va=("bottom", "top", "center", "center")[best],
            size=6,
            path_effects=[withStroke(linewidth=1.5, foreground="w")],
        )
