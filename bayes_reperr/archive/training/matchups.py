"""Pair observations at any places and times with the forecast, where and when each was made."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.climate import Climate
from bayes_reperr.archive.forecasts.gridded import GriddedForecast
from bayes_reperr.archive.forecasts.protocol import Forecast
from bayes_reperr.archive.forecasts.sampling import with_usual
from bayes_reperr.archive.forecasts.tabled import TabledForecast
from bayes_reperr.archive.io.tables.table import Table, TableSource
from bayes_reperr.archive.layer_fields import provenance
from bayes_reperr.archive.matching import platform_screening
from bayes_reperr.archive.matching.screening import screened_singly
from bayes_reperr.archive.matching.state import StateFields
from bayes_reperr.archive.matching.stations import with_stations
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.options import Inputs
from bayes_reperr.archive.reading.for_a_fit import read_with_observations
from bayes_reperr.archive.reading.needs import USUAL_NEEDS, Needs
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.archive.space.layers import in_level_units
from bayes_reperr.archive.training.layers import check_options_by_variable
from bayes_reperr.errors import InputError, TooFewDates

FEWEST_WINDOWS = 3


FEWEST_OBSERVATIONS = 50


class Matchups(NamedTuple):
    """What a fit to observations anywhere is made from."""

    observations: Observations
    climates: list[Climate]
    inputs: Inputs
    is_tabled: bool
    """Whether the forecast came as a table, so that its climate is known at some places alone."""


def anywhere(
    obs: TableSource,
    sources: ForecastSources,
    notes: Notes,
    needs: Needs = USUAL_NEEDS,
    listed: Table | None = None,
) -> Matchups:
    """The forecast may be fields or a table. `listed` gives the places of any stations."""
    if sources.operators:
        raise InputError(
            "--operator is not supported with observations anywhere, since that model keeps no "
            "covariance between the state and what an operator makes of it. Apply the operator to "
            "the forecast's files, and give the result as --forecast."
        )
    observations, forecast, inputs, _ = read_with_observations(
        obs, listed, sources, needs, notes, moving=True
    )
    if isinstance(forecast, TabledForecast):
        observations, forecast = _in_the_terms_of_a_table(observations, forecast)
        tables = [table.name for table in forecast.tables.values()]
        inputs = {"forecast": provenance(tables, observations.variables)}
    else:
        observations, forecast = _in_the_terms_of_fields(observations, forecast, notes)
    files = [origin.source for origin in observations.origins]
    inputs = {"obs": provenance(files, observations.variables), **inputs}
    check_options_by_variable(observations.variables, sources.options)
    observations, climates = paired(observations, forecast, notes)
    named = with_stations(observations.rows, observations.geometry, notes)
    observations = platform_screening.screened(
        observations.holding(named), notes, has_outliers=needs.has_outliers
    )
    observations = platform_screening.without_dependent(observations, notes)
    if needs.with_spread and "spread" not in observations.rows:
        raise InputError("--variance spread needs several members, named by --forecast-columns.")
    check_enough(observations)
    if not sources.is_tabled:
        observations = with_usual(observations, climates)
    return Matchups(observations, climates, inputs, sources.is_tabled)


def paired(
    observations: Observations, forecast: Forecast, notes: Notes
) -> tuple[Observations, list[Climate]]:
    """The observations that have a forecast and are measurements, in order of time."""
    observations, climates = forecast.at(observations, notes)
    note_the_unpaired(observations, forecast, "observations", notes)
    observations = observations.where(np.isfinite(observations["forecast"]))
    values = observations["value"].copy()
    for variable, members in zip(observations.variables, observations.by_variable, strict=True):
        if len(members) > 1:
            with notes.about(observations.subject(variable)) as variable_notes:
                forecasts = observations["forecast"][members]
                values[members] = screened_singly(values[members], forecasts, variable_notes)
    observations = observations.assign(value=values).where(np.isfinite(values))
    places = observations.points.positions.T
    keys = [observations["value"], *places, observations["variable"], observations["day"]]
    return observations.where(np.lexsort(keys)), climates


def note_the_unpaired(rows: Observations, forecast: Forecast, what: str, notes: Notes) -> None:
    """Count the rows without a forecast by their cause, and refuse if there are no others."""
    causes = forecast.why_unpaired(rows)
    if np.isnan(rows["forecast"]).all():
        counts = "; ".join(f"{count} are {why}" for why, count in causes.items() if count)
        raise InputError(f"None of the {what} has a forecast: {counts}. Check both sources.")
    for why, count in causes.items():
        notes.add(count, what, why)


def check_enough(observations: Observations) -> None:
    for variable, members in zip(observations.variables, observations.by_variable, strict=True):
        windows = len(np.unique(observations["window"][members]))
        if windows < FEWEST_WINDOWS or len(members) < FEWEST_OBSERVATIONS:
            of_variable = f" of {variable.variable}" if variable.variable else ""
            raise TooFewDates(
                f"Too few observations{of_variable}: {len(members)} have a forecast, around "
                f"{windows} of its times. A fit needs {FEWEST_OBSERVATIONS}, around "
                f"{FEWEST_WINDOWS} or more. Give a longer archive."
            )


def _in_the_terms_of_fields(
    observations: Observations, forecast: GriddedForecast, notes: Notes
) -> tuple[Observations, GriddedForecast]:
    """The levels take the forecast's units, and the forecast's values those of the observations."""
    levels = observations["level"].astype(float)
    variables = []
    for variable, members in zip(observations.variables, observations.by_variable, strict=True):
        layer, field = forecast.fields_of(variable)[0]
        levels[members] = in_level_units(levels[members], variable.level_units, layer.level_units)
        variables.append(
            replace(variable, level_units=layer.level_units, native_units=layer.native_units)
        )
        statistic = field.quantity.statistic
        if statistic not in ("", "point") and not forecast.matching.by_day:
            why = (
                f"the forecast holds the {statistic} over an interval, and is interpolated in time"
            )
            with notes.about(observations.subject(variable)) as variable_notes:
                variable_notes.add(1, "descriptions that may differ", why)
    layer_fields = StateFields(forecast.layer_fields, []).in_units_of(variables).varying
    observations = replace(observations.assign(level=levels), variables=tuple(variables))
    return observations, replace(forecast, layer_fields=layer_fields)


def _in_the_terms_of_a_table(
    observations: Observations, forecast: TabledForecast
) -> tuple[Observations, TabledForecast]:
    """Observations that state no units take the forecast's."""
    variables = []
    for variable in observations.variables:
        units = variable.units or forecast.rows(variable, observations.geometry, Notes())[1]
        variables.append(replace(variable, units=units, native_units=units))
    calendar = Dates(observations["time"]).calendar
    return replace(observations, variables=tuple(variables)), replace(forecast, calendar=calendar)
