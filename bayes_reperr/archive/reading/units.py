"""Settle the units in which observations are held against a forecast."""

import numpy as np

from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.matching.times import usual_step
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observed_variable import ObservedVariable
from bayes_reperr.archive.series.streams import some_rows
from bayes_reperr.archive.units import convert, convertible, is_amount_of


def as_rate(units: str, wanted: str, step: float, calendar: str) -> str:
    """A daily amount is a rate per day, where it is to be held against a rate."""
    daily = calendar != "steps" and abs(step - 1) < 0.01
    return f"{units}/day" if daily and is_amount_of(units, wanted) else units


def units_against(observations: ObservedVariable, forecast: Field, notes: Notes) -> str:
    """The units of the observations, or nothing if they are the forecast's.

    Observations that state none are taken as mm/day if they are far from a forecast's water flux,
    but near it in those units.
    """
    if observations.units:
        dates = observations.dates
        units = as_rate(observations.units, forecast.units, usual_step(dates), dates.calendar)
        if units == observations.units:
            return units
    else:
        units = "mm/day"
        if not convertible(forecast.units, units):
            return ""
        factor = convert(np.ones(1), forecast.units, units, "the forecast")[0]
        modelled = np.nanmean(some_rows(forecast.series))
        measured = observations.rows["value"].mean()
        if factor < 1000 or not measured / 3 < factor * modelled < 3 * measured:
            return ""
    why = (
        f"taken to be in {units}, not {observations.units or forecast.units}; "
        "--obs-units says otherwise"
    )
    notes.add(len(observations), "observations", why)
    return units
