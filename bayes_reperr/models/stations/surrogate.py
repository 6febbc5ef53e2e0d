"""A fit at fixed sites answers for other places through this model, fitted to the same archive."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_reperr.archive.forecasts import sampling
from bayes_reperr.archive.forecasts.climate import Climate
from bayes_reperr.archive.forecasts.tabled import at_places
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import COVARIATE, Observations
from bayes_reperr.archive.series.streams import Stream
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import Layer, in_level_units
from bayes_reperr.archive.training.matchups import Matchups, check_enough
from bayes_reperr.errors import InputError
from bayes_reperr.inference.record import FitRecord, Provenance
from bayes_reperr.models.anywhere.fitting import fit_matchups
from bayes_reperr.models.spec import ANYWHERE, ModelSpec
from bayes_reperr.models.stations.fitted import StationFit
from bayes_reperr.models.stations.sites.model import SitesModel

MOST_OBSERVATIONS = 60_000
"""The archive's latest dates are used, up to about so many."""


def fit_surrogate(fit: StationFit) -> FitRecord:
    """Fit the anywhere model to the stored values at the sites, and the forecast near them."""
    if fit.has_new_sites:
        raise InputError(
            "This fit was moved to other sites, and keeps no values at those, so it answers only "
            "at them and at its forecast's times. Use the original fit."
        )
    if "derived" in fit.layout.roles:
        raise InputError(
            "This fit has an --operator, which the anywhere model cannot take, so it answers only "
            "at its own sites and its forecast's times."
        )
    if "forecast" not in fit.held_out:
        raise InputError(
            "This result folder does not keep its archive's forecasts, so it answers only at its "
            "own sites. Fit the archive again."
        )
    summary = fit.summary
    settings = fit.summary.settings
    present = np.isfinite(fit.held_out["observed"].values)
    first = int((present.sum(axis=1)[::-1].cumsum() > MOST_OBSERVATIONS).sum())
    observations = _observations(
        fit, present & (np.arange(len(present)) >= min(first, len(present) - 10))[:, None]
    )
    check_enough(observations)
    if tabled := fit.estimate.kind == "columns":
        by_variable = zip(observations.variables, observations.by_variable, strict=True)
        climates = [
            at_places(
                Layer(variable.source, "forecast", units=variable.units),
                observations.where(members),
            )
            for variable, members in by_variable
        ]
    else:
        layer_fields = _layer_fields(fit)
        observations, moments = sampling.sampled(observations, layer_fields)
        climates = [
            Climate.of(layer, field.grid, layer_moments)
            for (layer, field), layer_moments in zip(layer_fields, moments, strict=True)
        ]
        # The folder lacks the farther cells that those would need.
        observations = observations.holding(observations.rows.drop(columns=list(sampling.OWN[1:])))
        observations = sampling.with_usual(
            observations.where(np.isfinite(observations["forecast"])), climates
        )
    options: dict[str, Any] = {"family": settings["family"], "variance": []}
    spec = ModelSpec(ANYWHERE, cycles=settings["cycles"], **options)
    origin = (
        f"the archive is the last {len(observations)} values at the sites of a {summary.model} fit"
    )
    if fit.estimate.added_noise(fit.network).any():
        origin += ", with simulated instrument errors"
    provenance = Provenance(
        ANYWHERE, summary.inputs, settings | options, Notes(), summary.seed, [origin]
    )
    return fit_matchups(spec, Matchups(observations, climates, summary.inputs, tabled), provenance)


def _observations(fit: StationFit, used: np.ndarray) -> Observations:
    estimate = fit.estimate
    sites = fit.network.sites
    _, observed, _, dates = fit.archive
    name = str(fit.summary.inputs["forecast"]["variable"])
    observed_name = (fit.summary.inputs.get("obs") or fit.summary.inputs["truth"])[
        "variable"
    ] or name
    layers = estimate.fine.layers or (Layer(observed_name, units=estimate.units, source=name),)
    variables = {layer.variable: layer for layer in layers[::-1]}
    names = list(dict.fromkeys(layer.variable for layer in layers))
    table = pd.DataFrame(sites.points.positions, columns=sites.points.geometry.names)
    table = table.assign(kind="", site="", variable=0, level=np.nan, **_covariates(fit))
    table["instrument_sd"] = sites.instrument_sd
    for index, rows in sites.points.by_layer.items():
        layer = layers[index]
        stated = variables[layers[index].variable].level_units
        level = in_level_units(np.array([layer.level], dtype=float), layer.level_units, stated)[0]
        table.loc[rows, ["variable", "level"]] = names.index(layer.variable), level
        table.loc[rows, "site"] = sites.stations(index).names
    date, site = np.nonzero(used)
    rows = table.iloc[site].assign(
        time=dates.values[date], day=dates.days[date], window=dates.days[date]
    )
    # A field's values lack the instrument's error.
    noise = np.sqrt(estimate.added_noise(fit.network))[site]
    values = observed[used] + noise * np.random.default_rng([fit.summary.seed, 24]).normal(
        size=len(site)
    )
    rows = rows.assign(value=values, forecast=fit.archive.interpolated[used])
    return Observations(
        rows.reset_index(drop=True),
        estimate.coarse.grid.geometry,
        tuple(variables[name] for name in names),
    )


def _covariates(fit: StationFit) -> dict[str, np.ndarray]:
    """The sites' covariates by name. The folder has their names only if the options settle them."""
    model = fit.estimate.model
    names = fit.summary.settings["covariates"] or ["elevation"]
    if (
        not isinstance(model, SitesModel)
        or "predictors" in fit.summary.inputs
        or model.covariates.shape[1:] != (len(names),)
    ):
        return {}
    values = model.covariates[np.argsort(model.order)].T
    return {COVARIATE + name: column for name, column in zip(names, values, strict=True)}


def _layer_fields(fit: StationFit) -> list[LayerField]:
    cells = fit.estimate.coarse
    _, _, states, dates = fit.archive
    layer_fields = []
    name = str(fit.summary.inputs["forecast"]["variable"])
    units = fit.estimate.units
    layers = cells.layers or (Layer(name, "forecast", units=units),)
    for layer, part, members in zip(
        layers, cells.parts, cells.points.by_layer.values(), strict=True
    ):
        read = partial(_on_the_grid, part, states[:, members])
        whole = Stream(read, np.arange(len(dates)), len(part.grid.points))
        layer_fields.append(
            LayerField(layer, Field(whole, dates, part.grid, layer.units, ("the fit",)))
        )
    return [layer_field for layer_field in layer_fields if layer_field.layer.role != "spread"]


def _on_the_grid(cells: Cells, states: np.ndarray, dates: np.ndarray) -> np.ndarray:
    whole = np.full((len(dates), len(cells.grid.points)), np.nan)
    whole[:, cells.index] = states[dates]
    return whole
