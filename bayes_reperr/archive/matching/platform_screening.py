"""Screen observations anywhere by the same rules as those at fixed sites.

A rule that needs a series applies to the platforms that have a name.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.dates import later
from bayes_reperr.archive.io.tables.observations import MOST_POSITIONS
from bayes_reperr.archive.matching import plausibility
from bayes_reperr.archive.matching.collocation import check_series, to_judge
from bayes_reperr.archive.matching.dependence import Values, independent
from bayes_reperr.archive.matching.pairing import FEWEST_DATES
from bayes_reperr.archive.matching.sensor_faults import SHORTEST_RUN, StationSeries
from bayes_reperr.archive.matching.unit_mistakes import check_units
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.space.layers import Layer

_FEWEST_JUDGED = 20
_MOST_STATIONS = 200
"""The stations with the longest series stand for the rest, in the search for a mistake."""


def screened(
    observations: Observations, notes: Notes, *, has_outliers: Callable[[str], bool]
) -> Observations:
    """Drop stuck runs and copied stations. `has_outliers` is asked of each variable."""
    rows = observations.rows.copy()
    kept = np.ones(len(rows), bool)
    for variable, members in zip(observations.variables, observations.by_variable, strict=True):
        with notes.about(observations.subject(variable)) as variable_notes:
            for series in _series_by_level(observations, members):
                sound = series.without_stuck_runs(variable_notes).without_copies(variable_notes)
                kept[series.rows.index.difference(sound.rows.index)] = False
                rows.loc[sound.rows.index, "site"] = sound.names[sound.rows["station"]]
            remaining = observations.holding(rows.iloc[members[kept[members]]])
            _check_for_mistakes(
                remaining, variable, has_outliers(variable.variable), variable_notes
            )
    return observations.holding(rows[kept])


def without_dependent(observations: Observations, notes: Notes) -> Observations:
    """Drop any variable that is an exact function of the others."""
    if len(observations.variables) < 2:
        return observations
    occasion = ["day", "level", *observations.geometry.names]
    keys = observations.rows.groupby(occasion, dropna=False).ngroup().to_numpy()
    candidates = []
    for variable, members in zip(observations.variables, observations.by_variable, strict=True):
        values = pd.Series(observations["value"][members], keys[members])
        spread = float((values - observations["forecast"][members]).std(ddof=0)) or 1.0
        candidates.append(Values(Layer(variable.variable), values.groupby(level=0).first(), spread))
    kept = independent(candidates, notes)
    position = pd.Index(kept).get_indexer(observations["variable"])
    rows = observations.rows.assign(variable=position)[position >= 0].reset_index(drop=True)
    return Observations(
        rows, observations.geometry, tuple(observations.variables[index] for index in kept)
    )


def check_pooled(
    observations: Observations, variable: Layer, has_outliers: bool, notes: Notes
) -> None:
    """The signs of a mistake that need no series: other units, and no relation to the forecast."""
    if len(observations) < _FEWEST_JUDGED:
        return
    forecast = observations["forecast"]
    values = to_judge(observations["value"], forecast, has_outliers=has_outliers)
    check_units(values[:, None], forecast[:, None], variable.units, np.array(["all"]), notes)
    plausibility.check_explained(values, forecast, notes)


def _on_the_window(rows: pd.DataFrame) -> np.ndarray:
    """The forecast's time that each row is nearest to."""
    if rows["time"].dtype.kind in "fiu":  # Step numbers.
        return np.asarray(rows["window"])
    lateness = (rows["day"] - rows["window"]).to_numpy()
    return later(rows["time"].to_numpy(), -86400 * lateness)


def _series_by_level(observations: Observations, members: np.ndarray) -> Iterator[StationSeries]:
    """The series of the named platforms, each at its last position. The rows keep their index."""
    rows = observations.rows.iloc[members]
    rows = rows[rows["site"] != ""]
    length = rows.groupby(["site", "level"], dropna=False)["value"].transform("size")
    for _, level in rows[length >= SHORTEST_RUN].groupby("level", dropna=False):
        level = level.sort_values(["site", "day"])
        station, names = pd.factorize(level["site"])
        date, times = pd.factorize(level["time"], sort=True)
        last = observations.holding(level.drop_duplicates("site", keep="last"))
        table = level[["value", "forecast"]].assign(station=station, date=date)
        yield StationSeries(table, Dates(np.asarray(times)), np.asarray(names), last.points)


def _check_for_mistakes(
    observations: Observations, variable: Layer, has_outliers: bool, notes: Notes
) -> None:
    """Check the series of the fixed stations, if there are any, and all the rest pooled."""
    rows = observations.rows
    axes = list(observations.geometry.names)
    positions = rows[["site", *axes]].drop_duplicates().groupby("site").size()
    fixed = positions.index[(positions <= MOST_POSITIONS) & (positions.index != "")]
    at_stations = rows[rows["site"].isin(fixed)]
    at_stations = at_stations.assign(lateness=(at_stations["day"] - at_stations["window"]).abs())
    nearest = at_stations.sort_values("lateness").drop_duplicates(["site", "level", "window"])
    series = nearest.groupby(["site", "level"], dropna=False).ngroup()
    lengths = series.value_counts()
    longest = lengths.index[lengths >= FEWEST_DATES][:_MOST_STATIONS]
    chosen = nearest.assign(series=series)[series.isin(longest)]

    if len(chosen):
        observed, forecast = (
            chosen.pivot(index="window", columns="series", values=column).to_numpy()
            for column in ("value", "forecast")
        )
        names = chosen.groupby("series")["site"].first().to_numpy()
        first = chosen.drop_duplicates("window").sort_values("window")
        dates = Dates(_on_the_window(first))
        check_series(
            observed, forecast, dates, variable.units, names, notes, has_outliers=has_outliers
        )
    rest = rows[~rows["site"].isin(chosen["site"])]
    check_pooled(observations.holding(rest), variable, has_outliers, notes)
