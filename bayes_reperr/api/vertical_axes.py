"""Find the levels of a fit's variables, and what they count from, for an export."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import cast

import numpy as np

from bayes_reperr.api.options import CommandInput
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.levels import (
    is_named_for_levels,
    level_units,
    with_levels,
    with_stated_level,
)
from bayes_reperr.archive.io.tables.selection import selected_rows
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.layer_fields import GriddedSource
from bayes_reperr.archive.layout import Layout
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions, same_source
from bayes_reperr.archive.quantity import datum_named
from bayes_reperr.archive.space.geometry import SPHERE
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError, listing
from bayes_reperr.exports.vertical import VerticalAxis
from bayes_reperr.inference.summary import Summary

_NOWHERE = Points(SPHERE, np.zeros((0, 2)))
"""Fields are read around this, so that none of their values is loaded."""


def vertical_axes(
    layout: Layout,
    summary: Summary,
    inputs: CommandInput,
    observations: Mapping[str, Table],
    options: ReadOptions,
) -> dict[str, VerticalAxis]:
    """Each observed variable's axis. A fit keeps no datum, so the forecast or table must say.

    A variable that was fitted without levels gets several, if its table has them.
    """
    has_levels = any(variable.level is not None for variable in layout.variables)
    layers = layout.observed if has_levels else layout.variables
    forecasts = []
    in_fields = {}
    if not layout.is_tabled:
        in_fields = _in_fields(layers, cast(Source, inputs.forecast), options)
    elif not (observations and same_source(inputs.forecast, inputs.obs)):
        forecasts.append(options.whole_table(options.as_table(inputs.forecast), [], [], Notes()))
    recorded = [] if has_levels else _recorded(summary)

    axes = {}
    for variable in dict.fromkeys(layer.variable for layer in layers):
        column = [layer for layer in layers if layer.variable == variable]
        tables = [observations[variable], *forecasts] if variable in observations else forecasts
        in_field = in_fields.get(variable, VerticalAxis())
        if column[0].level is not None:
            axes[variable] = in_field if in_field.levels else _as_fitted(column, tables)
            continue
        stated = [in_field, *(_in_table(table, variable, options) for table in tables)]
        axes[variable] = _of_one_level(stated, recorded, was_chosen=options.level is not None)
    return axes


def _of_one_level(
    stated: Sequence[VerticalAxis], recorded: Sequence[VerticalAxis], *, was_chosen: bool
) -> VerticalAxis:
    """The first stated axis, which must be one that the fit has recorded, if it has any."""
    stated, recorded = (
        [axis for axis in axes if axis.levels and (was_chosen or not axis.describes_surface)]
        for axes in (stated, recorded)
    )
    axis = next(iter([*stated, *recorded]), VerticalAxis())
    if recorded and not any(map(axis.is_at, recorded)):
        raise InputError(
            f"This fit is of the level {recorded[0]}, and its corrections do not hold at {axis}. "
            "Fit that level, or choose the fit's with --level."
        )
    return axis


def _in_fields(
    layers: Sequence[Layer], forecast: Source, options: ReadOptions
) -> dict[str, VerticalAxis]:
    """The axes of the variables that the files hold, and not of those that an operator derives."""
    sources = {
        layer.variable: options.forecast_var or layer.source or layer.variable for layer in layers
    }
    axes = {}
    with ExitStack() as stack:
        files = GriddedSource(forecast, "forecast", options, stack, Notes())
        for variable, source in sources.items():
            if len(sources) == len(files.held) == 1:
                source = files.only()
            if source not in files.held:
                continue
            layer_fields = files.layer_fields(source, "forecast", timeless=True, around=_NOWHERE)
            quantities = [layer_field.field.quantity for layer_field in layer_fields]
            levels = tuple(quantity.level for quantity in quantities if quantity.level is not None)
            units = quantities[0].level_units or files.held[source].level_units
            axes[variable] = VerticalAxis(levels, units, quantities[0].datum)
    return axes


def _in_table(table: Table, variable: str, options: ReadOptions) -> VerticalAxis:
    table = selected_rows(table, options.select, Notes())
    if table.has("variable") and (is_own := table.text("variable") == variable).any():
        table = table.where(is_own)
    for header in filter(is_named_for_levels, options.select.keys() & set(table.cells)):
        table = table.taking("level", header)
    levelled = with_stated_level(table, options.level)
    if not levelled:
        return VerticalAxis()
    levels = levelled.numbers("level").dropna().unique().tolist()
    if options.level in levels:
        levels = [options.level]
    axis = VerticalAxis(tuple(levels), level_units(levelled), datum_named(levelled.header("level")))
    return VerticalAxis() if len(levels) > 1 and axis.may_be_at_surface else axis


def _as_fitted(column: Sequence[Layer], tables: Sequence[Table]) -> VerticalAxis:
    levels = tuple(layer.level for layer in column if layer.level is not None)
    axis = VerticalAxis(levels, column[0].level_units)
    for levelled in filter(None, (with_levels(table, axis.units) for table in tables)):
        units = axis.units or level_units(levelled)
        return replace(axis, units=units, datum=datum_named(levelled.header("level")))
    return axis


def _recorded(summary: Summary) -> list[VerticalAxis]:
    """A fit to one level has no layers to say which, but its summary does. Units come first."""
    in_words = [source.get("level", "") for source in summary.inputs.values() if source]
    parts = [words.partition(" ") for words in sorted(filter(None, in_words), key=len)]
    axes = [VerticalAxis((float(value),), units) for value, _, units in reversed(parts)]
    chosen = summary.settings["level"]
    return axes if axes or chosen is None else [VerticalAxis((chosen,))]


def refuse_several_levels(axes: dict[str, VerticalAxis], layers: Sequence[Layer]) -> None:
    """One level serves all the observations of a variable that was fitted without levels."""
    for layer in layers:
        if layer.level is None and len(levels := axes[layer.variable].levels) > 1:
            raise InputError(
                f"The observations are at several levels ({listing(sorted(levels))}), and this "
                "fit has none. Choose one with --level, or remove that column if they "
                "are all at the surface."
            )
