"""The sources of a forecast: its fields or table, any predictors, and the user's operators."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from itertools import product
from typing import cast

import numpy as np

from bayes_reperr.archive.forecasts.climate import CellMoments, Climate
from bayes_reperr.archive.forecasts.user_operators import derived
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.reader import read_table
from bayes_reperr.archive.io.tables.selection import selected_rows
from bayes_reperr.archive.io.tables.table import Table, TableSource
from bayes_reperr.archive.layer_fields import GriddedSource, LayerField, of_layer
from bayes_reperr.archive.limits import check_layer_count
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.variables import split_by_variable
from bayes_reperr.archive.space.layers import Layer, Role
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError


@dataclass(frozen=True, eq=False)
class ForecastSources:
    """The sources as the user gave them, with how they are to be read."""

    forecast: Source | TableSource
    options: ReadOptions = dataclass_field(default_factory=ReadOptions)
    predictors: Source | None = None
    operators: Mapping[str, Callable] = dataclass_field(default_factory=dict)

    @property
    def is_tabled(self) -> bool:
        return bool(self.options.as_table(self.forecast))

    def forecast_tables(
        self, variables: Mapping[str, Sequence[str]], notes: Notes
    ) -> dict[str, Table]:
        """The forecast's rows for each observed variable, which may go by any of some names.

        The only variable of a table serves the only one that is observed, whatever their names.
        """
        options = self.options
        parts = options.as_table(self.forecast)
        if not parts:
            raise InputError(
                "This fit takes its forecasts as a table, with time and site or place."
            )
        places = [["time", "lat"], ["time", "x"]]
        table = read_table(parts, ["time", "site"], options.table, notes, places)
        held = split_by_variable(selected_rows(table, options.select, notes))
        if len(held) == len(variables) == 1:
            return dict(zip(variables, held.values(), strict=True))
        if not table.has("variable"):
            raise InputError(
                "A table of forecasts for several variables needs a column 'variable'."
            )
        return {
            variable: held[name]
            for variable, names in variables.items()
            for name in reversed(names)
            if name in held
        }


class OpenFields:
    """The gridded sources, which stay open until `stack` closes them."""

    def __init__(self, sources: ForecastSources, role: str, stack: ExitStack, notes: Notes) -> None:
        options = sources.options
        self.forecast = GriddedSource(cast(Source, sources.forecast), role, options, stack, notes)
        self.predictors = None
        if sources.predictors is not None:
            self.predictors = GriddedSource(sources.predictors, "predictors", options, stack, notes)
        self._options = options
        self.notes = notes

    def all_levels(
        self, variables: Collection[str], *, with_spread: bool, around: Points | None
    ) -> list[LayerField]:
        """These variables of the forecast, and all the predictors."""
        check_layer_count(self.forecast.count_layers(variables))
        roles: list[Role] = ["forecast", "spread"] if with_spread else ["forecast"]
        layer_fields = []
        for role, name in product(roles, variables):
            layer_fields += self.forecast.layer_fields(name, role, around=around)
        if self.predictors:
            for name in self.predictors.held:
                layer_fields += self.predictors.layer_fields(name, "predictor", around=around)
        return layer_fields

    def like(
        self, layers: Sequence[Layer], *, timeless: bool, around: Points | None
    ) -> list[LayerField]:
        """These layers of a fit, in its units."""
        variables = {layer.variable for layer in layers if layer.role == "forecast"}
        if self._options.forecast_var and len(variables) > 1:
            raise InputError("A joint fit finds its variables by their names. Leave out --var.")
        is_alone = len(layers) == 1
        by_field = dict[str, list[LayerField]]()
        layer_fields = []
        for layer in layers:
            source = self.predictors if layer.role == "predictor" else self.forecast
            if source is None:
                raise InputError(f"This fit has the predictor {layer.variable}. Give --predictors.")
            if layer.field not in by_field:
                name = layer.variable
                if len(variables) == 1 and source is self.forecast:
                    name = source.chosen(name, self._options.forecast_var)
                levels = source.layer_fields(
                    name,
                    layer.role,
                    timeless=timeless,
                    around=around,
                    is_alone=is_alone,
                    streamed=is_alone,
                )
                by_field[layer.field] = [level.named(layer.variable) for level in levels]
            with self.notes.about("" if is_alone else layer.label) as notes:
                layer_fields.append(of_layer(by_field[layer.field], layer, notes))
        return layer_fields


def with_derived(
    layer_fields: Sequence[LayerField], operators: Mapping[str, Callable], options: ReadOptions
) -> list[LayerField]:
    """The fields on the first one's dates, with what the operators derive. Predictors come last."""
    dates = layer_fields[0].field.dates
    aligned = [layer_field.on(dates, options.matching) for layer_field in layer_fields]
    results = [
        output
        for name, function in operators.items()
        for output in derived(name, function, aligned)
    ]
    return sorted([*aligned, *results], key=lambda layer_field: layer_field.layer.informs)


def as_static(layer_field: LayerField) -> LayerField:
    """A predictor that does not change, as one field that serves any time."""
    layer, field = layer_field
    values = np.fmax.reduce(field.values)
    timeless = Climate.of(layer, field.grid, CellMoments.of(values)).layer_field.field
    return LayerField(replace(layer, role="static"), replace(timeless, projection=field.projection))
