"""Plots of paired input."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.matching.times import usual_step
from bayes_reperr.archive.overview import Overview
from bayes_reperr.inference.variables import units_of
from bayes_reperr.plots.chart import Chart
from bayes_reperr.plots.domain import draw_map, name_sites
from bayes_reperr.plots.requirements import require
from bayes_reperr.plots.style import FIT, PRACTICE, axes, labelled, legend

_MOST_DOTS = 20_000


def innovation_map(
    overview: Overview, ax: Axes | None = None, *, layer: int = 0, projected: bool = False
) -> Axes:
    """Each site's mean of observed minus forecast, over the forecast's cells."""
    pairs, units = _of_layer(overview, layer)
    cells = overview._coarse.parts[0]
    chart = Chart(cells.grid, projected)
    label = labelled("observed minus forecast, mean", units)
    sites = np.column_stack([pairs[name] for name in cells.grid.geometry.names])
    innovations = pairs["observed"] - pairs["forecast"]
    if "report" in pairs.dims:
        means = innovations.to_series().groupby(pairs["site"].values).transform("mean").to_numpy()
        shown = np.random.default_rng(0).permutation(len(sites))[:_MOST_DOTS]
        return draw_map(
            axes(ax), chart, cells, label, None, sites[shown], means[shown], signed=True
        )
    means = innovations.mean("time").values
    ax = draw_map(axes(ax), chart, cells, label, None, sites, means, signed=True)
    name_sites(ax, pairs.get("station", pairs["site"]).values, chart(sites))
    return ax


def paired_series(
    overview: Overview, ax: Axes | None = None, *, first: int | None = None, layer: int = 0
) -> Axes:
    """The observed and the forecast, averaged over the reporting sites, on all or `first` dates."""
    pairs, units = _of_layer(overview, layer)
    if "report" in pairs.dims:
        means = pairs.drop_dims("time").groupby("date").mean().rename(date="time")
        means["time"] = pairs["time"].values[means["time"]]
    else:
        means = pairs.where((pairs["observed"] - pairs["forecast"]).notnull()).mean("site")
    means = means.head(time=first or overview.dates)
    ax = axes(ax)
    dates = Dates(means["time"].values)
    breaks = 1 + np.flatnonzero(np.diff(dates.days) > 5 * usual_step(dates))
    times = dates.days  # Which is how Matplotlib counts its own dates.
    if dates.values.dtype.kind == "M":
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif dates.calendar == "steps":
        ax.set_xlabel("step")
    else:
        times = times - times[0]
        ax.set_xlabel(f"days since {dates.labels[0][:10]}")
    width = np.clip(150 / len(times), 0.3, 1.2)
    for name, colour, weight in (("observed", FIT, 2), ("forecast", PRACTICE, 1)):
        x, y = (np.insert(values, breaks, np.nan) for values in (times, means[name].values))
        ax.plot(x, y, color=colour, linewidth=weight * width, label=name)
    ax.set_ylabel(labelled("mean over the sites", units))
    for line in legend(ax).get_lines():
        line.set_linewidth(2)
    return ax


def _of_layer(overview: Overview, layer: int) -> tuple[xr.Dataset, str]:
    """The pairs of one of a joint fit's variables and levels, and their units."""
    pairs = overview.pairs
    if "layer" in pairs.coords:
        require(layer in pairs["layer"], f"a layer from 0 to {int(pairs['layer'].max())}")
        pairs = pairs.isel({pairs["layer"].dims[0]: pairs["layer"].values == layer})
    return pairs, units_of(pairs, pairs["forecast"].attrs["units"])
