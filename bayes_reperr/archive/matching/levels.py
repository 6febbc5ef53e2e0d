"""Gather observations at any levels into layers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_reperr.archive.forecasts.protocol import State
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observed_variable import ObservedVariable
from bayes_reperr.archive.space.interpolation import to_points
from bayes_reperr.archive.space.layers import (
    Layer,
    describing,
    in_level_units,
    vertical_coordinate,
    vertical_weights,
    weights_at,
)
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError, listing

_RECURRING = 0.2
"""A level at which a station observes on this share of its dates is a layer of its own."""


def standard_levels(
    observations: ObservedVariable, column: Sequence[Layer], units: str
) -> np.ndarray:
    """The levels that recur at a station, and the forecast's, in the observations' units."""
    rows = observations.rows
    counts = rows.groupby(["site", "level"]).size()
    dates = rows.groupby("site")["time"].nunique().reindex(counts.index, level="site")
    recurring = counts.index.get_level_values("level")[counts >= _RECURRING * dates.clip(lower=10)]
    return with_those_of(column, recurring.to_numpy(), units)


def with_those_of(column: Sequence[Layer], levels: np.ndarray, units: str) -> np.ndarray:
    """These `levels` and those of the forecast, in ascending order."""
    forecast_levels = in_level_units(
        np.array([layer.level for layer in column]), column[0].level_units, units
    )
    others = [x for x in forecast_levels if not np.isclose(levels, x, rtol=1e-6, atol=0).any()]
    return np.unique([*levels, *(float(f"{x:.7g}") for x in others)])


def by_level(
    observations: ObservedVariable,
    levels: np.ndarray,
    column: Sequence[Layer],
    units: str,
    notes: Notes,
) -> dict[int, ObservedVariable]:
    """The observations that are nearest to each of these levels, at most one a station and time."""
    obs_levels = observations.rows["level"].to_numpy()
    within = ~np.isnan(vertical_weights(column, obs_levels, units)[:, 0])
    if not within.any():
        raise InputError(
            f"The observations' levels ({listing(np.unique(obs_levels))} {units}) are all outside "
            f"those of the forecast ({listing(layer.label for layer in column)}). "
            "Check their units."
        )
    why = f"above or below all the forecast's levels: {listing(np.unique(obs_levels[~within]))}"
    notes.add((~within).sum(), "observations", why)
    axis = vertical_coordinate(levels, units)
    at = vertical_coordinate(obs_levels[within], units)
    nearest = pd.Index(axis).get_indexer(pd.Index(at), "nearest")
    rows = observations.rows[within].assign(nearest=nearest, apart=np.abs(at - axis[nearest]))
    kept = rows.sort_values("apart", kind="stable").drop_duplicates(["site", "time", "nearest"])
    notes.add(
        len(rows) - len(kept), "observations", "left out for another that is nearer to a level"
    )
    why = "moved to the nearest level, keeping their departures from the forecast"
    notes.add((kept["apart"] > 1e-6).sum(), "observations", why)
    return {
        int(index): replace(observations, rows=part.sort_index().drop(columns=["nearest", "apart"]))  # type: ignore[arg-type]
        for index, part in kept.groupby("nearest")
    }


def moved_to(
    layer: Layer, observations: ObservedVariable, at: Points, state: State, rows: np.ndarray
) -> ObservedVariable:
    """Add the forecast at the layer's level, less that at each observation's own.

    `at` has the place of each of the observations' sites, and `rows` the state's row for each date.
    """
    if layer.level is None or (observations.rows["level"] == layer.level).all():
        return observations
    cells = state.cells
    obs_levels = observations.rows["level"].to_numpy()
    sources = describing(cells.layers, layer)
    column = [cells.layers[index] for index in sources]
    change = weights_at(column, layer) - vertical_weights(column, obs_levels, layer.level_units)
    values = observations.rows["value"].to_numpy(copy=True)
    for source, weights in zip(sources, change.T, strict=True):
        if weights.any():
            H = to_points(cells.parts[source], at).weights
            forecast = state.values[np.ix_(rows, cells.points.by_layer[source])] @ H.T
            values += np.where(
                weights == 0, 0, weights * forecast[observations.date, observations.site]
            )
    return replace(observations, rows=observations.rows.assign(value=values)).where(
        np.isfinite(values)
    )
