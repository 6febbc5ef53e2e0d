"""Faults that show only in a station's series: a stuck sensor, and one station under two names."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import listing

SHORTEST_RUN = 6
_FALSE_ALARMS = 1e-3
_FEWEST_SHARED = 20
_SAME_PLACE = 1.0
"""In kilometres, since lists of stations round their positions."""


@dataclass(frozen=True, eq=False)
class StationSeries:
    """Observations of one variable at one level, in order of station and then of time."""

    rows: pd.DataFrame
    """`station` and `date` are positions among the names and the dates. Beside them are the
    observed `value` and the `forecast` there."""
    dates: Dates
    names: np.ndarray
    points: Points

    def without_stuck_runs(self, notes: Notes) -> "StationSeries":
        """Drop stuck runs, and any lone return to a stuck value that is far from the forecast."""
        runs = self._runs()
        if runs.empty or runs["length"].max() < SHORTEST_RUN:
            return self
        stuck_runs = runs[self._are_stuck(runs)]
        station, date, value, forecast = self._columns()
        kept = np.ones(len(value), bool)
        for (index, stuck_value), group in stuck_runs.groupby(["station", "value"]):
            what = f"observations of {self.names[index]}"
            for first, last in zip(group["first"], group["last"], strict=True):
                kept[first : last + 1] = False
            ends = date[group[["first", "last"]].to_numpy()]
            periods = listing((self.dates[pair] for pair in ends), 8)
            why = f"stuck at {stuck_value:g}, and left out: {periods}"
            notes.add(group["length"].sum(), what, why)

            rest = np.flatnonzero(kept & (station == index))
            lone = rest[(value[rest] == stuck_value) & _outlying(value[rest] - forecast[rest])]
            days = (str(label).removesuffix("T00:00:00") for label in self.dates.labels[date[lone]])
            why = f"also {stuck_value:g}, far from the forecast, and left out: {listing(days)}"
            notes.add(len(lone), what, why)
            kept[lone] = False
        return StationSeries(self.rows[kept], self.dates, self.names, self.points)

    def without_copies(self, notes: Notes) -> "StationSeries":
        """One station under two names would count twice, and seem to have no instrument error.

        The later name's rows go to the earlier name, unless that has one for the date.
        """
        distance, nearest = self.points.nearest(self.points, 3)
        is_close = distance <= (_SAME_PLACE if self.points.geometry.spherical else 0.0)
        is_earlier = nearest < np.arange(len(self.names))[:, None]
        _, date, value, _ = self._columns()
        members = self.rows.groupby("station").indices
        merged = []
        for later, rank in np.argwhere(is_close & is_earlier):
            earlier = nearest[later, rank]
            if later not in members or earlier not in members:
                continue
            copy = members[later]
            original = members[earlier]
            _, in_copy, in_original = np.intersect1d(
                date[copy], date[original], return_indices=True
            )
            shared = value[copy[in_copy]]
            is_same = np.array_equal(shared, value[original[in_original]])
            if is_same and len(shared) >= _FEWEST_SHARED and np.ptp(shared):
                members[earlier] = np.r_[original, np.delete(members.pop(later), in_copy)]
                merged.append(f"{self.names[later]} with {self.names[earlier]}")
        why = f"merged, having one place and the same values: {listing(merged)}"
        notes.add(len(merged), "sites", why)
        if not merged:
            return self
        parts = [self.rows.iloc[rows].assign(station=index) for index, rows in members.items()]
        rows = pd.concat(parts).sort_values(["station", "date"])
        return StationSeries(rows, self.dates, self.names, self.points)

    def _columns(self) -> list[np.ndarray]:
        return [self.rows[name].to_numpy() for name in ("station", "date", "value", "forecast")]

    def _runs(self) -> pd.DataFrame:
        """Each stretch of equal values at one station, with its `first` and `last` rows."""
        station, _, value, _ = self._columns()
        is_first = np.ones(len(value), bool)
        is_first[1:] = (np.diff(value) != 0) | (np.diff(station) != 0)
        first = np.flatnonzero(is_first)
        length = np.diff(first, append=len(value))
        columns = {"station": station[first], "value": value[first], "length": length}
        return pd.DataFrame(columns | {"first": first, "last": first + length - 1})

    def _are_stuck(self, runs: pd.DataFrame) -> pd.Series:
        """A stuck run is too long for chance, lasts a day, and stays while the forecast moves.

        Chance is each station's own rate of repeating a value, which is high for coarse readings.
        """
        _, date, value, forecast = self._columns()
        first, last, length = (runs[name].to_numpy() for name in ("first", "last", "length"))
        is_ordinary = ~runs["value"].isin(_resting_values(runs))
        repeats = (runs["length"] > 1)[is_ordinary].groupby(runs["station"])
        repeat_rate = ((repeats.sum() + 1) / (repeats.size() + 2)).reindex(runs["station"])
        expected_by_chance = len(runs) * repeat_rate.to_numpy() ** (length - 1)

        days = self.dates.days[date[last]] - self.dates.days[date[first]]
        forecast_range = np.maximum.reduceat(forecast, first) - np.minimum.reduceat(forecast, first)
        steps = np.diff(np.unique(value))
        resolution = np.median(steps) if len(steps) else 0
        return (
            is_ordinary
            & (length >= SHORTEST_RUN)
            & (expected_by_chance < _FALSE_ALARMS)
            & (days >= 1)
            & (forecast_range > 2 * resolution)
        )


def _resting_values(runs: pd.DataFrame) -> list[float]:
    """The values at which the quantity itself stays: no rain, a calm, saturated air.

    Such a value is usual at most stations, or else it is a bound that is often touched briefly.
    """
    counts = np.bincount(runs["station"], runs["length"])
    bounds = runs["value"].min(), runs["value"].max()
    resting = []
    for value in runs["value"][runs["length"] >= SHORTEST_RUN].unique():
        at_value = runs[runs["value"] == value]
        totals = np.bincount(at_value["station"], at_value["length"], len(counts))
        share = np.median(totals[counts > 0] / counts[counts > 0])
        is_brief = len(at_value) > 4 and at_value["length"].median() < SHORTEST_RUN
        if share >= 0.2 or (value in bounds and (share >= 0.02 or is_brief)):
            resting.append(value)
    return resting


def _outlying(innovations: np.ndarray) -> np.ndarray:
    """Whether each innovation is over four robust deviations from their median."""
    if np.isnan(innovations).all():
        return np.zeros(len(innovations), bool)
    sizes = np.abs(innovations - np.nanmedian(innovations))
    return np.asarray(sizes > 4 * 1.48 * np.nanmedian(sizes))
