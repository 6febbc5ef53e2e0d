"""Read the sources of a fit, and find out which variables and levels they hold."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.by_variable import assignments
from bayes_reperr.archive.forecasts.gridded import GriddedForecast
from bayes_reperr.archive.forecasts.tabled import TabledForecast
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.levels import varies_at_a_site, with_levels
from bayes_reperr.archive.io.tables.observations import placed
from bayes_reperr.archive.io.tables.places import geometry_of, places_in
from bayes_reperr.archive.io.tables.table import Table, TableSource
from bayes_reperr.archive.layer_fields import GriddedSource, LayerField, in_one_geometry
from bayes_reperr.archive.limits import check_layer_count
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations, Origin
from bayes_reperr.archive.options import Inputs, ReadOptions, same_source
from bayes_reperr.archive.reading.needs import Needs
from bayes_reperr.archive.reading.rows import read_variable
from bayes_reperr.archive.reading.sources import ForecastSources, OpenFields
from bayes_reperr.archive.reading.state_layers import only_layer, sampled_state, whole_state
from bayes_reperr.archive.reading.units import units_against
from bayes_reperr.archive.reading.variables import lacking, tables_by_variable
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.errors import InputError, listing


class ObservedInput(NamedTuple):
    observations: Observations
    """Their levels are in the units of their own tables."""
    forecast: GriddedForecast | TabledForecast
    inputs: Inputs
    is_joint: bool


class FieldInput(NamedTuple):
    truth: list[LayerField]
    forecast: GriddedForecast
    inputs: Inputs
    is_joint: bool


class _Opened(NamedTuple):
    """The forecast, and the tables of the observed variables that are to be fitted."""

    tables: dict[Layer, Table]
    forecast: GriddedForecast | TabledForecast
    geometry: Geometry
    inputs: Inputs
    is_joint: bool


def read_with_observations(
    obs: TableSource,
    listed: Table | None,
    sources: ForecastSources,
    needs: Needs,
    notes: Notes,
    *,
    moving: bool,
) -> ObservedInput:
    """`listed` gives the places of the sites. Unless they are `moving`, sites must recur."""
    open_forecast = _beside_a_table if sources.is_tabled else _beside_fields
    tables, forecast, geometry, inputs, is_joint = open_forecast(
        obs, listed, sources, needs, notes, moving
    )
    variables: list[Layer] = []
    origins = []
    parts = {}
    for variable, table in tables.items():
        options = sources.options.of_variable(variable.variable)
        column = forecast.column(variable)
        with notes.about(variable.variable if len(tables) > 1 else "") as variable_notes:
            observed, table, level_units = read_variable(
                table, column, forecast.calendar, options, variable_notes, moving=moving
            )
            observed = placed(
                observed,
                table,
                listed,
                geometry,
                options.covariates,
                options.instrument_sd,
                variable_notes,
                returning=not moving,
            )
            units = observed.units
            if isinstance(forecast, GriddedForecast):
                field = forecast.fields_of(variable)[0].field
                units = units_against(observed, field, variable_notes) or field.units
        parts[len(variables)] = observed.rows
        origins.append(Origin(observed.source, observed.quantity, observed.units))
        variables.append(
            replace(variable, units=units, level=column[0].level, level_units=level_units)
        )
    observations = Observations.stacked(parts, geometry, variables)
    observations = replace(observations.holding(observations.rows), origins=tuple(origins))
    return ObservedInput(observations, forecast, inputs, is_joint)


def read_with_truth(
    truth: Source, sources: ForecastSources, needs: Needs, notes: Notes, *, on_sphere: bool
) -> FieldInput:
    """Fields on one projection stay on its plane, unless the sites need them `on_sphere`."""
    options = sources.options
    with ExitStack() as stack:
        fine = GriddedSource(truth, "truth", options, stack, notes)
        opened = OpenFields(sources, "forecast", stack, notes)
        shared = [name for name in sources.operators if name in fine.held]
        names = list(options.variables) or shared or [fine.only()]
        variables, operators = _held_against(names, sources, opened.forecast)
        if len(names) == 1 and not options.truth_var:
            variables = {fine.or_only(name): source for name, source in variables.items()}
        check_layer_count(fine.count_layers(variables))
        cause = fine.why_several_layers(variables, is_named=bool(options.variables))
        cause = cause or _why_several_layers(opened.forecast, variables, options)
        is_joint = _is_joint(cause, sources, needs)
        streamed = needs.takes_streams and not is_joint
        observed = [
            LayerField(replace(layer, source=source), field)
            for name, source in variables.items()
            for layer, field in fine.layer_fields(
                name, "observed", is_alone=not is_joint, streamed=streamed
            )
        ]
        if is_joint:
            coarse, inputs = whole_state(opened, variables, operators, needs, options, notes)
        else:
            coarse, inputs = only_layer(opened, variables, streamed=False)
    options.check_selection([field for _, field in (*observed, *coarse)], [])
    inputs["truth"] = fine.provenance(observed) if is_joint else observed[0].field.provenance
    every = in_one_geometry([*observed, *coarse], notes, on_sphere=on_sphere)
    forecast = GriddedForecast(every[len(observed) :], options.matching)
    return FieldInput(every[: len(observed)], forecast, inputs, is_joint)


def _beside_fields(
    obs: TableSource,
    listed: Table | None,
    sources: ForecastSources,
    needs: Needs,
    notes: Notes,
    moving: bool,
) -> _Opened:
    options = sources.options
    with ExitStack() as stack:
        opened = OpenFields(sources, "forecast", stack, notes)
        held = [options.forecast_var] if options.forecast_var else opened.forecast.varying
        candidates = [*sources.operators, *held]
        tables = _tables(obs, listed, candidates, options, notes)
        shared = [name for name in tables if name in candidates]
        names = list(options.variables) or shared or [_only(tables, sources, opened.forecast)]
        variables, operators = _held_against(names, sources, opened.forecast)
        tables = _chosen(tables, names, notes)
        is_joint = _is_joint(
            _why_several_layers(opened.forecast, variables, options), sources, needs
        )
        placing = next(iter(tables.values())) if listed is None else listed
        geometry = geometry_of(placing)
        if moving:
            around = places_in([placing, *tables.values()], geometry)
            layer_fields, inputs = sampled_state(opened, variables, needs, around)
        elif is_joint:
            layer_fields, inputs = whole_state(opened, variables, operators, needs, options, notes)
        else:
            layer_fields, inputs = only_layer(opened, variables, streamed=True)
    options.check_selection([field for _, field in layer_fields], list(tables.values()))
    layer_fields = in_one_geometry(layer_fields, notes, on_sphere=geometry.spherical)
    field = layer_fields[0].field
    _check_placed(field, placing)
    by_layer = {Layer(name, source=source): tables[name] for name, source in variables.items()}
    forecast = GriddedForecast(layer_fields, options.matching)
    return _Opened(by_layer, forecast, field.grid.geometry, inputs, is_joint)


def _beside_a_table(
    obs: TableSource,
    listed: Table | None,
    sources: ForecastSources,
    needs: Needs,
    notes: Notes,
    moving: bool,
) -> _Opened:
    options = sources.options
    if sources.predictors is not None or sources.operators or len(options.pair) > 1:
        raise InputError(
            "--predictors, --operator and --pair need a gridded forecast, and this one is a "
            "table. Leave them out, or give columns as --covariates."
        )
    tables = _tables(obs, listed, [], options, notes)
    tables = _chosen(tables, list(options.variables or tables), notes)
    check_layer_count(len(tables))
    is_joint = _is_joint(_why_several_in_tables(tables, options), sources, needs)
    layers = []
    for name, table in tables.items():
        has_layers = is_joint and not moving and options.level is None
        layers += _levels_in(table, name) if has_layers else [Layer(name, "forecast")]
    check_layer_count(len(layers))
    forecasts = tables
    if not same_source(sources.forecast, obs):
        aliases = {name: [options.variables.get(name, name), name] for name in tables}
        forecasts = sources.forecast_tables(aliases, notes)
    options.check_selection([], [*tables.values(), *forecasts.values()])
    geometry = geometry_of(next(iter(tables.values())) if listed is None else listed)
    by_layer = {Layer(name, source=name): table for name, table in tables.items()}
    return _Opened(by_layer, TabledForecast(forecasts, layers, options), geometry, {}, is_joint)


def _is_joint(cause: str, sources: ForecastSources, needs: Needs) -> bool:
    """`cause` says that the files hold several layers. The options may call for them too."""
    options = sources.options
    by_variable = assignments(options.obs_units or "") or options.instrument_sds
    has_extras = sources.predictors is not None or sources.operators or needs.with_spread
    is_joint = bool(
        cause or needs.is_joint or by_variable or has_extras or len(options.variables) > 1
    )
    if is_joint and needs.refusal_of_layers:
        raise InputError(f"{cause} {needs.refusal_of_layers}".strip())
    return is_joint


def _why_several_layers(
    forecast: GriddedSource, variables: Mapping[str, str], options: ReadOptions
) -> str:
    is_named = bool(options.var or options.forecast_var)
    return forecast.why_several_layers(list(variables.values()), is_named=is_named)


def _why_several_in_tables(tables: Mapping[str, Table], options: ReadOptions) -> str:
    table = next(iter(tables.values()))
    if len(tables) > 1:
        return f"{table.name} has several variables: {listing(tables, 20)}. Choose one with --var."
    if options.level is None and table.has("level") and varies_at_a_site(table):
        return f"{table.name} has several levels at one site. Choose one with --level."
    return ""


def _tables(
    obs: TableSource,
    listed: Table | None,
    candidates: Sequence[str],
    options: ReadOptions,
    notes: Notes,
) -> dict[str, Table]:
    """The table of each variable. Unless the user names some, any of the `candidates` will do."""
    sites = [] if listed is None else listed.text("site").tolist()
    if named := list(options.variables):
        tables = tables_by_variable(obs, named, sites, options, notes)
        if absent := [name for name in named if name not in tables]:
            raise lacking(absent, list(tables))
        return tables
    if len(candidates) > 1 and (
        tables := tables_by_variable(obs, candidates, sites, options, notes)
    ):
        return tables
    return tables_by_variable(obs, [], sites, options, notes, hints=candidates)


def _chosen(tables: Mapping[str, Table], names: Sequence[str], notes: Notes) -> dict[str, Table]:
    if len(tables) == len(names) == 1:
        return dict(zip(names, tables.values(), strict=True))
    unused = [name for name in tables if name not in names]
    why = f"not fitted, since --var, --pair or the forecast lacks them: {listing(unused)}"
    notes.add(len(unused), "variables of the observations", why)
    return {name: tables[name] for name in names}


def _only(tables: Mapping[str, Table], sources: ForecastSources, forecast: GriddedSource) -> str:
    """The variable of observations that share no name with the forecast."""
    if len(tables) > 1:
        raise InputError(
            f"The observations have several variables: {listing(tables, 20)}. The forecast has "
            f"none of them ({listing(forecast.held, 20)}). Choose one with --var, and say what "
            "each is held against with --pair OBSERVED=FORECAST."
        )
    names = [*tables, *sources.operators, sources.options.forecast_var]
    return next(filter(None, names), None) or forecast.only()


def _held_against(
    names: Sequence[str], sources: ForecastSources, forecast: GriddedSource
) -> tuple[dict[str, str], Mapping[str, Callable]]:
    """For each observed variable, the forecast's or an operator's name; and those operators.

    A single variable takes a single operator, or the forecast's only field, by whatever name.
    """
    options = sources.options
    operators = sources.operators
    variables = {name: options.variables.get(name, name) for name in names}
    check_layer_count(len(variables))
    if len(variables) > 1:
        return variables, operators
    ((name, source),) = variables.items()
    if len(operators) == 1:
        return variables, dict.fromkeys([source], *operators.values())
    if options.pair or source in operators:
        return variables, operators
    if options.var:
        return {name: options.forecast_var or forecast.or_only(source)}, operators
    fallback = source if source in forecast.varying else None
    return {name: options.forecast_var or fallback or forecast.only()}, operators


def _levels_in(table: Table, variable: str) -> list[Layer]:
    """The layers of a forecast in a table. Levels that differ only between its sites make one."""
    layer = Layer(variable, "forecast")
    levelled = with_levels(table, "")
    if not (levelled and table.has("site")):
        return [layer]
    occasions = [table.text(column) for column in ("site", "time") if table.has(column)]
    if levelled.text("level").groupby(occasions).nunique().max() == 1:
        return [layer]
    levels = np.unique(levelled.numbers("level").dropna())
    units = levelled.annotation("level")
    return [replace(layer, level=float(level), level_units=units) for level in levels]


def _check_placed(forecast: Field, table: Table) -> None:
    if not forecast.grid.geometry.spherical and table.has("lat") and not table.has("x"):
        raise InputError(
            f"{table.name} has latitudes and longitudes, but {forecast.sources[0]} has neither "
            "those nor a grid mapping that ties its x and y to the Earth. Add one of them."
        )
