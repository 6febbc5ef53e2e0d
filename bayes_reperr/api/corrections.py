"""Correct observations at a background: those of a table, or some of a DART sequence's."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_reperr.api import new_input
from bayes_reperr.api.options import AdviceOptions, CommandInput, ExportOptions, require_linear
from bayes_reperr.api.vertical_axes import refuse_several_levels, vertical_axes
from bayes_reperr.archive.forecasts.protocol import Forecast
from bayes_reperr.archive.io.tables.levels import holds_elevation, with_levels
from bayes_reperr.archive.io.tables.observations import platforms
from bayes_reperr.archive.io.tables.places import site_facts
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.layout import Layout
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import COVARIATE, Observations
from bayes_reperr.archive.space.layers import Layer, in_level_units
from bayes_reperr.archive.units import size_of_unit
from bayes_reperr.errors import InputError, listing
from bayes_reperr.experiments.advising import advice_for
from bayes_reperr.exports.corrected import Corrected, ObservationType, in_system_units
from bayes_reperr.exports.vertical import VerticalAxis, is_length, levels_on
from bayes_reperr.models.base import ObservationModel, PredictionOptions
from bayes_reperr.results.fit import Fit

_SAME_STATION = 1.5
"""In kilometres. Systems often round a position to a hundredth of a degree."""
_ABSURD = 20
"""The usual size of an innovation, in its expected deviations."""
_SURFACE = VerticalAxis((0.0,), "m")
_ELEVATION = COVARIATE + "elevation"


class CorrectedTable(NamedTuple):
    corrected: Corrected
    axes: dict[str, VerticalAxis]
    """By variable."""
    fit: Fit
    """The fit that covers the observations."""
    network: Observations
    """The observations of a typical time."""


def of_table(
    fit: Fit, inputs: CommandInput, options: ExportOptions, notes: Notes
) -> CorrectedTable:
    require_linear(fit, "A corrected value")
    new = new_input.read_covered(fit, inputs, notes, timeless=True)
    observations = new.model.match(new.observed, new.forecast, notes)
    corrected = _corrected(new.model, observations, new.forecast, inputs, options, notes)
    layout = fit._model.layout
    tables = {layout.variables[index].variable: table for index, table in new.tables.items()}
    axes = vertical_axes(layout, fit.summary, inputs, tables, new.options)
    if options.to != "csv":
        refuse_several_levels(axes, layout.variables)
    names = np.array([variable.variable for variable in layout.variables], dtype=object)
    rows = corrected.rows.assign(
        variable=names[observations["variable"]], observed=observations["value"]
    )
    rows["elevation"] = rows.pop("elevation").fillna(_elevation_of_stations(new, observations))
    placed = _with_levels_of(axes, rows)
    for name, table in tables.items():
        is_own = rows["variable"] == name
        placed.loc[is_own, "elevation"] = _ground_elevation(placed, rows["level"].notna(), table)
    network = new.model.typical(observations)
    return CorrectedTable(corrected._replace(rows=placed), axes, new.fit, network)


def of_sequence(
    fit: Fit,
    rows: pd.DataFrame,
    types: Sequence[ObservationType],
    inputs: CommandInput,
    options: AdviceOptions,
    notes: Notes,
) -> Corrected:
    """Correct the rows of a sequence that the fit reaches, keeping their index and units."""
    require_linear(fit, "A corrected value")
    layout = fit._model.layout
    if not layout.geometry.spherical:
        raise InputError("This fit has no latitudes and longitudes, which DART's places need.")
    fields = new_input.field_reader(fit, inputs, notes)
    axes = vertical_axes(layout, fit.summary, inputs, {}, fields.sources.options)
    refuse_several_levels(axes, layout.variables)
    rows = _at_the_fits_levels(layout.variables, rows, types, axes, notes)
    model, observations = _covering(fit, _as_observations(rows, layout))
    forecast, _ = fields.forecast(timeless=True)
    observations = model.collocate(observations, forecast, notes)
    corrected = _corrected(model, observations, forecast, inputs, options, notes)
    corrected = corrected._replace(rows=corrected.rows.set_axis(rows.index[observations["row"]]))
    reached = corrected.rows.assign(type=rows["type"], observed=np.nan).dropna(subset="correction")
    quantities = {obs_type.name: obs_type.quantity for obs_type in types}
    parts = []
    for name, part in reached.groupby("type"):
        part = in_system_units(part, quantities[name]).assign(observed=rows["observed"])
        residuals = part["observed"] - part["background"] - part["correction"]
        if (residuals.abs() / np.sqrt(part["variance"])).median() > _ABSURD:
            units = quantities[name].units
            raise InputError(
                f"If {name} is in {units}, it differs from the forecast by "
                f"{residuals.median():.4g} {units}. Check --obs-type, or give the sequence's units "
                "with --system-units."
            )
        parts.append(part)
    if not parts:
        raise InputError(
            f"The forecast reaches none of those observations: {'; '.join(map(str, notes))}."
        )
    return corrected._replace(rows=pd.concat(parts))


def _at_the_fits_levels(
    variables: Sequence[Layer],
    rows: pd.DataFrame,
    types: Sequence[ObservationType],
    axes: Mapping[str, VerticalAxis],
    notes: Notes,
) -> pd.DataFrame:
    """The rows, with their levels in the fit's units. A fit without levels is for the surface."""
    level = np.full(len(rows), np.nan)
    usable = np.zeros(len(rows), bool)
    layers = {layer.variable: layer for layer in variables}
    for name, variable, quantity in types:
        of_type = (rows["type"] == name).to_numpy()
        axis = axes[variable] if axes[variable].levels else _SURFACE
        levels = levels_on(axis, rows[of_type], quantity.medium)
        if layers[variable].level is None:
            usable[of_type] = np.isclose(levels, axis.levels[0])
        else:
            level[of_type] = in_level_units(levels, axis.units, layers[variable].level_units)
            usable[of_type] = np.isfinite(levels)
    notes.add((~usable).sum(), "observations", "at none of the fit's levels, so left as they are")
    if not usable.any():
        raise InputError(
            "None of those observations is at the fit's levels. Check --obs-type. A height in a "
            "sequence is above the sea, so it cannot be held against levels above the ground."
        )
    return rows.assign(level=level)[usable]


def _as_observations(rows: pd.DataFrame, layout: Layout) -> Observations:
    """A sequence names no station, so each row takes the name of any that is near."""
    names = pd.Index([variable.variable for variable in layout.variables])
    columns = rows[["time", "lat", "lon", "level"]].assign(
        variable=names.get_indexer(pd.Index(rows["variable"])),
        site="",
        kind="",
        instrument_sd=np.nan,
    )
    if "elevation" in (layout.covariates or ()):
        columns[_ELEVATION] = rows["elevation"]
    return layout.stations.holding(columns).named_for(layout.stations, _SAME_STATION)


def _covering(fit: Fit, observations: Observations) -> tuple[ObservationModel, Observations]:
    """A fit to a fine field goes to the places within that. No surrogate is made for the rest."""
    model = fit._model
    if model.covers(observations).all():
        return model, observations
    is_inside = model.can_move_to(observations.points)
    moved = new_input.moved_to_places(fit, observations.where(is_inside))
    if moved is None:
        return model, observations
    names = np.full(len(observations), "", dtype=object)
    names[is_inside] = moved[1]["site"]
    return moved[0]._model, observations.assign(site=names)


def _corrected(
    model: ObservationModel,
    observations: Observations,
    forecast: Forecast,
    inputs: CommandInput,
    options: AdviceOptions,
    notes: Notes,
) -> Corrected:
    """Correct observations that the model has paired with the forecast."""
    network = model.typical(observations)
    advice = advice_for(model, network, options.background_error, options.background_sd, notes)
    prediction = model.predict(observations, forecast, None, PredictionOptions(), Notes())
    variance = prediction["sd"].values ** 2
    inflation = advice.variances["inflation"].to_numpy()[observations["group"]]
    variables = pd.DataFrame([vars(variable) for variable in observations.variables])
    described = variables[["variable", "level", "level_units", "units"]].iloc[
        observations["variable"]
    ]
    rows = observations.rows[list(observations.geometry.names)].join(
        described.reset_index(drop=True)
    )
    rows = rows.assign(
        **observations.rows[["time", "window", "site", "level"]],
        elevation=observations.rows.get(_ELEVATION, np.nan),
        background=observations["forecast"],
        correction=prediction["mean"].values - observations["forecast"],
        variance=variance,
        advised_variance=variance * inflation,
    )
    return Corrected(rows, advice, _source(inputs.forecast))


def _elevation_of_stations(new: new_input.NewInput, observations: Observations) -> pd.Series:
    """The median of what the rows of each fixed station state, in the table's units."""
    stated = []
    for table in new.tables.values():
        facts = site_facts(table, observations.geometry, None, Notes())
        stated.append(facts.reindex(columns=[_ELEVATION]).assign(site=platforms(table)))
    by_site = pd.concat(stated).groupby("site")[_ELEVATION].median()
    return observations.rows["site"].map(by_site[by_site.index.isin(new.model.sites["site"])])


def _with_levels_of(axes: Mapping[str, VerticalAxis], rows: pd.DataFrame) -> pd.DataFrame:
    """A fit to one level has no layers to say which, and a fit to tables may lack their units."""
    rows = rows.copy()
    for variable, axis in axes.items():
        is_own = rows["variable"] == variable
        if len(axis.levels) == 1:
            rows.loc[is_own & rows["level"].isna(), "level"] = axis.levels[0]
        has_no_units = rows["level"].notna() & (rows["level_units"] == "")
        rows.loc[is_own & has_no_units, "level_units"] = axis.units
    return rows


def _ground_elevation(rows: pd.DataFrame, has_layer: pd.Series, table: Table) -> pd.Series:
    """The ground's elevation in metres. One column of heights cannot be that and the level too."""
    elevation = rows["elevation"]
    if not table.has("elevation"):
        return elevation
    levelled = with_levels(table, "m")
    units = table.annotation("elevation")
    if levelled and holds_elevation(levelled):
        is_level = has_layer | (elevation == rows["level"])
        elevation = elevation.mask(is_level & rows["level_units"].map(is_length))
    return elevation * (size_of_unit(units, "m") if is_length(units) else 1)


def _source(forecast: Any) -> str:
    """The forecast's name without its folder, since exports are passed on."""
    parts = forecast if isinstance(forecast, list | tuple) else [forecast]
    return listing(
        Path(part).name if isinstance(part, str | PathLike) else "the given forecast"
        for part in parts
    )
