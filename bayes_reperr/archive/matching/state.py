"""The state of a joint fit: the forecast's layers, and all else that the bias may depend on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.gridded import GriddedForecast
from bayes_reperr.archive.forecasts.protocol import State
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.matching.cells import Survey, usable_cells, within_reach, without_gaps
from bayes_reperr.archive.matching.pairing import check_length
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.quantity import Quantity
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.interpolation import to_points
from bayes_reperr.archive.space.layers import Layer, describing, weights_at
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.units import same
from bayes_reperr.errors import InputError


@dataclass(frozen=True, eq=False)
class StateFields:
    """The state's layers before their cells are chosen. Those that vary share their dates."""

    varying: list[LayerField]
    static: list[LayerField]

    @classmethod
    def of(cls, forecast: GriddedForecast) -> "StateFields":
        varying = [field for field in forecast.layer_fields if field.layer.role != "static"]
        return cls(
            varying, [field for field in forecast.layer_fields if field.layer.role == "static"]
        )

    @property
    def layers(self) -> list[Layer]:
        return [layer_field.layer for layer_field in self.varying]

    def column(self, observed: Layer) -> list[LayerField]:
        """The levels of the variable that something observed is held against."""
        return [self.varying[index] for index in describing(self.layers, observed)]

    def in_units_of(self, observed: Sequence[Layer]) -> "StateFields":
        """Each variable of the forecast takes the units of whatever is held against it."""
        varying = list(self.varying)
        first = dict[str, Layer]()
        for layer in (layer for layer in observed if layer.units):
            other = first.setdefault(layer.source, layer)
            if not same(layer.units, other.units):
                raise InputError(
                    f"{other.variable} is in {other.units} and {layer.variable} in {layer.units}, "
                    f"but both are held against {layer.source}. Give them the same units."
                )
            with Notes().about(layer.variable):
                for index in describing(self.layers, layer):
                    varying[index] = self.varying[index].in_units(other.units)
        return replace(self, varying=varying)

    def stacked(self, places: Points, reach: float, notes: Notes) -> State:
        """The cells within so many spacings of some `places`, on the dates that have them all.

        A fine predictor keeps its nearest cell to each of those places and of the forecast's cells.
        """
        dates = self.varying[0].field.dates
        parts = list[Cells]()
        kept = np.ones(len(dates), bool)
        for layer, field in self.varying:
            role = "predictor" if layer.role == "predictor" else "forecast"
            with notes.about(layer.label) as layer_notes:
                there = np.flatnonzero(np.isfinite(field.values).any(axis=1))
                layer_notes.add(len(dates) - len(there), "dates", f"absent from the {role}")
                values = field.values[there]
                survey = Survey.of(values)
                cells = usable_cells(survey, field.grid, role, layer_notes)
                spacing = max(field.grid.spacing, self.varying[0].field.grid.spacing)
                cells = within_reach(cells, places, reach * spacing, role, layer_notes)
                if layer.role == "predictor":
                    cells = _nearest(cells, places, parts[0].points)
                cells, complete = without_gaps(values, survey, cells, role, layer_notes)
            kept &= np.isin(np.arange(len(dates)), there[complete])
            parts.append(cells)
        check_length(int(kept.sum()))
        pairs = zip(self.varying, parts, strict=True)
        values = np.hstack(
            [layer_field.field.values[:, part.index][kept] for layer_field, part in pairs]
        )
        return State(dates[kept], values, Cells.stacked(parts, self.layers))

    def field_at(self, observed: Layer, dates: Dates) -> Field | None:
        """The forecast on these dates at a layer's own level, unless that is past them all."""
        column = self.column(observed)
        weights = weights_at([layer_field.layer for layer_field in column], observed)
        if np.isnan(weights).any():
            return None
        used = [(w, layer_field.field) for w, layer_field in zip(weights, column, strict=True) if w]
        first = used[0][1]
        rows = np.isin(first.dates.labels, dates.labels)
        values = np.sum([weight * field.values[rows] for weight, field in used], axis=0)
        quantity = first.quantity if observed.level is None else replace(first.quantity, level=None)
        quantity = quantity if observed.source == observed.variable else Quantity()
        return replace(first, series=values, dates=dates, quantity=quantity)

    def covariates(self, points: Points) -> dict[str, np.ndarray]:
        """The static fields at these points, with NaN outside their grids."""
        covariates = {}
        for layer, field in self.static:
            values = np.fmax.reduce(field.values)
            cells = Cells(field.grid, np.flatnonzero(np.isfinite(values)))
            weights, inside, _ = to_points(cells, points)
            covariates[layer.label] = np.where(inside, weights @ values[cells.index], np.nan)
        return covariates


def _nearest(cells: Cells, *others: Points) -> Cells:
    nearest = [points.nearest(cells.points)[1][:, 0] for points in others]
    return Cells(cells.grid, cells.index[np.unique(np.concatenate(nearest))])
