"""Analyse observations with a fit at fixed sites, date by date."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.protocol import Forecast, State
from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.analysis import backgrounds, on_grids
from bayes_reperr.inference.predictive.family import FamilyPredictive
from bayes_reperr.inference.predictive.mixture import MixturePredictive
from bayes_reperr.inference.quantities import with_mixed_units
from bayes_reperr.models.base import AnalysisOptions
from bayes_reperr.models.stations import state_updates
from bayes_reperr.models.stations.arranging import arranged
from bayes_reperr.models.stations.fitted import StationFit
from bayes_reperr.models.stations.linearisation import cell_names
from bayes_reperr.models.stations.predictive import predictive_of
from bayes_reperr.models.stations.screening import screened_observations, usable_forecast
from bayes_reperr.models.stations.temporal import departures
from bayes_reperr.theory.linalg import square_root

_HELD = "This fit's error already holds the instrument's"
_OF_OBSERVATIONS = ("innovation", "residual")


def analyse(
    fit: StationFit,
    observations: Observations,
    background: Forecast,
    options: AnalysisOptions,
    notes: Notes,
) -> xr.Dataset:
    state, observed, stated_sd = arranged(fit, observations, background, notes, are_past=False)
    empty = np.isnan(observed).all(axis=1).sum()
    notes.add(empty, "dates", "without observations, left as the background")
    instrument_sd = _instrument_errors(fit, stated_sd, options, notes)
    layer_fields = [] if fit.layout.is_tabled else background.layer_fields
    layers = [layer for layer, _ in layer_fields] or fit.layout.state
    roots = _roots(fit, options, layers, state.dates, notes)
    fields = _analysed(fit, state, observed, instrument_sd, roots, options, notes)
    arrays: dict[str, xr.DataArray] = {}
    for name, values in fields.items():
        arrays |= _laid_out(fit, name, values, layer_fields)
    if layer_fields and not fit.is_joint:
        field = layer_fields[0].field
        outside = np.delete(field.values, field.positions(state.cells), axis=1)
        count = np.isfinite(outside).any(axis=0).sum()
        notes.add(count, "cells outside the fit", "left as the background")
    dataset = with_mixed_units(xr.Dataset(arrays, {"time": state.dates.values}))
    names = [str(name) for name in dataset.variables]
    return dataset.rename({name: name.replace("/", "_") for name in names if "/" in name})


def _instrument_errors(
    fit: StationFit, stated: np.ndarray, options: AnalysisOptions, notes: Notes
) -> np.ndarray:
    """The instrument error's standard deviation, (dates, sites).

    In a fit to observations, R_f already holds that error, so a stated one is not used.
    """
    estimate = fit.estimate
    usual = fit.stations.instrument_sd
    is_of_field = estimate.kind in ("field", "samples")
    if is_of_field and estimate.errors.gaussian and not fit.summary.sparse:
        return np.where(np.isnan(stated), usual, stated)
    if options.overrides_instrument_sd:
        raise InputError(f"{_HELD}. Leave out --instrument-sd.")
    differs = np.isfinite(stated) & ~np.isclose(stated, usual, rtol=0.01, atol=0)
    notes.add(differs.sum(), "instrument errors", f"not used. {_HELD}")
    return np.broadcast_to(usual, stated.shape)


def _analysed(
    fit: StationFit,
    state: State,
    observed: np.ndarray,
    instrument_sd: np.ndarray,
    roots: Sequence[tuple[np.ndarray, np.ndarray]],
    options: AnalysisOptions,
    notes: Notes,
) -> dict[str, np.ndarray]:
    """The variables of the result, each with the dates first."""
    estimate = fit.estimate
    dates = state.dates
    predictive = predictive_of(estimate, fit.operators, fit.posterior)
    if options.true_state and (isinstance(predictive, FamilyPredictive) or fit.summary.sparse):
        raise InputError("--true-state needs a Gaussian fit to a fine field. Leave it out.")
    is_mixture = isinstance(predictive, MixturePredictive)
    notes.add(is_mixture, "fits with regimes or a map", "used through their best linear operator")
    background, lacking = usable_forecast(fit, state.values, dates, notes)
    if lacking.any() and not fit.layout.is_tabled:
        when = listing(dates.labels[lacking.any(axis=1)], 3)
        raise InputError(f"The background lacks values that the fit uses, at {when}. Fill them in.")
    notes.add((lacking & np.isfinite(observed)).sum(), "observations", "without a background")
    observed = np.where(lacking, np.nan, observed)
    observed = screened_observations(fit, observed, background, dates, notes, "background")
    bias = np.zeros(observed.shape)
    size = np.ones(observed.shape)
    is_seen = np.isfinite(observed).any(axis=1)
    if is_seen.any() and fit.temporal:
        seen = background[is_seen], dates[is_seen]
        bias[is_seen], size[is_seen] = departures(predictive, fit.temporal, *seen)
    transformed = estimate.errors.family.of_forecast.transform(background)
    parts = []
    for rows, root in roots:
        root = backgrounds.localised(root, estimate.coarse, options.localisation)
        at_sites = (array[rows] for array in (observed, instrument_sd, bias, size))
        cases = state_updates.Cases(dates[rows], transformed[rows], root, *at_sites)
        if isinstance(predictive, FamilyPredictive):
            parts.append(state_updates.sampled(fit, cases, predictive, notes))
        else:
            of_truth = state_updates.on_true_attractor(fit, cases) if options.true_state else {}
            parts.append(state_updates.linear(fit, cases) | of_truth)
    fields = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if not fit.layout.is_tabled:
        return fields
    notes.add(lacking.sum(), "values of the analysis", "NaN, since the background has gaps")
    sites = lacking.shape[1]  # Any spreads come after the forecasts.
    return {name: np.where(lacking, np.nan, values[:, :sites]) for name, values in fields.items()}


def _roots(
    fit: StationFit, options: AnalysisOptions, layers: Sequence[Layer], dates: Dates, notes: Notes
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Positions among the dates, each with a root of the background's covariance then."""
    if options.members:
        return _ensemble_roots(fit, options.members, dates, notes)
    cells = fit.estimate.coarse
    climate = fit.operators["Pf"].values
    why = "tied to the state by the archive's covariance, where --ensemble would be exact"
    notes.add(sum(layer.role == "derived" for layer in layers), "operators", why)
    if options.matrix is None:
        root = square_root(climate)
        if cells.layers:
            root[cells.points.each("informs").astype(bool)] = 0
    elif scale := fit.estimate.errors.family.scale:
        raise InputError(f"This fit is of {scale}. Give --ensemble, and not --background-error.")
    else:
        root = backgrounds.matrix_root(options.matrix, cells, layers, cell_names(fit), notes)
        root = backgrounds.with_derived_layers(root, cells, climate)
    return [(np.arange(len(dates)), root)]


def _ensemble_roots(
    fit: StationFit, members: Sequence[Forecast], dates: Dates, notes: Notes
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Roots of the ensemble's covariance, each with the positions of its dates.

    The members lack the layers that only inform, which are alike in them all.
    """
    cells = fit.estimate.coarse
    analysed = cells.leading(len(members[0].layer_fields))
    values = np.zeros((len(members), len(members[0].dates), len(cells)))
    for of_member, member in zip(values, members, strict=True):
        of_member[:, : len(analysed)] = member.state(analysed, fit.stations, notes).values
    family = fit.estimate.errors.family.of_forecast
    values = family.transform(family.checked(values, "ensemble", notes))
    return list(backgrounds.ensemble_roots(values, members[0].dates, dates))


def _laid_out(
    fit: StationFit, name: str, values: np.ndarray, background: Sequence[LayerField]
) -> dict[str, xr.DataArray]:
    """Put values on the background's grid, in its units. Only a joint fit names each variable."""
    layer = Layer("", units=fit.summary.units)
    if background and not fit.is_joint:
        layer = background[0].layer
    if name.startswith("true_"):
        native_units = {state.variable: state.native_units for state, _ in background}
        layers = [
            replace(observed, native_units=native_units.get(observed.source, ""))
            for observed in fit.estimate.fine.layers
        ]
        arrays = on_grids.on_fine_grids(name, values, fit.estimate.fine, layers or [layer])
    elif background and name not in _OF_OBSERVATIONS:
        arrays = on_grids.by_variable(name, values, fit.estimate.coarse, background)
    else:
        labels = (
            fit.operators["site"].coords if fit.is_joint else {"site": fit.operators["site"].values}
        )
        array = xr.DataArray(values, labels, ("time", "site"))
        return {name: on_grids.in_native_units(array, name, layer)}
    return arrays if fit.is_joint else dict.fromkeys([name], *arrays.values())
