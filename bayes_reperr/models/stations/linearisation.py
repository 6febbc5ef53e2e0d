"""The observing system of a fit at fixed sites, and its batches."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_reperr.archive.dates import Dates
from bayes_reperr.inference.sparse_covariance import covariance_among, variances_of
from bayes_reperr.inference.temporal.augmented import AugmentedErrors
from bayes_reperr.inference.temporal.model import TemporalModel
from bayes_reperr.models.linear import Batch, ByDate, Linearisation, ObservingSystem, Period
from bayes_reperr.models.stations.fitted import StationFit
from bayes_reperr.models.stations.gaussian import gaussian_predictive


def linearise(fit: StationFit, sites: np.ndarray) -> Linearisation:
    operators = fit.operators
    system = system_of(fit, sites)
    slope = system.interpolation - system.operator
    variances = variances_of(operators, "R_predictive")
    return Linearisation(
        system=system,
        offset=system.mean_innovation + slope @ operators["forecast_mean"].values,
        instrument_sd=fit.stations.instrument_sd[sites],
        cells=fit.estimate.coarse,
        layers=[replace(layer, native_units=layer.units) for layer in fit.layout.state],
        cell_names=cell_names(fit),
        climate=operators["Pf"].values,
        groups=pd.DataFrame({"variance": variances}, operators.indexes["site"]),
    )


def cell_names(fit: StationFit) -> np.ndarray | None:
    """The cells of a fit to a table are its sites."""
    return fit.stations.names if fit.layout.is_tabled else None


def system_of(fit: StationFit, sites: np.ndarray | None = None) -> ObservingSystem:
    operators = fit.operators
    points = fit.network.sites.points
    sites = np.arange(len(points)) if sites is None else sites
    Hf, HGp, bias = (operators[name].values[sites] for name in ("Hf", "HGp", "bias_offset"))
    R = covariance_among(operators, "R_predictive", sites)
    slope = HGp - Hf
    variance = R.diagonal() + (slope @ operators["Pf"].values * slope).sum(axis=1)
    if len(cycles := fit.estimate.cycles):
        in_time = operators["bias_cycle"].values[sites] + slope @ fit.estimate.forecast_cycle.T
        variance += ((cycles.terms(fit.dates) @ in_time.T) ** 2).mean(axis=0)
    layer = 0 * sites if points.layer is None else points.layer[sites]
    return ObservingSystem(points[sites].flat, layer, sites, Hf, HGp, R, bias, variance)


def period_of(
    fit: StationFit, system: ObservingSystem, dates: Dates, states: np.ndarray, observed: np.ndarray
) -> Period:
    """A batch for each date that has observations.

    Their distribution is that of `predict`, and takes nothing from the `states`.
    """
    kept = np.isfinite(observed).any(axis=1)
    dates = dates[kept]
    states = states[kept]
    observed = observed[kept]
    linear = gaussian_predictive(fit.operators, fit.estimate)
    temporal = fit.temporal
    temporal = temporal if temporal and temporal.clock.can_place(dates) else None
    usual = np.broadcast_to(linear.forecast_mean + linear.seasons(dates), states.shape)
    shifts, sizes, terms = by_date(fit, dates)
    means = linear.mean(usual, dates) + shifts - terms

    batches = []
    for date, values in enumerate(observed):
        slopes = (
            partial(_slopes, temporal, dates[date : date + 1], usual.shape[1])
            if temporal and temporal.cycles
            else None
        )
        operator = system.operator + slopes() if slopes else system.operator
        rows = np.flatnonzero(np.isfinite(values))
        offset = means[date] - operator @ usual[date]
        batches.append(Batch(system, rows, values[rows], offset[rows], sizes[date, rows], slopes))
    carried = AugmentedErrors.of(temporal, system.error, usual) if temporal else None
    return Period(dates, states, batches, carried)


def by_date(fit: StationFit, dates: Dates) -> ByDate:
    linear = gaussian_predictive(fit.operators, fit.estimate)
    terms = linear.cycles.terms(dates) @ linear.cycle.T
    shift = terms.copy()
    size = np.ones_like(terms)
    temporal = fit.temporal
    if temporal and temporal.clock.can_place(dates):
        no_anomalies = np.zeros((len(dates), len(linear.forecast_mean)))
        for run, moments in temporal.moments(dates, no_anomalies):
            shift[run] += moments.mean
            size[run] = moments.sd / linear.sd
    return ByDate(shift, size * linear.cycles.widening(dates, linear.sd**2), terms)


def _slopes(temporal: TemporalModel, date: Dates, cells: int) -> np.ndarray:
    """The slopes of the seasonal mean, which is linear in the forecast's anomalies."""
    means = temporal.seasons(date[np.zeros(cells + 1, int)], np.eye(cells + 1, cells))[1]
    return (means[:-1] - means[-1]).T
