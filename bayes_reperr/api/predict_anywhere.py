"""Predict at the rows of a table; or, from a fit to reports anywhere, at its stations."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.api.folders import MOST_MOVED, is_anywhere
from bayes_reperr.api.forecasts import reading_for
from bayes_reperr.api.new_input import NewInput, table_of_places
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.scattered import tables
from bayes_reperr.archive.scattered.record import Scattered, days_of
from bayes_reperr.archive.space.interpolation import to_points
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.errors import InputError
from bayes_reperr.inference.anywhere import answers
from bayes_reperr.inference.observation.prediction import NO_FORECAST
from bayes_reperr.inference.results.fit import Fit
from bayes_reperr.inference.results.outline import Outline

AtItsSites = Callable[[Fit, Mapping[str, Any], Notes], xr.Dataset]
_SAME_PLACE = 1e-3
"""As a share of the forecast's spacing."""


def predict(
    fit: Fit, arguments: Mapping[str, Any], notes: Notes, at_its_sites: AtItsSites
) -> xr.Dataset:
    """From the arguments of `predict`. A fit at fixed sites gives its own answer if it can."""
    if is_anywhere(fit):
        return _by_the_anywhere_model(fit, arguments, notes)
    own, complete = _from_sites(fit, arguments, notes, at_its_sites)
    if own is not None and complete:
        return own
    found = _by_the_anywhere_model(fit, arguments, notes)
    return found if own is None else answers.overlaid(found, own)


def _by_the_anywhere_model(fit: Fit, arguments: Mapping[str, Any], notes: Notes) -> xr.Dataset:
    given, start, obs = NewInput.of(fit, arguments, notes), arguments["start"], arguments["obs"]
    known, past = given.fit, None
    if obs is not None:
        given = replace(given, reading=replace(given.reading, start=None))
        past = given.reports(obs)
    rows = known.sites if arguments["at"] is None else given.requested(arguments["at"])
    if not len(rows):
        raise InputError(
            "This fit has no fixed stations. Say where to predict, with --at or --sites."
        )
    forecast = given.forecast((rows if past is None else rows.joined(past)).points)
    past = past and given.paired(past, forecast)
    options = arguments["quantiles"], past, notes
    if arguments["at"] is not None:
        return answers.by_row(
            known, given.with_forecast(rows, forecast), *options, covariance=arguments["covariance"]
        )
    dates = forecast.dates
    if dates.timeless or not len(dates := dates[dates.within(start, arguments["end"])]):
        raise InputError("The forecast has no date to predict. Check its times, --start and --end.")
    every = pd.DataFrame({"time": dates.values}).merge(rows.rows, "cross")
    found = given.with_forecast(rows.holding(every), forecast)
    return answers.by_site(known, found, dates, *options, covariance=arguments["covariance"])


def _from_sites(
    fit: Fit, arguments: Mapping[str, Any], notes: Notes, at_its_sites: AtItsSites
) -> tuple[xr.Dataset | None, bool]:
    """For the rows at the forecast's times and the fit's sites; and whether those are all."""
    known, own = Outline.of(fit), Notes()
    table = table_of_places(arguments["at"], reading_for(known, arguments), own)
    if known.fine.layers or (table.has("variable") and table.text("variable").nunique() > 1):
        return None, False
    asked, site = _among_sites(known, table, own)
    if (site < 0).any() and known.kind == "field" and arguments["obs"] is None:
        keys = [*asked.geometry.names, "instrument_sd"]
        places = asked.rows[keys].drop_duplicates()
        placed = np.isfinite(asked.points.positions).all()
        if (
            len(places) <= MOST_MOVED
            and placed
            and to_points(known.fine, asked.points).inside.all()
        ):
            fit = fit.at_sites(places.assign(site=range(len(places))))
            site = asked.rows.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    if (site < 0).all():
        return None, False
    dense = arguments["covariance"] and (site >= 0).all()
    found = at_its_sites(fit, {**arguments, "covariance": dense}, own)
    seconds = (
        pd.Index(np.round(86400 * x))
        for x in (Dates(found["time"].values).days, days_of(asked["time"]))
    )
    date = next(seconds).get_indexer(next(seconds))
    site = np.where(date < 0, -1, site)
    if not (
        complete := bool(
            (site >= 0).all()
            and not (dense and pd.MultiIndex.from_arrays([date, site]).has_duplicates)
        )
    ):
        found = found.drop_dims("site_", errors="ignore")
        notes.add((site >= 0).sum(), "rows", "at the fit's sites, with its own mean and deviation")
    found = answers.picked(found, asked, date, site)
    if complete:  # Its own count of gaps is over all its sites, whether asked for or not.
        notes.extend(note for note in own if note.why != NO_FORECAST)
        notes.add(found["mean"].isnull().sum().item(), "predictions", NO_FORECAST)
    notes.cautions += own.cautions
    return found, complete


def _among_sites(fit: Outline, table: Table, notes: Notes) -> tuple[Scattered, np.ndarray]:
    """The rows, and the site of each: by its name or else its place, and -1 if it has none."""
    geometry, sites = fit.coarse.grid.geometry, fit.known_sites
    rows = tables.requested(table, [Layer("")], geometry, fit.dates.calendar, (), notes)
    named = pd.Index(sites.names).get_indexer(pd.Index(rows["site"]))
    of_sites = pd.DataFrame(sites.points.positions[named], rows.index, list(geometry.names))
    asked = Scattered(rows.fillna(of_sites[named >= 0]).assign(variable=0), geometry, (Layer(""),))
    nearest = geometry.nearest(np.nan_to_num(asked.points.positions), sites.points.positions)[1][
        :, 0
    ]
    site, stated = np.where(named >= 0, named, nearest), asked["instrument_sd"]
    there = asked.points.distance(sites.points[site]) <= _SAME_PLACE * fit.coarse.grid.spacing
    if fit.kind == "columns":  # A forecast goes with its site's name, wherever that is.
        there = np.where(asked["site"] == "", there, named >= 0)
    alike = np.isnan(stated) | np.isclose(stated, sites.instrument_sd[site])
    return asked, np.where(there & alike, site, -1)
