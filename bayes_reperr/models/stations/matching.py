"""Pair rows with a forecast, for a fit at fixed sites."""

import numpy as np
import pandas as pd

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.protocol import Forecast, State
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations, days_of
from bayes_reperr.errors import InputError
from bayes_reperr.models.stations.arranging import arranged, site_of
from bayes_reperr.models.stations.fitted import StationFit
from bayes_reperr.models.stations.screening import screened_observations, usable_forecast


def match(
    fit: StationFit, observations: Observations, forecast: Forecast, notes: Notes
) -> Observations:
    """The screened observations with their interpolated forecasts, in order of date and site."""
    state, observed, stated_sd = arranged(fit, observations, forecast, notes, are_past=False)
    if not forecast.dates.timeless:
        state.dates.check_like(fit.layout.calendar)
    differs = np.isfinite(stated_sd) & ~np.isclose(stated_sd, fit.stations.instrument_sd)
    notes.add(differs.sum(), "instrument errors", "unlike the fit's own, which are used instead")
    filled, lacking = usable_forecast(fit, state.values, state.dates, notes)
    notes.add((lacking & np.isfinite(observed)).sum(), "observations", "without a whole forecast")
    observed = np.where(lacking, np.nan, observed)
    if np.isnan(observed).all():
        raise InputError(
            "Wherever there are observations, the forecast lacks values. Fill them in."
        )
    observed = screened_observations(fit, observed, filled, state.dates, notes)
    date, site = np.nonzero(np.isfinite(observed))
    return _rows(fit, state, date, site).assign(value=observed[date, site])


def collocate(
    fit: StationFit, rows: Observations, forecast: Forecast, notes: Notes
) -> Observations:
    site = site_of(fit, rows)
    notes.add((site < 0).sum(), "observations", "at none of the fit's sites, so left as they are")
    at_sites = np.flatnonzero(site >= 0)
    if not len(at_sites):
        raise InputError(
            "None of those observations is at one of the fit's sites. Check --obs-type, or fit "
            "with --model anywhere."
        )
    times, time = np.unique(rows["time"][at_sites], return_inverse=True)
    state = fit.state_of(forecast, notes).serving(Dates(times))
    paired, date = forecast.matching.rows(Dates(times), time, state.dates, notes)
    kept = at_sites[paired]
    return _rows(fit, state, date, site[kept]).assign(row=kept)


def date_of(rows: Observations, dates: Dates) -> np.ndarray:
    """The position of each row's time among these dates, to the second; or -1."""
    seconds = np.round(86400 * days_of(rows["time"]))
    return np.asarray(pd.Index(np.round(86400 * dates.days)).get_indexer(seconds))


def _rows(fit: StationFit, state: State, date: np.ndarray, site: np.ndarray) -> Observations:
    used, position = np.unique(date, return_inverse=True)
    interpolated = np.nan_to_num(state.values[used]) @ fit.operators["Hf"].values.T
    days = state.dates.days[date]
    return fit.sites.where(site).assign(
        time=state.dates.values[date], day=days, window=days, forecast=interpolated[position, site]
    )
