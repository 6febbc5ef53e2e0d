"""Correct reports at a background: those of a table, or some of a DART sequence's."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayes_reperr.api import paired
from bayes_reperr.api.folders import MOST_MOVED, is_anywhere, outline
from bayes_reperr.api.forecasts import Forecasts, reading_for
from bayes_reperr.api.new_input import NewInput
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.tables.places import site_facts
from bayes_reperr.archive.io.tables.reports import platforms
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.scattered.record import COVARIATE, Scattered
from bayes_reperr.archive.space.geometry import SPHERE
from bayes_reperr.archive.space.interpolation import to_points
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.units import convert
from bayes_reperr.errors import InputError, listing
from bayes_reperr.experiments import advising
from bayes_reperr.exports.corrected import Corrected, in_units
from bayes_reperr.exports.dart_rewriting import levels_in
from bayes_reperr.inference.anywhere.estimate import Anywhere
from bayes_reperr.inference.anywhere.prediction import Prediction
from bayes_reperr.inference.observation.prediction import predict_states
from bayes_reperr.inference.results.fit import Fit

_SAME_STATION = 1.5
"""In kilometres. Systems often round a position to a hundredth of a degree."""
_ABSURD = 20
"""The usual size of an innovation, in its expected deviations."""
_ELEVATION = COVARIATE + "elevation"


def variables_of(fit: Fit) -> list[Layer]:
    """Each observed variable once."""
    if is_anywhere(fit):
        return list(fit._scattered.law.design.variables)
    return list({one.variable: one for one in _layers(fit)}.values())


def of_table(fit: Fit, arguments: Mapping[str, Any], notes: Notes) -> Corrected:
    paired.require_linear(fit, "A corrected value")
    given = paired.paired(fit, arguments, notes, timeless=True)
    if isinstance(given, paired.Moving):
        found = _anywhere(given.fit, given.reports, arguments)
        rows = found.rows.assign(observed=given.reports["value"])
        return found._replace(rows=_with_chosen_level(fit, rows))
    date, site = np.nonzero(np.isfinite(given.observed))
    found = _at_sites(given.fit, given.forecasts, date, site, arguments, notes)
    table = reading_for(outline(fit), arguments).whole_table(arguments["obs"], [], [], Notes())
    facts = site_facts(table, given.fit._network.sites.points.geometry, None, Notes())
    stated = facts.reindex(columns=[_ELEVATION])[_ELEVATION].groupby(platforms(table)).median()
    elevation = found.rows["site"].map(stated)
    rows = found.rows.assign(observed=given.observed[date, site], elevation=elevation)
    return found._replace(rows=_with_chosen_level(fit, rows))


def _with_chosen_level(fit: Fit, rows: pd.DataFrame) -> pd.DataFrame:
    """A fit to one level has no layers to say which, but its summary does."""
    if (level := fit.summary.settings["level"]) is None or rows["level"].notna().any():
        return rows
    stated = (one.get("level") for one in fit.summary.inputs.values() if one)
    value, _, units = max(filter(None, stated), key=len, default=str(level)).partition(" ")
    return rows.assign(level=float(value), level_units=units)


def of_rows(fit: Fit, rows: pd.DataFrame, arguments: Mapping[str, Any], notes: Notes) -> Corrected:
    """For those of a sequence's rows that the fit reaches, with their own index and units."""
    paired.require_linear(fit, "A corrected value")
    rows = _at_the_fits_levels(fit, rows, notes)
    found = (_rows_anywhere if is_anywhere(fit) else _rows_at_sites)(fit, rows, arguments, notes)
    parts = []
    each = found.rows.assign(type=rows["type"]).dropna(subset="correction")
    for (name, units), own in each.groupby(["type", "units"]):
        target = rows["units"][own.index[0]] or units
        observed = rows["observed"][own.index].to_numpy()
        own = own.assign(observed=convert(observed, target, units or target, name))
        misses = own["observed"] - own["background"] - own["correction"]
        if (misses.abs() / np.sqrt(own["variance"])).median() > _ABSURD:
            raise InputError(
                f"If {name} is in {target}, it differs from the forecast by {misses.median():.4g} "
                f"{units}. Check --obs-type, or give the sequence's units with --obs-units."
            )
        parts.append((in_units(own, units, target) if units else own).assign(observed=observed))
    if not parts:
        raise InputError(
            f"The forecast reaches none of those observations: {'; '.join(map(str, notes))}."
        )
    return found._replace(rows=pd.concat(parts))


def _at_the_fits_levels(fit: Fit, rows: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """With their levels in the fit's units. A fit without levels is for the surface."""
    level, usable = np.full(len(rows), np.nan), np.zeros(len(rows), bool)
    chosen = fit.summary.settings["level"]
    for layer in variables_of(fit):
        own = (rows["variable"] == layer.variable).to_numpy()
        if layer.level is not None:
            level[own] = levels_in(rows[own], layer.level_units)
            usable[own] = np.isfinite(level[own])
        elif chosen is None:
            usable[own] = rows["level_units"][own].isin(["", "m"])
        else:  # The fit does not know that level's units.
            usable[own] = np.isclose(
                rows["level"][own].to_numpy()[:, None], [chosen, 100 * chosen]
            ).any(axis=1)
    notes.add((~usable).sum(), "observations", "at none of the fit's levels, so left as they are")
    if not usable.any():
        raise InputError("None of those observations is at the fit's levels. Check --obs-type.")
    return rows.assign(level=level)[usable]


def _rows_anywhere(
    fit: Fit, rows: pd.DataFrame, arguments: Mapping[str, Any], notes: Notes
) -> Corrected:
    given = NewInput.of(fit, {**arguments, "columns": {"time": "time"}, "timezone": "UTC"}, notes)
    table = rows[["time", "lat", "lon", "variable", "level", "elevation"]].dropna(axis=1, how="all")
    asked = given.requested(table)
    reports = given.with_forecast(asked, given.forecast(asked.points))
    if not (known := np.isfinite(reports["forecast"])).any():
        raise InputError("The forecast reaches none of those observations. Check its times.")
    given.fit.network.note_the_remote(reports := reports.where(known), "observations", notes)
    found = _anywhere(given.fit, reports, arguments)
    return found._replace(rows=found.rows.set_axis(rows.index[known]))


def _rows_at_sites(
    fit: Fit, rows: pd.DataFrame, arguments: Mapping[str, Any], notes: Notes
) -> Corrected:
    if not (known := outline(fit)).fine.grid.geometry.spherical:
        raise InputError("This fit has no latitudes and longitudes, which DART's places need.")
    site = _nearest_sites(fit, rows)
    places = rows[["lat", "lon"]].drop_duplicates()
    if (site < 0).any() and known.kind == "field" and not known.fine.layers:
        places = places[to_points(known.fine, Points(SPHERE, places.to_numpy())).inside]
        if 0 < len(places) <= MOST_MOVED:
            site = _nearest_sites(fit := fit.at_sites(places.assign(site=range(len(places)))), rows)
    notes.add((site < 0).sum(), "observations", "at none of the fit's sites, so left as they are")
    if not len(rows := rows[site >= 0]):
        raise InputError(
            "None of those observations is at one of the fit's sites. Check --obs-type, or fit "
            "with --model anywhere."
        )
    given, reading = paired.forecasts_for(fit, arguments, notes, True)
    times, date = np.unique(rows["time"], return_inverse=True)
    given = given.repeated(Dates(times)) if given.dates.timeless else given
    kept, date = reading.matching.rows(Dates(times), date, given.dates, notes)
    found = _at_sites(fit, given, date, site[site >= 0][kept], arguments, notes)
    return found._replace(rows=found.rows.set_axis(rows.index[kept]))


def _nearest_sites(fit: Fit, rows: pd.DataFrame) -> np.ndarray:
    """It is -1 for a row that has none."""
    sites, found = fit._network.sites.points, np.full(len(rows), -1)
    for index, members in sites.by_layer.items():
        layer, own = _layers(fit)[index], rows["variable"].to_numpy()
        level = np.nan if layer.level is None else layer.level
        own = np.flatnonzero(
            (own == layer.variable) & np.isclose(rows["level"], level, equal_nan=True)
        )
        places = rows[["lat", "lon"]].to_numpy()[own]
        distance, nearest = (x[:, 0] for x in SPHERE.nearest(places, sites.positions[members]))
        found[own] = np.where(distance <= _SAME_STATION, members[nearest], -1)
    return found


def _at_sites(
    fit: Fit,
    given: Forecasts,
    date: np.ndarray,
    site: np.ndarray,
    arguments: Mapping[str, Any],
    notes: Notes,
) -> Corrected:
    used, date = np.unique(date, return_inverse=True)
    states, operators, points = given.states[used], fit.operators, fit._network.sites.points
    law = predict_states(fit, states, given.dates[used], [0.5], Notes())
    background = (np.nan_to_num(states) @ operators["Hf"].values.T)[date, site]
    advice = advising.at_sites(
        fit, arguments["background_error"], arguments["background_sd"], notes
    )
    rows = _described(
        points[site], _layers(fit), 0 * site if points.layer is None else points.layer[site]
    )
    variance = law["sd"].values[date, site] ** 2
    rows = rows.assign(
        time=given.dates.values[used][date],
        window=date,
        site=operators["station" if "station" in operators.coords else "site"].values[site],
        background=background,
        correction=law["mean"].values[date, site] - background,
        variance=variance,
        advised_variance=variance * advice.variances["inflation"].to_numpy()[site],
    )
    return Corrected(rows, advice, _source(arguments["forecast"]))


def _anywhere(fit: Anywhere, reports: Scattered, arguments: Mapping[str, Any]) -> Corrected:
    if arguments["background_error"] is not None:
        raise InputError("--background-error needs a fit at fixed sites. Use --background-sd.")
    advice = advising.anywhere(fit, reports, arguments["background_sd"])
    runs = np.array_split(np.arange(len(reports)), 1 + len(reports) // 20_000)
    laws = [Prediction.of(fit.law, reports.where(run)).alone for run in runs]
    mean, sd = np.hstack([law.describe([0.5])[:2] for law in laws])
    rows = _described(reports.points, reports.variables, reports["variable"]).assign(
        **reports.rows[["time", "window", "site", "level"]],
        elevation=reports.rows.get(_ELEVATION, np.nan),
        background=reports["forecast"],
        correction=mean - reports["forecast"],
        variance=sd**2,
        advised_variance=sd**2 * advice.variances["inflation"].to_numpy()[reports["variable"]],
    )
    return Corrected(rows, advice, _source(arguments["forecast"]))


def _layers(fit: Fit) -> list[Layer]:
    known = outline(fit)
    return list(known.fine.layers) or [Layer(known.variable, units=known.units)]


def _described(points: Points, layers: Sequence[Layer], layer: np.ndarray) -> pd.DataFrame:
    about = pd.DataFrame([vars(one) for one in layers]).astype({"level": float})
    about = about[["variable", "level", "level_units", "units"]].iloc[layer].reset_index(drop=True)
    return pd.DataFrame(points.positions, columns=points.geometry.names).join(about)


def _source(forecast: Any) -> str:
    each = forecast if isinstance(forecast, list | tuple) else [forecast]
    return listing(one if isinstance(one, str | PathLike) else "the given forecast" for one in each)
