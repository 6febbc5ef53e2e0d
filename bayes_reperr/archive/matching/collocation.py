"""Archives whose fine cells are the sites themselves."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, eye_array

from bayes_reperr.archive.dates import match
from bayes_reperr.archive.io.codes import without_codes
from bayes_reperr.archive.io.fields.reader import Field
from bayes_reperr.archive.matching.cells import Survey, usable_cells, within_reach, without_gaps
from bayes_reperr.archive.matching.pairing import Archive, check_length
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reports import Reports
from bayes_reperr.archive.series.gaps import from_neighbours, mean_of_present
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.archive.space.interpolation import interpolate
from bayes_reperr.archive.space.network import SiteNetwork, operator_within
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.errors import InputError, listing

_REACH = 4.0
"""Forecast cells are kept within this many spacings of a site."""
_LARGEST_MISMATCH = 10
"""A greater ratio of spreads, or a greater bias in spreads, is taken for a mistake in the units."""


def with_field(
    reports: Reports, forecast: Field, notes: Notes, *, match_days: bool
) -> tuple[Archive, SiteNetwork]:
    """Pair reports with a gridded forecast."""
    in_reports, in_forecast = match(reports.dates, forecast.dates, by_day=match_days)
    notes.add(len(forecast.dates) - len(in_forecast), "forecast dates", "without reports")
    check_length(len(in_reports))
    values, grid = forecast.values[in_forecast], forecast.grid
    coarse = usable_cells(survey := Survey.of(values), grid, "forecast", notes)
    coarse = within_reach(coarse, reports.sites.points, _REACH * grid.spacing, "forecast", notes)
    coarse, dates = without_gaps(values, survey, coarse, "forecast", notes)
    states = np.full((len(reports.dates), len(coarse)), np.nan)
    states[in_reports[dates]] = values[np.ix_(dates, coarse.index)]
    Hf = operator_within(reports.sites, coarse, "forecast", notes)

    # A report made elsewhere keeps its departure from the forecast at its own position.
    date, site = (reports.elsewhere[name].to_numpy() for name in ("date", "column"))
    observed = reports.values.copy()
    if len(date):
        there = interpolate(
            grid, coarse.index, reports.elsewhere[list(grid.geometry.names)].to_numpy()
        )
        change = (Hf[site] - there.weights).tocoo()
        amounts = change.data * states[date[change.row], change.col]
        observed[date, site] += np.bincount(change.row, np.nan_to_num(amounts), len(date))
    return _collocated(replace(reports, values=observed), states, coarse, Hf, forecast.units, notes)


def with_columns(
    reports: Reports, forecast: np.ndarray, geometry: Geometry, units: str, notes: Notes
) -> tuple[Archive, SiteNetwork]:
    """Pair reports with forecasts of the same shape. The forecast state is then at the sites.

    Where a site has no forecast, the state takes the anomaly of the nearest one that has.
    """
    cells, identity = (
        _as_cells(reports.sites, geometry),
        eye_array(len(reports.sites), format="csr"),
    )
    archive, network = _collocated(reports, forecast, cells, identity, units, notes)
    kept = np.isin(reports.sites.names, network.sites.names)
    states = archive.forecast[:, kept]
    weather = mean_of_present((states - mean_of_present(states)).T)
    climate = mean_of_present(states - weather[:, None])
    states = climate + from_neighbours(states - climate, geometry, archive.fine.points)
    archive = replace(archive, forecast=states, coarse=archive.fine, kind="columns")
    return archive, replace(network, forecast_operator=network.truth_operator)


def at_sites(archive: Archive, network: SiteNetwork) -> tuple[Archive, SiteNetwork]:
    """Keep of a fine field only its values at the sites."""
    H, sites = network.truth_operator, network.sites
    archive = replace(
        archive,
        series=archive.seen_by(H),
        fine=_as_cells(sites, archive.fine.grid.geometry),
        noise_sd=np.sqrt(H**2 @ archive.noise_sd**2),
        kind="samples",
    )
    return archive, replace(network, truth_operator=eye_array(len(sites), format="csr"))


def _collocated(
    reports: Reports, states: np.ndarray, coarse: Cells, Hf: csr_array, units: str, notes: Notes
) -> tuple[Archive, SiteNetwork]:
    """Keep the reports that have a forecast, and the sites and dates that have such reports."""
    interpolated = states @ Hf.T
    observed = np.where(np.isfinite(interpolated), reports.values, np.nan)
    notes.add(
        (np.isnan(observed) != np.isnan(reports.values)).sum(), "reports", "without a forecast"
    )
    observed = _screened(observed, interpolated, notes)
    present, all_sites = np.isfinite(observed), reports.sites
    dates, kept = np.flatnonzero(present.any(axis=1)), np.flatnonzero(present.any(axis=0))
    lost = np.delete(all_sites.names, kept)
    notes.add(len(lost), "sites", f"left with no reports: {listing(lost)}")
    check_length(len(dates))
    misses = np.abs(observed - interpolated)
    usual = misses <= np.nanquantile(misses, 0.8 if reports.wild else 1)
    _check_scale(observed[usual], interpolated[usual], units)

    sites = Sites(all_sites.names[kept], all_sites.points[kept], all_sites.instrument_sd[kept])
    archive = Archive(
        observed[np.ix_(dates, kept)],
        states[dates],
        reports.dates[dates],
        _as_cells(sites, coarse.grid.geometry),
        coarse,
        units,
        sites.instrument_sd,
        "reports",
        reports.covariates[kept],
    )
    identity = eye_array(len(sites), format="csr")
    return archive, SiteNetwork(sites, identity, Hf[kept], np.arange(len(sites)))


def _as_cells(sites: Sites, geometry: Geometry) -> Cells:
    return Cells(Grid(geometry, sites.points, (len(sites),), False), np.arange(len(sites)))


def _screened(observed: np.ndarray, interpolated: np.ndarray, notes: Notes) -> np.ndarray:
    if np.isnan(observed).all():
        return observed
    innovations = observed - interpolated
    far = np.abs(innovations - np.nanmedian(innovations)) > _LARGEST_MISMATCH * np.nanstd(
        interpolated
    )
    observed = without_codes(observed, far, notes)
    kept = observed[far & np.isfinite(observed)]
    why = f"far from the forecast, but kept: {listing(np.unique(kept).round(6), 3)}"
    notes.add(len(kept), "reports", why)
    return observed


def _check_scale(observed: np.ndarray, interpolated: np.ndarray, units: str) -> None:
    low, high = sorted([observed.std(), interpolated.std()])
    bias = abs(np.median(observed - interpolated))
    if high >= _LARGEST_MISMATCH * low or bias > _LARGEST_MISMATCH * high:
        raise InputError(
            f"The reports (mean {observed.mean():.4g}, sd {observed.std():.3g}) are unlike the "
            f"forecast (mean {interpolated.mean():.4g}, sd {interpolated.std():.3g} {units}). Give "
            "their units with --obs-units, or blank any unusual code for a missing value."
        )
    if not (observed - interpolated).std():
        raise InputError("The reports equal the forecast but for a constant. Check the columns.")
