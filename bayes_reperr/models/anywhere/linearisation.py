"""The observing systems of a fit to observations anywhere: one for each time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array, hstack
from scipy.spatial.distance import cdist

from bayes_reperr.archive import memory
from bayes_reperr.archive.dates import NO_TIME, Dates, nearest_among
from bayes_reperr.archive.forecasts import sampling
from bayes_reperr.archive.forecasts.climate import Climate, forecast_correlations
from bayes_reperr.archive.forecasts.protocol import Forecast, State
from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.series.gaps import mean_where_present
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.errors import InputError
from bayes_reperr.inference.analysis import backgrounds
from bayes_reperr.inference.analysis.tapered import fitted_cutoff
from bayes_reperr.models.anywhere.baseline import usual_at
from bayes_reperr.models.anywhere.estimate import KernelEstimate
from bayes_reperr.models.linear import Batch, ByDate, Linearisation, ObservingSystem, Period

_IN_STATE = ("forecast", "predictor")
_ROWS_AT_ONCE = 20_000


def linearise(
    estimate: KernelEstimate, rows: Observations, beside: Observations | None
) -> Linearisation:
    """Linearise at the archive's mean fields, on the cells that `rows` or `beside` see."""
    climates = estimate.climates
    rows = _at_no_time(estimate, rows)
    every = rows if beside is None else rows.joined(_at_no_time(estimate, beside))
    usual = _mean_fields(estimate, every)
    _, interpolation, operator = _operators(estimate, every, usual)
    seen = np.union1d(interpolation.nonzero()[1], operator.nonzero()[1])
    if not len(seen):
        raise InputError("These observations lie outside the fit's forecast. Check their places.")
    batch = batch_of(estimate, rows, usual)
    system = batch.system.on_cells(seen)
    cells = _cells_at(climates, seen)
    names = pd.Index([variable.variable for variable in rows.variables], name="variable")
    variances = pd.Series(system.error.diagonal()).groupby(system.group).mean()
    return Linearisation(
        system=system,
        offset=batch.offset,
        instrument_sd=np.nan_to_num(rows["instrument_sd"]),
        cells=cells,
        layers=[replace(layer, native_units=layer.units) for layer in cells.layers],
        cell_names=None,
        climate=_climate_at(climates, seen, cells),
        groups=pd.DataFrame({"variance": variances.reindex(range(len(names))).to_numpy()}, names),
    )


def by_date(estimate: KernelEstimate, rows: Observations, dates: Dates) -> ByDate:
    """At the archive's mean fields."""
    rows = _at_no_time(estimate, rows)
    rows = sampling.sampled(rows, _mean_fields(estimate, rows))[0]
    rows = sampling.with_usual(rows, estimate.climates)
    rows = rows.assign(**dict.fromkeys(sampling.OWN[3:], np.nan))
    average = estimate.posterior.errors(rows)
    shifts = []
    sizes = []
    for run in np.array_split(np.arange(len(dates)), 1 + len(dates) * len(rows) // _ROWS_AT_ONCE):
        days = dates.days[run]
        times = pd.DataFrame({"time": dates.values[run], "day": days, "window": days})
        untimed = rows.rows.drop(columns=list(times), errors="ignore")
        errors = estimate.posterior.errors(rows.holding(times.merge(untimed, "cross")))
        shifts.append(errors.mean.reshape(-1, len(rows)) - average.mean)
        sizes.append(errors.sd.reshape(-1, len(rows)) / average.sd)
    shift = np.vstack(shifts)
    return ByDate(shift, np.vstack(sizes), shift)


def state_of(forecast: Forecast) -> State:
    """Every cell of the forecast and of the predictors that change."""
    layer_fields = [
        layer_field for layer_field in forecast.layer_fields if layer_field.layer.role in _IN_STATE
    ]
    aligned = [layer_field.on(forecast.dates, forecast.matching) for layer_field in layer_fields]
    values = np.hstack([field.values for _, field in aligned])
    return State(forecast.dates, values, whole_grids(layer_fields))


def whole_grids(layer_fields: Sequence[LayerField]) -> Cells:
    parts = [Cells(field.grid, np.arange(len(field.grid.points))) for _, field in layer_fields]
    return Cells.stacked(parts, [layer for layer, _ in layer_fields])


def period_of(
    estimate: KernelEstimate, observations: Observations, forecast: Forecast, is_usual: np.ndarray
) -> Period:
    """One system for each date that has observations, about the mean of the usual dates."""
    state = state_of(forecast)
    date = nearest_among(state.dates.days, observations["window"])
    counts = np.bincount(date)
    memory.require((counts**2).sum(), "An R for every date", "Use fewer, with --start and --end.")
    means = []
    for layer_field in forecast.layer_fields:
        is_timeless = layer_field.field.dates.timeless
        field = (
            layer_field if is_timeless else layer_field.on(state.dates, forecast.matching)
        ).field
        means.append(mean_where_present(field.values if is_timeless else field.values[is_usual]))
    usual = _held_at(forecast.layer_fields, means)
    in_state = np.flatnonzero(np.isin(whole_grids(usual).points.each("role"), _IN_STATE))
    dates = np.flatnonzero(counts)
    batches = [batch_of(estimate, observations.where(date == index), usual) for index in dates]
    return Period(
        state.dates[dates], state.values[dates], [batch.on_cells(in_state) for batch in batches]
    )


def between_variables(system: ObservingSystem, variables: Sequence[Layer]) -> xr.DataArray:
    """The mean deviations, joined by the mean correlations of observations that share a place."""
    sd = np.sqrt(system.error.diagonal())
    place = system.points.positions
    first, second = np.nonzero((place == place[:, None]).all(axis=-1))
    pairs = pd.Series(system.error[first, second] / sd[first] / sd[second])
    means = pairs.groupby([system.group[first], system.group[second]]).mean().unstack()
    every = range(len(variables))
    correlation = means.reindex(index=every, columns=every).to_numpy(copy=True)
    np.fill_diagonal(correlation, 1)
    size = pd.Series(sd).groupby(system.group).mean().reindex(every).fillna(1).to_numpy()
    names = [variable.variable for variable in variables]
    labels = {"variable": names, "variable_": names}
    return xr.DataArray(correlation * np.outer(size, size), labels, tuple(labels))


def batch_of(fit: KernelEstimate, observations: Observations, usual: Sequence[LayerField]) -> Batch:
    """The state runs over every cell of the `usual` fields, and nothing else is taken from those.

    The mean is linear in the forecast. The errors' size is that at the usual one, with the usual
    gradient, since a filter does not know the state.
    """
    observations, interpolation, operator = _operators(fit, observations, usual)
    state = np.nan_to_num(np.concatenate([field.values[0] for _, field in usual]))
    errors = fit.posterior.errors(observations.assign(**dict.fromkeys(sampling.OWN[3:], np.nan)))
    past = usual_at(fit.usual, observations)
    rows = np.arange(len(observations))
    system = ObservingSystem(
        observations.points,
        observations.rows.groupby(["variable", "level"], dropna=False).ngroup().to_numpy(),
        observations["variable"],
        interpolation,
        operator,
        errors.among(rows),
        past["mean"].to_numpy(),
        past["var"].to_numpy(),
    )
    values = observations.rows.reindex(columns=["value"])["value"].to_numpy()
    offset = fit.posterior.mean(observations) - operator @ state
    return Batch(system, rows, values, offset, np.ones(len(observations)))


def _operators(
    estimate: KernelEstimate, rows: Observations, usual: Sequence[LayerField]
) -> tuple[Observations, csr_array, csr_array]:
    """The rows with the `usual` forecast; and H_f and H G_p, over every cell of that."""
    rows = sampling.with_usual(sampling.sampled(rows, usual)[0], estimate.climates)

    def operator(slopes: dict[str, np.ndarray]) -> csr_array:
        return hstack(sampling.operators(rows, usual, slopes, 0), "csr")

    interpolation = operator({"forecast": np.ones(len(rows))})
    return rows, interpolation, operator(estimate.posterior.sensitivities(rows))


def _at_no_time(estimate: KernelEstimate, rows: Observations) -> Observations:
    """Rows that have not been paired with a forecast are in no window that the fit knows."""
    if "forecast" in rows.rows:
        return rows
    rows = estimate.network.completed(rows, Notes())
    return rows if "window" in rows.rows else rows.assign(day=0.0, window=np.inf)


def _mean_fields(estimate: KernelEstimate, rows: Observations) -> list[LayerField]:
    """The archive's, with their gaps filled if these rows would fall into any."""
    usual = [climate.layer_field for climate in estimate.climates]
    if np.isnan(sampling.sampled(rows, usual)[0]["forecast"]).any():
        return _held_at(usual, [_filled(climate.mean) for climate in estimate.climates])
    return usual


def _held_at(layer_fields: Sequence[LayerField], values: Sequence[np.ndarray]) -> list[LayerField]:
    """The same layers, each with one field that serves every time."""
    timeless = Dates(np.array([NO_TIME]))
    return [
        LayerField(layer, replace(field, series=of_layer[None], dates=timeless))
        for (layer, field), of_layer in zip(layer_fields, values, strict=True)
    ]


def _filled(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nanmean(values))


def _cells_at(climates: Sequence[Climate], seen: np.ndarray) -> Cells:
    """The cells at positions along all the layers' grids. A layer with none is left out."""
    parts = []
    layers = []
    start = 0
    for climate in climates:
        end = start + len(climate.grid.points)
        index = seen[(start <= seen) & (seen < end)] - start
        if len(index):
            parts.append(Cells(climate.grid, index))
            layers.append(climate.layer)
        start = end
    return Cells.stacked(parts, layers)


def _climate_at(climates: Sequence[Climate], seen: np.ndarray, cells: Cells) -> np.ndarray:
    """The archive's variances, with one fitted correlation of distance within each layer."""
    sd = np.concatenate([_filled(climate.sd) for climate in climates])[seen]
    distance, correlation = forecast_correlations(climates)
    cutoff = fitted_cutoff(distance, correlation) if distance.any() else np.inf
    places = cells.grid.geometry.cartesian(cells.points.positions)
    layer = np.asarray(cells.points.layer)
    taper = backgrounds.gaspari_cohn(cdist(places, places), cutoff)
    return np.outer(sd, sd) * np.equal.outer(layer, layer) * taper
