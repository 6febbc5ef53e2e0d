"""Find the site and the date of each new observation, for a fit at fixed sites."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.protocol import Forecast, State
from bayes_reperr.archive.io.tables.observations import place_names
from bayes_reperr.archive.matching.levels import by_level, moved_to, with_those_of
from bayes_reperr.archive.matching.times import TimeMatching
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.observed_variable import ObservedVariable
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.errors import InputError, listing
from bayes_reperr.models.stations.fitted import StationFit

_FAR_MOVE = 0.1
"""A site has moved if it is off by more than this share of the forecast's spacing."""


class Arranged(NamedTuple):
    """The arrays are (dates, sites), with NaN where nothing was observed or stated."""

    state: State
    values: np.ndarray
    instrument_sd: np.ndarray


def arranged(
    fit: StationFit, observations: Observations, forecast: Forecast, notes: Notes, *, are_past: bool
) -> Arranged:
    """Arrange the observations by the forecast's dates and the fit's sites.

    A forecast without a time serves every date of theirs.

    Observations that `are_past` only inform predictions. They may be of other sites too, or all be
    of dates that the fit has had.
    """
    observed = at_known_sites(fit, observations, notes, leaves_out_others=are_past)
    state = fit.state_of(forecast, notes).serving(observed.dates)
    names = fit.stations.names
    values = np.full((len(state.dates), len(names)), np.nan)
    instrument_sd = values.copy()
    if not (are_past and _are_archived(fit, observed.dates, state.dates)):
        observed, dates = on_its_dates(fit, observed, state, forecast.matching, notes)
        values[dates] = observed.arranged(names)
        instrument_sd[dates] = observed.arranged(names, "instrument_sd")
    return Arranged(state, values, instrument_sd)


def at_known_sites(
    fit: StationFit, observations: Observations, notes: Notes, *, leaves_out_others: bool
) -> ObservedVariable:
    """The observations under the names of the fit's sites, each with its `layer`."""
    observations = with_names(observations)
    is_known = observations.rows["site"].isin(fit.sites["site"]).to_numpy()
    if not is_known.all() and not (leaves_out_others and is_known.any()):
        raise InputError(
            "The observations have sites that are unknown to the fit: "
            f"{listing(np.unique(observations['site'][~is_known]))}. Its own are "
            f"{listing(fit.sites.rows['site'].unique(), 3)}. Remove them, or list all the sites "
            "with --sites."
        )
    observations = _at_nearest_layers(fit, observations, notes)
    site = site_of(fit, observations)
    unknown = np.unique(observations["site"][site < 0])
    notes.add(len(unknown), "sites", f"unknown to the fit, and left out: {listing(unknown)}")
    if (site < 0).all():
        raise InputError(
            f"No usable observation is at a site of the fit ({listing(fit.stations.names, 3)}). "
            "Check their values, their stations' names, --start and --end."
        )
    observations = observations.where(site >= 0)
    site = site[site >= 0]
    note_the_moved(fit, observations, site, notes)
    rows = observations.rows.assign(site=fit.stations.names[site])
    return ObservedVariable(without_conflicts(rows, notes), "the observations")


def on_its_dates(
    fit: StationFit, observed: ObservedVariable, state: State, matching: TimeMatching, notes: Notes
) -> tuple[ObservedVariable, np.ndarray]:
    """The observations that have a forecast, moved to their layers' levels.

    Also returns the positions of their dates among the forecast's.
    """
    observed, dates = matching.observations(observed, state.dates, notes)
    if observed.rows["level"].isna().all():
        return observed, dates

    def dates_of(part: ObservedVariable) -> np.ndarray:
        return dates[np.searchsorted(observed.dates.values, part.dates.values)]

    parts = []
    for index, layer in enumerate(fit.layers):
        of_layer = observed.where(observed.rows["layer"] == index)
        if len(of_layer):
            site = pd.Index(fit.stations.names).get_indexer(pd.Index(of_layer.names))
            places = fit.stations.points[site].flat
            parts.append(moved_to(layer, of_layer, places, state, dates_of(of_layer)).rows)
    moved = replace(observed, rows=pd.concat(parts))
    return moved, dates_of(moved)


def site_of(fit: StationFit, rows: Observations) -> np.ndarray:
    """The position among the fit's sites of each row's station and layer; or -1."""
    layer = rows["layer"] if "layer" in rows.rows else layer_of(fit, rows)
    sites = pd.MultiIndex.from_frame(fit.sites.rows[["site", "layer"]])
    return np.asarray(sites.get_indexer(pd.MultiIndex.from_arrays([rows.rows["site"], layer])))


def layer_of(fit: StationFit, rows: Observations) -> np.ndarray:
    """The index of the fit's layer that has each row's variable and level; or -1."""
    names = [variable.variable for variable in rows.variables]
    positions = np.full(len(rows), -1)
    for index, layer in enumerate(fit.layers):
        is_there = rows["variable"] == names.index(layer.variable)
        if layer.level is not None:
            is_there &= np.isclose(rows["level"], layer.level, rtol=1e-6, atol=0)
        positions[is_there] = index
    return positions


def with_names(observations: Observations) -> Observations:
    """A site without a name goes by its coordinates, as it did in the fit."""
    is_unnamed = observations["site"] == ""
    if not is_unnamed.any():
        return observations
    if not observations.is_placed[is_unnamed].all():
        raise InputError("Some observations have neither a site nor a place. Give them either.")
    names = observations["site"].astype(object)
    names[is_unnamed] = place_names(observations.points.positions[is_unnamed])
    return observations.assign(site=names)


def note_the_moved(
    fit: StationFit, observations: Observations, site: np.ndarray, notes: Notes
) -> None:
    distance = observations.points.distance(fit.stations.points[site])
    moved = pd.unique(observations["site"][distance > _FAR_MOVE * fit.estimate.coarse.grid.spacing])
    notes.add(len(moved), "sites that have moved", f"used at the fit's position: {listing(moved)}")


def without_conflicts(rows: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """The reader allows a platform several places at one time, and a fixed site has only one."""
    rows = rows.drop_duplicates(["site", "time", "value"])
    is_conflicting = rows.duplicated(["site", "time"], keep=False)
    why = "conflicting duplicates of a site and time, all left out"
    notes.add(is_conflicting.sum(), "observations", why)
    if is_conflicting.all():
        raise InputError("Every observation conflicts with another for the same site and time.")
    return rows[~is_conflicting]


def _at_nearest_layers(fit: StationFit, observations: Observations, notes: Notes) -> Observations:
    """Give each observation a `layer`. Only a gridded forecast can move one to another level."""
    layer = layer_of(fit, observations)
    is_kept = np.ones(len(observations), bool)
    for variable, members in zip(observations.variables, observations.by_variable, strict=True):
        if variable.level is not None and len(members) and not fit.layout.is_tabled:
            with notes.about(observations.subject(variable)) as variable_notes:
                nearest = _nearest_layers(
                    fit, variable, observations.rows.iloc[members], variable_notes
                )
            is_kept[members] = False
            is_kept[nearest.index] = True
            layer[nearest.index] = nearest
    notes.add((is_kept & (layer < 0)).sum(), "observations", "left out, far from the fit's levels")
    return observations.assign(layer=layer).where(is_kept & (layer >= 0))


def _nearest_layers(
    fit: StationFit, variable: Layer, rows: pd.DataFrame, notes: Notes
) -> pd.Series:
    """A row goes where it would have gone in the fit. That is -1 for a level that was left out."""
    fitted = {
        layer.level: index
        for index, layer in enumerate(fit.layers)
        if layer.variable == variable.variable
    }
    column = fit.layout.column(variable)
    levels = with_those_of(column, np.array(list(fitted)), variable.level_units)
    nearest = by_level(ObservedVariable(rows, ""), levels, column, variable.level_units, notes)
    return pd.concat(
        pd.Series(fitted.get(levels[position], -1), at_level.rows.index)
        for position, at_level in nearest.items()
    )


def _are_archived(fit: StationFit, observed: Dates, forecast: Dates) -> bool:
    """Whether observations that end before the forecast begins are all known to the fit already."""
    last = observed.days[-1]
    slack = fit.layout.step / 2
    if last + slack >= forecast.days[0]:
        return False
    if last > fit.dates.days[-1] + slack:
        raise InputError(
            f"The observations ({observed}) end before the forecast ({forecast}) begins. An "
            "observation needs the forecast of its own date, so give those too, and use --start."
        )
    return True
