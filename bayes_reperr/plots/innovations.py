"""Plots of a diagnosis."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_reperr.archive.units import squared
from bayes_reperr.innovations import Diagnosis
from bayes_reperr.innovations.correlations import CORRELATIONS
from bayes_reperr.innovations.extrapolation import curve
from bayes_reperr.innovations.findings import SPLIT
from bayes_reperr.plots.requirements import chosen, require
from bayes_reperr.plots.style import DATA, FIT, PRACTICE, axes, labelled, legend, literal

_MOST_GROUPS = 30
_MOST_LABELS = 16
_TITLES = {"R_raw": "R, as diagnosed", "R": "R, repaired", "innovation_covariance": "innovations"}
_CURVES = {
    "innovation": ("innovations", DATA, "o"),
    "ensemble": ("ensemble", FIT, "s"),
    "model_error": ("model error", PRACTICE, "^"),
    "R": ("R, by Desroziers", "#009E73", "v"),
    "fitted_R": ("the fit's R_f", "#CC79A7", "D"),
}


def against_assumed(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
    """Each group's diagnosed R over that which the system assumed, and its consistency ratio."""
    require(states_its_errors(diagnosis), "files that hold the errors which the system assumed")
    ax = axes(ax)
    rows = _largest(diagnosis.groups)
    assumed = rows["assumed_R"].where(rows["assumed_R"] > 0)
    marks = [
        ("R", assumed, "R over assumed R", FIT, "o"),
        ("consistency_ratio", 1, "consistency ratio", PRACTICE, "s"),
    ]
    for shift, (name, unit, label, colour, marker) in zip((-0.12, 0.12), marks, strict=True):
        value = rows[name] / unit
        lower = rows[f"{name}_lower"] / unit
        if value.notna().any():
            at = np.arange(len(rows)) + shift
            ax.errorbar(value, at, xerr=value - lower, fmt=marker, color=colour, ms=4, label=label)
    ax.axvline(1, color=DATA, linewidth=0.8)
    _rows(ax, list(rows.index))
    ax.set_xlabel("ratio, with its 90% interval")
    legend(ax)
    return ax


def states_its_errors(diagnosis: Diagnosis) -> bool:
    groups = diagnosis.groups
    return ((groups["R"] * groups["assumed_R"]).notna() | groups["consistency_ratio"].notna()).any()


def mean_innovations(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
    """Each group's mean innovation, in its own standard deviations."""
    ax = axes(ax)
    rows = _largest(diagnosis.groups)
    sd = np.sqrt(rows["innovation_variance"].where(rows["innovation_variance"] > 0))
    value = rows["mean_innovation"] / sd
    lower = rows["mean_innovation_lower"] / sd
    ax.errorbar(value, range(len(rows)), xerr=value - lower, fmt="o", color=FIT, ms=4)
    ax.axvline(0, color=DATA, linewidth=0.8)
    _rows(ax, list(rows.index))
    ax.set_xlabel("mean innovation (standard deviations)")
    return ax


def covariance_by_distance(
    diagnosis: Diagnosis, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """A group's covariances, with their variances at zero. Transverse parts are dashed."""
    name = chosen(name, diagnosis.by_distance, "observations with positions")
    binned = diagnosis.by_distance[name]
    units = squared(diagnosis.groups["units"][name])
    ax = axes(ax)
    distance = binned["distance"].values
    radial = "part" in binned.dims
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
        variance = binned.get(f"{quantity}_variance")
        if variance is not None:
            ax.plot(0, variance, marker, color=colour, clip_on=False)
    length = float(binned["length"])
    if np.isfinite(length):
        r = np.linspace(0, distance[-1], 100)
        shape = curve(CORRELATIONS[binned.attrs["correlation"]], r / length, radial)
        ax.plot(r, float(binned["correlated_variance"]) * shape, "k:", label="extrapolation")
    ax.axhline(0, color=DATA, linewidth=0.5)
    ax.set(xlabel=labelled("distance", binned.attrs["distance_units"]))
    ax.set(ylabel=labelled("covariance", units), xlim=0)
    legend(ax, literal(name, 45) + (" (dashed: transverse)" if radial else ""))
    return ax


def correlation_matrix(
    diagnosis: Diagnosis, ax: Axes | None = None, *, name: str | None = None, raw: bool = False
) -> Axes:
    """Between channels or variables: of R, repaired unless `raw`, or else of the innovations."""
    matrices = diagnosis.matrices[
        chosen(name, diagnosis.matrices, "channels or variables that are reported together")
    ]
    kind = "innovation_covariance" if "R" not in matrices else "R_raw" if raw else "R"
    matrix = matrices[kind]
    ax = axes(ax)
    variances = matrix.values.diagonal()
    sd = np.sqrt(np.where(variances > 0, variances, np.nan))
    labels = matrix[matrix.dims[0]].values
    image = ax.imshow(matrix.values / np.outer(sd, sd), cmap="RdBu_r", vmin=-1, vmax=1)
    ticks = np.arange(len(labels))[:: -(-len(labels) // _MOST_LABELS)]
    names = [literal(str(label), 22) for label in labels[ticks]]
    slanted: dict = {"rotation": 30, "ha": "right"} if "variable" in matrix.dims else {}
    ax.set_xticks(ticks, names, fontsize=8, **slanted)
    ax.set_yticks(ticks, names, fontsize=8)
    ax.set(title=_TITLES[kind], xlabel="channel" if "channel" in matrix.dims else "")
    ax.figure.colorbar(image, ax=ax, label="correlation")
    return ax


def split(diagnosis: Diagnosis, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """The posterior variance of each part of a group's innovations."""
    name = chosen(name, diagnosis.posteriors, "a diagnosis with --split")
    units = squared(diagnosis.groups["units"][name])
    ax = axes(ax)
    posterior = diagnosis.posteriors[name].children["posterior"].dataset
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


def _largest(groups: pd.DataFrame) -> pd.DataFrame:
    return groups[groups.index.isin(groups["count"].nlargest(_MOST_GROUPS).index)]


def _rows(ax: Axes, names: list[str]) -> None:
    ax.set_yticks(
        range(len(names)),
        [literal(name, 45) for name in names],
        fontsize=9 if len(names) < 18 else 7,
    )
    ax.set_ylim(len(names) - 0.5, -0.5)
