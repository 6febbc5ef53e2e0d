"""The dates and the sites that `update` adds to a fit at fixed sites."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.dates import Dates, nearest_among
from bayes_reperr.archive.forecasts.protocol import State
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.tables.places import NO_INSTRUMENT_SD, read_sites
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.matching.cells import Survey
from bayes_reperr.archive.matching.pairing import FEWEST_DATES, OF_INSTRUMENTS, Archive
from bayes_reperr.archive.matching.screening import screened
from bayes_reperr.archive.matching.times import TimeMatching
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import COVARIATE, Observations
from bayes_reperr.archive.observed_variable import ObservedVariable
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.network import SiteNetwork, connect, operator_within
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.families.error_model import without_instrument_error
from bayes_reperr.models.base import NewDates
from bayes_reperr.models.stations.arranging import (
    at_known_sites,
    note_the_moved,
    on_its_dates,
    site_of,
    with_names,
    without_conflicts,
)
from bayes_reperr.models.stations.fitted import StationFit

_SAME_TIME = 0.01
"""Dates that differ by no more than this share of the usual time step are the same."""


class Additions(NamedTuple):
    dates: Dates
    forecast: np.ndarray
    values: np.ndarray
    """At the fit's fine cells, which may be its sites; and then at any new such sites."""
    sites: Sites
    """The fit's own, and then the new ones."""
    covariates: np.ndarray | None = None
    """The covariates of the new sites alone."""

    def on(self, kept: np.ndarray) -> "Additions":
        return self._replace(
            dates=self.dates[kept], forecast=self.forecast[kept], values=self.values[kept]
        )


def additions(fit: StationFit, new: NewDates, notes: Notes) -> tuple[Archive, SiteNetwork]:
    """The archive of the usable dates that bring any news, which may be none, and its network."""
    _check_supported(fit)
    state = fit.state_of(new.forecast, notes)
    if state.dates.calendar != fit.dates.calendar:
        raise InputError(
            f"The fit has the {fit.dates.calendar} calendar, and the new forecast has the "
            f"{state.dates.calendar} one. Give both the same."
        )
    if fit.is_joint and new.listed is not None:
        raise InputError("A joint fit cannot take new sites. Fit the whole archive again.")
    if new.observations is None:
        added = _of_truth(fit, new, state, notes)
    else:
        added = _of_observations(fit, new, new.observations, state, notes)
    added = _complete(fit, _news(fit, added, new.forecast.matching, notes), notes)
    return _as_archive(fit, added, notes)


def _of_truth(fit: StationFit, new: NewDates, state: State, notes: Notes) -> Additions:
    matching = new.forecast.matching
    sites = fit.stations
    if new.listed is not None:
        default_sd = new.instrument_sd
        if default_sd is None:
            default_sd = fit.summary.settings["instrument_sd"]
        listed = read_sites(new.listed, sites.points.geometry, default_sd, notes)
        sites = sites.joined(listed[np.flatnonzero(~np.isin(listed.names, sites.names))])
    dates = new.truth[0].field.dates
    in_truth, in_forecast = matching.fields(dates, state.dates, notes)
    values = []
    for index, layer_field in enumerate(new.truth):
        field = layer_field.on(dates, matching).field
        field = replace(field, series=field.series[in_truth], dates=dates[in_truth])
        if fit.estimate.kind == "field":
            values.append(field.at(fit.estimate.fine.parts[index], "truth"))
        else:
            values.append(_interpolated(field, sites.stations(index), notes))
    return Additions(dates[in_truth], state.values[in_forecast], np.hstack(values), sites)


def _interpolated(truth: Field, sites: Sites, notes: Notes) -> np.ndarray:
    truth = truth.in_distance_units(sites.points.geometry.units)
    cells = Cells(truth.grid, np.flatnonzero(~Survey.of(truth.series).empty))
    return truth.values[:, cells.index] @ operator_within(sites, cells, "truth", notes).T


def _of_observations(
    fit: StationFit, new: NewDates, observations: Observations, state: State, notes: Notes
) -> Additions:
    if fit.is_joint:
        observed = at_known_sites(fit, observations, notes, leaves_out_others=True)
    else:
        observed = _at_any_sites(fit, with_names(observations), new.listed, notes)
    observed, dates = on_its_dates(fit, observed, state, new.forecast.matching, notes)
    sites, covariates = _with_new_sites(fit, observed, notes)
    values = observed.arranged(sites.names)
    forecast = state.values[dates]
    if len(dates) >= FEWEST_DATES:  # Fewer cannot show what is usual, nor that a sensor is stuck.
        interpolated = forecast
        if not fit.layout.is_tabled:
            interpolated = forecast @ operator_within(sites, state.cells, "forecast", notes).T
        for index, members in sites.points.by_layer.items():
            with notes.about(fit.layers[index].label if fit.is_joint else "") as layer_notes:
                values[:, members] = screened(
                    values[:, members],
                    interpolated[:, members],
                    observed.dates,
                    sites.stations(index),
                    layer_notes,
                )
    return Additions(observed.dates, forecast, values, sites, covariates)


def _at_any_sites(
    fit: StationFit, observations: Observations, listed: Table | None, notes: Notes
) -> ObservedVariable:
    """The observations at the fit's sites, and at new ones that have a place and a forecast."""
    site = site_of(fit, observations)
    is_new = site < 0
    moves = Notes()
    note_the_moved(fit, observations.where(~is_new), site[~is_new], moves)
    for note in moves:
        notes.caution(f"There are {note}. Give each a new name if its error has changed.")
    is_lost = is_new if fit.layout.is_tabled else is_new & ~observations.is_placed
    lost = np.unique(observations["site"][is_lost])
    if fit.layout.is_tabled:
        why = "the fit has no forecast at them"
    elif listed is not None:
        why = f"{listed.name} lacks them"
    elif len(lost):
        axes = " and ".join(observations.geometry.names)
        raise InputError(
            f"The new sites {listing(lost)} have no place. Give the columns {axes}, or --sites."
        )
    if len(lost):
        notes.add(len(lost), "new sites", f"left out, since {why}: {listing(lost)}")
    if is_lost.all():
        raise InputError(f"No observation is at a site that the fit can take: {listing(lost)}.")
    rows = without_conflicts(observations.rows[~is_lost], notes)
    return ObservedVariable(rows, "the observations", geometry=observations.geometry)


def _with_new_sites(
    fit: StationFit, observed: ObservedVariable, notes: Notes
) -> tuple[Sites, np.ndarray | None]:
    """The fit's sites and then the new ones, with the covariates of those."""
    at_new = observed.where(~observed.rows["site"].isin(fit.stations.names))
    if not len(at_new):
        return fit.stations, None
    settings = fit.summary.settings
    rows = at_new.rows
    if absent := [name for name in settings["covariates"] or () if COVARIATE + name not in rows]:
        raise InputError(f"The new sites need the fit's covariates. Add: {listing(absent)}.")
    if settings["instrument_sd"] is not None:
        rows = rows.fillna({"instrument_sd": settings["instrument_sd"]})
    stated = rows.groupby("site")["instrument_sd"].count()
    if stated.any() and not stated.all():
        lacking = listing(stated.index[stated == 0])
        raise InputError(f"At the new sites {lacking}, the instrument_sd {NO_INSTRUMENT_SD}")
    at_new = replace(at_new, rows=rows)
    return fit.stations.joined(at_new.sites(notes)), at_new.covariates


def _news(fit: StationFit, added: Additions, matching: TimeMatching, notes: Notes) -> Additions:
    """The new dates, and those of the fit's own that have late or corrected observations.

    Those keep the fit's time and any gridded forecast. A fine field has nothing to add to a date.
    """
    known = fit.dates.days
    days = added.dates.days
    if matching.by_day:
        known = np.floor(known)
        days = np.floor(days)
    nearest = nearest_among(known, days)
    is_seen = np.abs(days - known[nearest]) <= _SAME_TIME * fit.layout.step
    is_news = ~is_seen
    if fit.estimate.kind != "field":
        archive = fit.archive.on(nearest[is_seen])
        values = added.values[is_seen]
        earlier = np.full_like(values, np.nan)
        earlier[:, : len(fit.stations)] = fit.observed[nearest[is_seen]]
        is_late = np.isfinite(values) & np.isnan(earlier)
        is_corrected = np.isfinite(values + earlier) & ~np.isclose(values, earlier, 1e-6, 0)
        notes.add(is_late.sum(), "observations", "late for their dates, and added")
        notes.add(
            is_corrected.sum(), "observations", "unlike the fit's own, and taken as corrected"
        )
        is_news[is_seen] = (is_late | is_corrected).any(axis=1)
        times = added.dates.values.astype(fit.dates.values.dtype)
        times[is_seen] = archive.dates.values
        forecast = added.forecast.copy()
        if not fit.layout.is_tabled:
            forecast[is_seen] = archive.forecast
        added = added._replace(dates=Dates(times), forecast=forecast)
    notes.add((~is_news).sum(), "dates", "in the fit already, and so left as they were")
    return added.on(is_news)


def _complete(fit: StationFit, added: Additions, notes: Notes) -> Additions:
    """Drop the dates whose gaps the model cannot take."""
    gaps_in_forecast = np.isnan(added.forecast)
    if fit.layout.is_tabled:
        lacks_forecast = gaps_in_forecast[:, : len(fit.stations)]
        added = added._replace(values=np.where(lacks_forecast, np.nan, added.values))
    gaps = np.isnan(added.values)
    is_lost = gaps.any(axis=1) if fit.estimate.kind == "field" else gaps.all(axis=1)
    if not fit.layout.is_tabled:
        is_lost |= gaps_in_forecast.any(axis=1)
    notes.add(is_lost.sum(), "dates", "incomplete, and left out")
    return added.on(~is_lost)


def _check_supported(fit: StationFit) -> None:
    if fit.has_new_sites:
        raise InputError("This fit was moved to other sites. Update the original, with --sites.")
    if fit.spec.of_errors and fit.estimate.kind == "field":
        raise InputError(
            "The distribution of this fit's errors rests on values that it has not kept, so it "
            "cannot take more of a fine field. Fit the whole archive again."
        )


def _as_archive(fit: StationFit, added: Additions, notes: Notes) -> tuple[Archive, SiteNetwork]:
    estimate = fit.estimate
    sites = added.sites
    new_names = sites.names[len(fit.stations) :]
    if len(added.dates):
        notes.add(len(new_names), "sites", f"new to the fit: {listing(new_names)}")
    network = fit.network
    fine = estimate.fine
    if len(new_names) and estimate.kind == "field":
        network = connect(sites, fine, estimate.coarse, notes)
    elif len(new_names):
        fine = sites.as_cells()
        Hf = operator_within(sites, estimate.coarse, "forecast", Notes())
        network = SiteNetwork.direct(sites, Hf)
    network = without_instrument_error(network, estimate.errors.family, Notes())
    noise_sd = np.full(len(fine), estimate.noise_sd.mean())
    if estimate.kind in OF_INSTRUMENTS:
        noise_sd = network.sites.instrument_sd.copy()
    noise_sd[: len(estimate.noise_sd)] = estimate.noise_sd
    covariates = added.covariates
    if covariates is not None:
        covariates = np.pad(covariates, [(len(fit.stations), 0), (0, 0)])
    archive = Archive(
        series=added.values,
        forecast=added.forecast,
        dates=added.dates,
        fine=fine,
        coarse=estimate.coarse,
        units=estimate.units,
        noise_sd=noise_sd,
        kind=estimate.kind,
        covariates=covariates,
    )
    return archive, network
