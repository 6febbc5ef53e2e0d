"""A forecast that comes as fields."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts import sampling
from bayes_reperr.archive.forecasts.climate import Climate
from bayes_reperr.archive.forecasts.protocol import State
from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.matching.times import TimeMatching
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import Layer, describing
from bayes_reperr.archive.space.sites import Sites


@dataclass(frozen=True, eq=False)
class GriddedForecast:
    """A `Forecast`, whose values may stay in their files until a date is needed."""

    layer_fields: list[LayerField]
    matching: TimeMatching

    @property
    def dates(self) -> Dates:
        return self.layer_fields[0].field.dates

    @property
    def calendar(self) -> str:
        return "standard" if self.dates.timeless else self.dates.calendar

    def column(self, variable: Layer) -> list[Layer]:
        return [layer for layer, _ in self.fields_of(variable)]

    def fields_of(self, variable: Layer) -> list[LayerField]:
        """The levels that a variable is held against."""
        layers = [layer for layer, _ in self.layer_fields]
        return [self.layer_fields[index] for index in describing(layers, variable)]

    def state(self, cells: Cells, sites: Sites, notes: Notes) -> State:
        values = []
        for layer_field, part in zip(self.layer_fields, cells.parts, strict=True):
            layer, field = layer_field.on(self.dates, self.matching)
            values.append(field.at(part, "predictor" if layer.role == "predictor" else "forecast"))
        return State(self.dates, np.hstack(values), cells)

    def at(self, observations: Observations, notes: Notes) -> tuple[Observations, list[Climate]]:
        observations = sampling.in_windows(observations, self.dates, self.matching, notes)
        observations, moments = sampling.sampled(observations, self.layer_fields)
        layers = zip(self.layer_fields, moments, strict=True)
        climates = [Climate.of(layer, field.grid, of_layer) for (layer, field), of_layer in layers]
        return observations, climates

    def operators(
        self, observations: Observations, slopes: dict[str, np.ndarray], date: int
    ) -> list[csr_array]:
        return sampling.operators(observations, self.layer_fields, slopes, date)

    def why_unpaired(self, observations: Observations) -> dict[str, int]:
        is_untimely = sampling.time_weights(observations["day"], self.dates).sum(axis=0) == 0
        is_outside = np.isnan(observations["forecast"]) & ~is_untimely
        extent = self.layer_fields[0].field.grid.points.extent
        in_time = f"outside the forecast's times ({self.dates}), or in a gap"
        in_space = (
            f"outside the forecast's cells ({extent}) or levels, or where a field has no value"
        )
        return {in_time: is_untimely.sum(), in_space: is_outside.sum()}
