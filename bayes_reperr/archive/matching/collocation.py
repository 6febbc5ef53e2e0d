"""Archives whose fine cells are the sites themselves."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.matching import plausibility
from bayes_reperr.archive.matching.cells import Survey, usable_cells, within_reach, without_gaps
from bayes_reperr.archive.matching.pairing import Archive, check_length
from bayes_reperr.archive.matching.screening import screened
from bayes_reperr.archive.matching.times import TimeMatching
from bayes_reperr.archive.matching.unit_mistakes import check_units
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observed_variable import ObservedVariable
from bayes_reperr.archive.series.gaps import from_neighbours, mean_of_present
from bayes_reperr.archive.series.streams import columns, gathered
from bayes_reperr.archive.series.zeros import has_zeros
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.interpolation import interpolate
from bayes_reperr.archive.space.network import SiteNetwork, operator_within
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.errors import InputError, listing

REACH = 4.0
"""Forecast cells are kept within this many spacings of a site."""


def with_field(
    observations: ObservedVariable,
    forecast: Field,
    matching: TimeMatching,
    notes: Notes,
    *,
    has_outliers: bool,
) -> tuple[Archive, SiteNetwork]:
    """Pair observations with a gridded forecast, in the units of the observations.

    With `has_outliers`, gross errors are expected, and so are not taken for a mistake in the units.
    """
    if observations.units:
        forecast = forecast.in_units(observations.units, notes)
    dates = observations.dates, forecast.dates
    observations, in_forecast = _on_its_times(observations, forecast.dates, matching, notes)
    notes.add(len(forecast.dates) - len(in_forecast), "forecast dates", "without observations")
    plausibility.check_quantities(
        observations.quantity, forecast.quantity, dates, forecast.units, notes
    )
    values = forecast.series[in_forecast]
    grid = forecast.grid
    sites = observations.sites(notes)
    survey = Survey.of(values)
    coarse = usable_cells(survey, grid, "forecast", notes)
    coarse = within_reach(coarse, sites.points, REACH * grid.spacing, "forecast", notes)
    coarse, complete = without_gaps(values, survey, coarse, "forecast", notes)
    states = np.full((len(observations.dates), len(coarse)), np.nan)
    states[complete] = gathered(columns(values[complete], coarse.index))
    Hf = operator_within(sites, coarse, "forecast", notes)

    # An observation made elsewhere keeps its departure from the forecast at its own position.
    away = np.flatnonzero(observations.points.distance(sites.points[observations.site]) > 0)
    date = observations.date[away]
    site = observations.site[away]
    shift = np.zeros((len(states), len(sites)))
    if len(away):
        there = interpolate(grid, coarse.index, observations.points[away])
        change = (Hf[site] - there.weights).tocoo()
        amounts = np.nan_to_num(change.data * states[date[change.row], change.col])
        covered = there.inside & (there.displacement <= REACH * grid.spacing)
        shift[date, site] = np.where(covered, np.bincount(change.row, amounts, len(away)), np.nan)
    archive, network = _collocated(observations, sites, states, coarse, Hf, shift, notes)
    return _judged(replace(archive, units=forecast.units), network, has_outliers, notes)


def with_columns(
    observations: ObservedVariable,
    forecasts: ObservedVariable,
    matching: TimeMatching,
    notes: Notes,
    *,
    has_outliers: bool,
) -> tuple[Archive, SiteNetwork]:
    """Pair observations with forecasts at their sites. The forecast state is then at the sites."""
    if not np.isin(forecasts.names, observations.names).any():
        raise InputError(
            f"The forecast's sites ({listing(forecasts.names, 3)}) are none of the observations' "
            f"({listing(observations.names, 3)}). Spell them alike."
        )
    observations, in_forecast = _on_its_times(observations, forecasts.dates, matching, notes)
    sites = observations.sites(notes)
    states = forecasts.arranged(observations.names)[in_forecast]
    identity = eye_array(len(sites), format="csr")
    archive, network = _collocated(
        observations, sites, states, sites.as_cells(), identity, 0.0, notes
    )
    archive, network = _judged(
        replace(archive, units=forecasts.units), network, has_outliers, notes
    )

    states = archive.forecast[:, np.isin(sites.names, network.sites.names)]
    states = _filled(states, archive.fine.points)
    archive = replace(archive, forecast=states, coarse=archive.fine, kind="columns")
    return archive, replace(network, forecast_operator=network.truth_operator)


def _filled(forecasts: np.ndarray, points: Points) -> np.ndarray:
    """A gap takes its site's climate, and the anomaly of the nearest site that has a forecast.

    Where that would fall below every forecast in the table, it takes its site's least instead. So
    a positive quantity stays positive.
    """
    weather = mean_of_present((forecasts - mean_of_present(forecasts)).T)
    climate = mean_of_present(forecasts - weather[:, None])
    guesses = climate + from_neighbours(forecasts - climate, points)
    least = np.nanmin(forecasts, axis=0)
    guesses = np.where(guesses < least.min(), least, guesses)
    return np.where(np.isnan(forecasts), guesses, forecasts)


def at_sites(archive: Archive, network: SiteNetwork) -> tuple[Archive, SiteNetwork]:
    """Keep of a fine field only its values at the sites."""
    H = network.truth_operator
    sites = network.sites
    archive = replace(
        archive,
        series=archive.seen_by(H),
        fine=sites.as_cells(),
        noise_sd=np.sqrt(H**2 @ archive.noise_sd**2),
        kind="samples",
        covariates=None if archive.covariates is None else H @ archive.covariates,
    )
    return archive, replace(network, truth_operator=eye_array(len(sites), format="csr"))


def _on_its_times(
    observations: ObservedVariable, dates: Dates, matching: TimeMatching, notes: Notes
) -> tuple[ObservedVariable, np.ndarray]:
    matched, positions = matching.observations(observations, dates, notes)
    lost = observations.names[~pd.Index(observations.names).isin(matched.names)]
    notes.add(len(lost), "sites", f"left with no observations: {listing(lost)}")
    check_length(len(positions))
    return matched, positions


def _collocated(
    observations: ObservedVariable,
    sites: Sites,
    states: np.ndarray,
    coarse: Cells,
    Hf: csr_array,
    shift: np.ndarray | float,
    notes: Notes,
) -> tuple[Archive, SiteNetwork]:
    """Keep the observations that have a forecast, and the sites and dates that have any.

    `shift` is the forecast at each observation's site, less that at its own position.
    """
    interpolated = states @ Hf.T - shift
    observed = np.where(np.isfinite(interpolated), observations.arranged(), np.nan)
    notes.add(
        len(observations) - np.isfinite(observed).sum(), "observations", "without a forecast there"
    )
    observed = screened(observed, interpolated, observations.dates, sites, notes)
    if np.any(shift) and has_zeros(observed):  # A dry day stays dry.
        shift = np.where(observed > 0, np.maximum(shift, -observed), 0)
    observed = observed + shift
    present = np.isfinite(observed)
    dates = np.flatnonzero(present.any(axis=1))
    kept = np.flatnonzero(present.any(axis=0))
    lost = np.delete(sites.names, kept)
    notes.add(len(lost), "sites", f"left with no observations: {listing(lost)}")
    check_length(len(dates))

    sites = sites[kept]
    archive = Archive(
        observed[np.ix_(dates, kept)],
        states[dates],
        observations.dates[dates],
        sites.as_cells(),
        coarse,
        observations.units,
        sites.instrument_sd,
        "reports",
        observations.covariates[kept],
    )
    return archive, SiteNetwork.direct(sites, Hf[kept])


def _judged(
    archive: Archive, network: SiteNetwork, has_outliers: bool, notes: Notes
) -> tuple[Archive, SiteNetwork]:
    observed = archive.truth
    interpolated = archive.forecast @ network.forecast_operator.T
    names = network.sites.names
    check_series(
        observed,
        interpolated,
        archive.dates,
        archive.units,
        names,
        notes,
        has_outliers=has_outliers,
    )
    return archive, network


def check_series(
    observed: np.ndarray,
    forecast: np.ndarray,
    dates: Dates,
    units: str,
    names: np.ndarray,
    notes: Notes,
    *,
    has_outliers: bool,
) -> None:
    """Look in (dates, sites) for running totals, other units, and wrong dates or places."""
    sound = to_judge(observed, forecast, has_outliers=has_outliers)
    plausibility.check_accumulation(observed, forecast, notes)
    check_units(sound, forecast, units, names, notes)
    plausibility.check_relation(sound, forecast, dates, notes)


def to_judge(observed: np.ndarray, forecast: np.ndarray, *, has_outliers: bool) -> np.ndarray:
    """The observations to search for a mistake. With `has_outliers`, the furthest fifth are NaN."""
    innovations = observed - forecast
    if not np.nanstd(innovations):
        raise InputError(
            "The observations equal the forecast but for a constant. Check the columns."
        )
    innovations = np.abs(innovations)
    return (
        np.where(innovations <= np.nanquantile(innovations, 0.8), observed, np.nan)
        if has_outliers
        else observed
    )
