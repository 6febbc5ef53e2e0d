"""Plots of a diagnosis. Each takes and returns Matplotlib axes."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayes_reperr.innovations.correlations import CORRELATIONS
from bayes_reperr.innovations.extrapolation import curve
from bayes_reperr.innovations.findings import SPLIT
from bayes_reperr.report.style import DATA, FIT, PRACTICE, axes, labelled, literal

_MOST_GROUPS, _MOST_LABELS = 30, 16
_CURVES = {
    "innovation": ("innovations", DATA, "o"),
    "ensemble": ("ensemble", FIT, "s"),
    "model_error": ("model error", PRACTICE, "^"),
    "R": ("R, by Desroziers", "#009E73", "v"),
    "fitted_R": ("the fit's R_f", "#CC79A7", "D"),
}


def against_assumed(groups: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Each group's diagnosed R over that which the system assumed, and its consistency ratio."""
    ax, rows = axes(ax), groups[groups.index.isin(groups["count"].nlargest(_MOST_GROUPS).index)]
    assumed = rows["assumed_R"].where(rows["assumed_R"] > 0)
    marks = [
        ("R", assumed, "R over assumed R", FIT, "o"),
        ("consistency_ratio", 1, "consistency ratio", PRACTICE, "s"),
    ]
    for shift, (name, unit, label, colour, marker) in zip((-0.12, 0.12), marks, strict=True):
        value, lower = rows[name] / unit, rows[f"{name}_lower"] / unit
        if value.notna().any():
            at = np.arange(len(rows)) + shift
            ax.errorbar(value, at, xerr=value - lower, fmt=marker, color=colour, ms=4, label=label)
    ax.axvline(1, color=DATA, linewidth=0.8)
    _rows(ax, list(rows.index))
    ax.set_xlabel("ratio, with its 90% interval")
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=9)
    return ax


def mean_innovations(groups: pd.DataFrame, ax: Axes | None = None) -> Axes:
    ax, rows = axes(ax), groups[groups.index.isin(groups["count"].nlargest(_MOST_GROUPS).index)]
    sd = np.sqrt(rows["innovation_variance"].where(rows["innovation_variance"] > 0))
    value, lower = rows["mean_innovation"] / sd, rows["mean_innovation_lower"] / sd
    ax.errorbar(value, range(len(rows)), xerr=value - lower, fmt="o", color=FIT, ms=4)
    ax.axvline(0, color=DATA, linewidth=0.8)
    _rows(ax, list(rows.index))
    ax.set_xlabel("mean innovation (standard deviations)")
    return ax


def by_distance(binned: xr.Dataset, name: str, units: str = "", ax: Axes | None = None) -> Axes:
    """Each covariance with its interval, and its variance at zero. Transverse parts are dashed."""
    ax, distance, radial = axes(ax), binned["distance"].values, "part" in binned.dims
    for quantity in (quantity for quantity in _CURVES if quantity in binned):
        label, colour, marker = _CURVES[quantity]
        parts = (
            binned[quantity + end].values.reshape(len(distance), -1).T
            for end in ("", "_lower", "_upper")
        )
        for line, value, lower, upper in zip(("-", "--"), *parts, strict=False):
            style: dict = {"color": colour, "marker": marker, "ms": 3, "lw": 1}
            ax.plot(distance, value, ls=line, label=label if line == "-" else None, **style)
            ax.fill_between(distance, lower, upper, color=colour, alpha=0.15, linewidth=0)
        if (variance := binned.get(f"{quantity}_variance")) is not None:
            ax.plot(0, variance, marker, color=colour, clip_on=False)
    if np.isfinite(length := float(binned["length"])):
        r = np.linspace(0, distance[-1], 100)
        shape = curve(CORRELATIONS[binned.attrs["correlation"]], r / length, radial)
        ax.plot(r, float(binned["correlated_variance"]) * shape, "k:", label="extrapolation")
    ax.axhline(0, color=DATA, linewidth=0.5)
    ax.set(xlabel=labelled("distance", binned.attrs["distance_units"]), title=literal(name, 45))
    ax.set(ylabel=labelled("covariance", units), xlim=0)
    ax.legend(frameon=False, fontsize=8, title="dashed: transverse" * radial, title_fontsize=8)
    return ax


def correlations(matrix: xr.DataArray, title: str, ax: Axes | None = None) -> Axes:
    ax, variances = axes(ax), matrix.values.diagonal()
    sd, labels = np.sqrt(np.where(variances > 0, variances, np.nan)), matrix[matrix.dims[0]].values
    image = ax.imshow(matrix.values / np.outer(sd, sd), cmap="RdBu_r", vmin=-1, vmax=1)
    ticks = np.arange(len(labels))[:: -(-len(labels) // _MOST_LABELS)]
    names = [literal(str(label), 22) for label in labels[ticks]]
    slanted: dict = {"rotation": 30, "ha": "right"} if "variable" in matrix.dims else {}
    ax.set_xticks(ticks, names, fontsize=8, **slanted)
    ax.set_yticks(ticks, names, fontsize=8)
    ax.set(title=title, xlabel="channel" * ("channel" in matrix.dims))
    ax.figure.colorbar(image, ax=ax, label="correlation")
    return ax


def split(draws: xr.DataTree, name: str, units: str = "", ax: Axes | None = None) -> Axes:
    """The posterior of each part's variance."""
    ax, posterior = axes(ax), draws.children["posterior"].dataset
    parts = {
        t: n
        for k, t in SPLIT.items()
        if (n := k.removeprefix("split_")) in posterior and n != "length"
    }
    values = [posterior[part].values.ravel() for part in parts.values()]
    bodies = ax.violinplot(
        values, range(len(parts)), orientation="horizontal", showextrema=False, showmedians=True
    )
    bodies["cmedians"].set_color(FIT)
    _rows(ax, list(parts))
    ax.set(xlabel=labelled("variance", units), xlim=0, title=literal(name, 45))
    return ax


def _rows(ax: Axes, names: list[str]) -> None:
    ax.set_yticks(
        range(len(names)),
        [literal(name, 45) for name in names],
        fontsize=9 if len(names) < 18 else 7,
    )
    ax.set_ylim(len(names) - 0.5, -0.5)
