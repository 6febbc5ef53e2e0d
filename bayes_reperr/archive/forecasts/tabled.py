"""A forecast that comes as a table of its values at the observations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.climate import (
    DATES_SAMPLED,
    CellMoments,
    Climate,
    sampled_cells,
)
from bayes_reperr.archive.forecasts.protocol import State
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.tables.levels import with_levels
from bayes_reperr.archive.io.tables.observations import read_forecasts, read_members
from bayes_reperr.archive.io.tables.requests import requested
from bayes_reperr.archive.io.tables.selection import at_one_level
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.io.tables.times import read_times
from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.matching.times import TimeMatching
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations, days_of
from bayes_reperr.archive.observed_variable import ObservedVariable
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import Layer, describing, in_level_units
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.errors import InputError, listing

_WINDOW = 0.25
"""In days. Observations with their own forecasts are grouped so, unless they share their times."""
_MOST_PLACES = 5000


@dataclass(frozen=True, eq=False)
class TabledForecast:
    """A `Forecast`. A row serves the observations of its time, variable, and site or place."""

    tables: Mapping[str, Table]
    """By observed variable."""
    layers: Sequence[Layer]
    options: ReadOptions
    calendar: str = "standard"
    stations: Observations | None = None
    """A fit's stations, which give a place to the rows that have only a name."""

    @property
    def matching(self) -> TimeMatching:
        return self.options.matching

    @cached_property
    def dates(self) -> Dates:
        times = [read_times(table, self.calendar, Notes()) for table in self.tables.values()]
        return Dates(np.unique(np.concatenate(times)))

    @cached_property
    def layer_fields(self) -> list[LayerField]:
        stations = self.stations
        assert stations is not None
        geometry = stations.geometry
        axes = list(geometry.names)
        layer_fields = []
        for variable in stations.variables:
            rows, _ = self.rows(variable, geometry, Notes())
            rows = rows.reindex(columns=["time", "site", "forecast", *axes]).fillna({"site": ""})
            rows = stations.holding(rows).at_stations_of(stations).rows
            values = rows.pivot_table("forecast", "time", axes).reindex(self.dates.values)
            places = Points(geometry, values.columns.to_frame().to_numpy(dtype=float))
            grid = Cells.scattered(places).grid
            field = Field(values.to_numpy(), self.dates, grid, variable.units, ("the forecast",))
            layer_fields.append(LayerField(self.column(variable)[0], field))
        return layer_fields

    def column(self, variable: Layer) -> list[Layer]:
        levels = describing(self.layers, variable)
        return [replace(self.layers[index], units=variable.units) for index in levels]

    def state(self, cells: Cells, sites: Sites, notes: Notes) -> State:
        observed_layers = len(sites.points.by_layer)
        parts = []
        for index, layer in enumerate(self.layers):
            names = sites.stations(index % observed_layers).names  # Any spreads repeat the layers.
            subject = layer.label if len(self.layers) > 1 else ""
            with (Notes() if layer.role == "spread" else notes).about(subject) as layer_notes:
                forecasts = self.at_stations(layer, layer_notes)
                unknown = np.setdiff1d(forecasts.names, names)
                why = f"unknown to the fit, and left out: {listing(unknown)}"
                layer_notes.add(len(unknown), "sites", why)
            parts.append((forecasts.dates, forecasts.arranged(names)))
        return State(*on_common_dates(parts), cells)

    def at_stations(self, layer: Layer, notes: Notes) -> ObservedVariable:
        """One layer's forecast or spread, with one value for each station and time."""
        options = self.options
        table = self._rows_at(layer, notes)
        forecasts = read_forecasts(
            table, options.forecast_columns, "standard", options.period, layer.units, notes
        )
        if layer.role != "spread":
            return forecasts
        if "spread" not in forecasts.rows:
            raise InputError("--variance spread needs two or more --forecast-columns.")
        return replace(forecasts, rows=forecasts.rows.assign(value=forecasts.rows["spread"]))

    def rows(self, variable: Layer, geometry: Geometry, notes: Notes) -> tuple[pd.DataFrame, str]:
        """A variable's `forecast` and any `spread`, with what tells them apart; and their units."""
        table = self._table_of(variable)
        rows = requested(table, self.column(variable), geometry, self.calendar, (), Notes())
        names = ["site"] if any(rows["site"] != "") else []
        keys = ["time", *names, *filter(table.has, geometry.names)]
        members, units = read_members(table, self.options.forecast_columns, variable.units, notes)
        return rows[keys].join(members).dropna(subset="forecast").drop_duplicates(), units

    def at(self, observations: Observations, notes: Notes) -> tuple[Observations, list[Climate]]:
        axes = list(observations.geometry.names)
        variables = list(zip(observations.variables, observations.by_variable, strict=True))
        forecasts = []
        for variable, members in variables:
            if len(members):
                known, _ = self.rows(variable, observations.geometry, notes)
                forecasts.append(_looked_up(observations.rows.iloc[members], known, axes))
        days = days_of(observations["time"])
        share_times = self.calendar == "steps" or len(days) >= 5 * len(np.unique(days))
        window = days if share_times else _WINDOW * np.round(days / _WINDOW)
        observations = observations.assign(day=days, window=window, **pd.concat(forecasts))
        climates = [
            at_places(self.column(variable)[0], observations.where(members))
            for variable, members in variables
        ]
        return observations, climates

    def operators(
        self, observations: Observations, slopes: dict[str, np.ndarray], date: int
    ) -> list[csr_array]:
        rows = np.arange(len(observations))
        matrices = []
        for index, (_, field) in enumerate(self.layer_fields):
            entries = slopes["forecast"] * (observations["variable"] == index)
            _, nearest = field.grid.nearest(observations.points, 1)
            shape = len(rows), len(field.grid.points)
            matrices.append(csr_array((entries, (rows, nearest[:, 0])), shape))
        return matrices

    def why_unpaired(self, observations: Observations) -> dict[str, int]:
        why = "without a row of the forecast for their time and their site or place"
        return {why: np.isnan(observations["forecast"]).sum()}

    def _table_of(self, layer: Layer) -> Table:
        if layer.variable in self.tables:
            return self.tables[layer.variable]
        raise InputError(
            f"The table has no forecast of {layer.label}. Add its rows, with the columns "
            "'variable' and 'level' to tell them by."
        )

    def _rows_at(self, layer: Layer, notes: Notes) -> Table:
        table = self._table_of(layer)
        if layer.level is None:
            return at_one_level(table, self.options.level, notes)
        if levelled := with_levels(table, layer.level_units):
            levels = levelled.numbers("level").to_numpy()
            levels = in_level_units(levels, levelled.annotation("level"), layer.level_units)
            is_at_level = np.isclose(levels, layer.level, rtol=1e-6, atol=0)
            if is_at_level.any():
                return levelled.where(is_at_level)
        raise InputError(
            f"{table.name} has no forecast of {layer.label}. Add its rows, with a column 'level'."
        )


def on_common_dates(parts: Sequence[tuple[Dates, np.ndarray]]) -> tuple[Dates, np.ndarray]:
    """The arrays side by side on the dates that any has, with NaN on the others."""
    dates = Dates(np.unique(np.concatenate([part_dates.values for part_dates, _ in parts])))
    blocks = []
    for part_dates, values in parts:
        blocks.append(np.full((len(dates), values.shape[1]), np.nan))
        blocks[-1][np.searchsorted(dates.values, part_dates.values)] = values
    return dates, np.hstack(blocks)


def at_places(layer: Layer, observations: Observations) -> Climate:
    """The climate of the forecasts at some observations. Its cells are the most observed places."""
    axes = list(observations.geometry.names)
    rows = observations.rows.dropna(subset="forecast")
    by_place = rows.groupby(axes)["forecast"].agg(["count", "mean", "var"]).fillna(0)
    by_place = by_place.sample(frac=1, random_state=0).nlargest(_MOST_PLACES, "count")
    places = by_place.index.to_frame(index=False)
    grid = Cells.scattered(Points(observations.geometry, places.to_numpy(dtype=float))).grid
    sampled = rows.merge(
        places.iloc[sampled_cells(len(places))].assign(cell=lambda t: range(len(t)))
    )
    sample = sampled.pivot_table("forecast", "window", "cell").to_numpy()[:DATES_SAMPLED]
    count, mean, variance = by_place.to_numpy().T
    return Climate.of(layer, grid, CellMoments(count, mean, (count - 1) * variance, sample))


def _looked_up(asked: pd.DataFrame, known: pd.DataFrame, axes: list[str]) -> pd.DataFrame:
    """Each row's forecast, matched by site and place; or else by either, if that is unambiguous."""
    values = [name for name in ("forecast", "spread") if name in known]
    forecasts = pd.DataFrame(np.nan, asked.index, values)
    for keys in (["site", *axes], axes, ["site"]):
        if set(keys) <= set(known) and len(left := asked[forecasts["forecast"].isna()]):
            keys = ["time", *keys]
            clear = known[keys + values].drop_duplicates().drop_duplicates(keys, keep=False)
            clear = clear[clear["site"] != ""] if keys[1:] == ["site"] else clear
            forecasts.loc[left.index] = left[keys].merge(clear, "left", keys)[values].to_numpy()
    return forecasts
