"""Apply a fit's operators to new forecasts."""

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from bayes_reperr.archive import memory
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.protocol import Forecast, State
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.units import squared
from bayes_reperr.errors import InputError
from bayes_reperr.inference.predictive.protocol import Description
from bayes_reperr.inference.quantities import with_mixed_units
from bayes_reperr.models.anywhere import neighbours
from bayes_reperr.models.anywhere.prediction import NEIGHBOURS
from bayes_reperr.models.base import PredictionOptions
from bayes_reperr.models.datasets import attributes, distance_to_data, joined_whitening, row_labels
from bayes_reperr.models.stations.arranging import arranged, site_of
from bayes_reperr.models.stations.fitted import StationFit
from bayes_reperr.models.stations.matching import date_of
from bayes_reperr.models.stations.predictive import predictive_of
from bayes_reperr.models.stations.screening import screened_observations, usable_forecast
from bayes_reperr.models.stations.temporal import in_parts

_NO_FORECAST = "NaN, since the forecast has gaps"


def at_every_site(
    fit: StationFit,
    forecast: Forecast,
    past: Observations | None,
    options: PredictionOptions,
    notes: Notes,
) -> xr.Dataset:
    state, observed = _with_past(fit, forecast, past, notes)
    first = int((~state.dates.within(options.start, None)).sum())
    if first == len(state.dates):
        raise InputError(
            f"The forecast ({state.dates}) has no date from --start {options.start} on."
        )
    prediction = _by_site(fit, state, observed, options, notes).isel(time=slice(first, None))
    notes.add(prediction["mean"].isnull().sum().item(), "predictions", _NO_FORECAST)
    return prediction


def at_rows(
    fit: StationFit,
    rows: Observations,
    forecast: Forecast,
    past: Observations | None,
    options: PredictionOptions,
    notes: Notes,
) -> xr.Dataset:
    """Predict rows that each have a site and a date of the forecast."""
    state, observed = _with_past(fit, forecast, past, notes, Dates(np.unique(rows["time"])))
    date = date_of(rows, state.dates)
    if observed is None:
        used, date = np.unique(date, return_inverse=True)
        state = State(state.dates[used], state.values[used], state.cells)
    site = requested_sites(fit, rows)
    by_site = _by_site(fit, state, observed, options, notes)
    where = {"time": xr.DataArray(date, dims="report"), "site": xr.DataArray(site, dims="report")}
    prediction = by_site.drop_dims("site_", errors="ignore").isel(where).reset_coords(drop=True)
    prediction = prediction.assign_coords(row_labels(rows))
    prediction["distance_to_data"] = distance_to_data(np.zeros(len(rows)), rows.geometry)
    is_predicted = np.isfinite(prediction["mean"].values)
    notes.add((~is_predicted).sum(), "predictions", _NO_FORECAST)
    if not options.covariance:
        return prediction
    places = rows.geometry.cartesian(rows.points.positions)
    factors = []
    for index, covariance in enumerate(by_site["covariance"].values):
        members = np.flatnonzero((date == index) & is_predicted)
        if len(members):
            members = np.random.default_rng(0).permutation(members)
            block = covariance[np.ix_(site[members], site[members])]
            factors.append((members, _sparse_whitening(block, places[members])))
    return prediction.assign(joined_whitening(factors, len(rows)))


def requested_sites(fit: StationFit, rows: Observations) -> np.ndarray:
    """The site of each row, by its name or else its place. It is -1 unless all else agrees."""
    layout = fit.layout
    if "group" in rows.rows:  # They have been paired with a site already.
        return rows["group"]
    is_known = rows.rows["site"].isin(fit.sites["site"])
    if not layout.is_tabled:  # In a table, a forecast goes with its site's name.
        rows = rows.assign(site=rows.rows["site"].where(is_known, ""))
    site = site_of(fit, rows.named_for(fit.sites, layout.same_place))
    is_there = rows.points.distance(fit.stations.points[site]) <= layout.same_place
    stated_sd = rows["instrument_sd"]
    is_alike = np.isnan(stated_sd) | np.isclose(stated_sd, fit.stations.instrument_sd[site])
    return np.where((is_there | layout.is_tabled) & is_alike, site, -1)


def _with_past(
    fit: StationFit,
    forecast: Forecast,
    past: Observations | None,
    notes: Notes,
    dates: Dates | None = None,
) -> tuple[State, np.ndarray | None]:
    """The forecast state, and any past observations by date and site.

    A forecast without a time serves the `dates`.
    """
    if past is None:
        state = fit.state_of(forecast, notes)
        return state if dates is None else state.serving(dates), None
    fit.require_temporal("--obs")
    forecast.dates.check_like(fit.layout.calendar)
    state, observed, _ = arranged(fit, past, forecast, notes, are_past=True)
    return state, observed


def _by_site(
    fit: StationFit,
    state: State,
    observed: np.ndarray | None,
    options: PredictionOptions,
    notes: Notes,
) -> xr.Dataset:
    """Predict each date given what was `observed` before it. A gap in the forecast gives NaN."""
    dates = state.dates
    forecast, lacking = usable_forecast(fit, state.values, dates, notes)
    if lacking.all():
        raise InputError(
            "On every date, the forecast lacks values that the fit uses. Fill them in."
        )
    if observed is not None:
        notes.add((lacking & np.isfinite(observed)).sum(), "observations", "without a forecast")
        observed = screened_observations(
            fit, np.where(lacking, np.nan, observed), forecast, dates, notes
        )
    if options.covariance:
        size = 3 * len(dates) * len(fit.stations) ** 2
        memory.require(size, "A covariance for each date", "Use fewer dates.")
    predictive = predictive_of(fit.estimate, fit.operators, fit.posterior)
    parts = []
    covariances = []
    for run, of_run in in_parts(predictive, fit.temporal, forecast, dates, observed):
        parts.append(of_run.describe(forecast[run], dates[run], options.quantiles))
        if options.covariance:
            covariances.append(of_run.covariance_at(forecast[run], dates[run]))
    description = Description.joined(parts)
    labels = {"time": dates.values, "quantile": list(options.quantiles)}
    prediction = xr.Dataset(coords={**labels, **fit.operators["site"].coords})

    def add(name: str, values: np.ndarray, units: str, *last_dim: str) -> None:
        masked = np.where(lacking[..., None] if last_dim else lacking, np.nan, values)
        prediction[name] = ("time", "site", *last_dim), masked, attributes(name, units)

    add("mean", description.mean, fit.estimate.units)
    add("sd", description.sd, fit.estimate.units)
    add("quantiles", description.quantiles, fit.estimate.units, "quantile")
    for name, values in description.extras.items():
        add(name, values, "1")
    if options.covariance:
        add("covariance", np.concatenate(covariances), squared(fit.estimate.model_units), "site_")
        prediction.coords["site_"] = fit.operators["site_"]
    return with_mixed_units(prediction)


def _sparse_whitening(covariance: np.ndarray, places: np.ndarray) -> csr_array:
    """Vecchia's factor, in which each row is conditioned on its nearest earlier ones."""
    order = np.arange(len(places))
    earlier = neighbours.earlier(places, 0 * order, order, order, order, sum(NEIGHBOURS))

    def among(blocks: np.ndarray) -> np.ndarray:
        return covariance[blocks[..., None], blocks[:, None]]

    return neighbours.whitening(among, np.c_[earlier, order], len(places))
