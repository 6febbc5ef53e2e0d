"""Pair new rows with a forecast, for a fit to observations anywhere."""

import numpy as np

from bayes_reperr.archive.forecasts.protocol import Forecast
from bayes_reperr.archive.forecasts.sampling import with_usual
from bayes_reperr.archive.matching.platform_screening import check_pooled
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.training.matchups import note_the_unpaired, paired
from bayes_reperr.errors import InputError, listing
from bayes_reperr.models.anywhere.estimate import KernelEstimate
from bayes_reperr.models.anywhere.latent import checked, transformed

_UNUSUAL = 6
_ABSURD = 30
"""In the archive's deviations, how far the usual forecast may lie from the archive's mean."""


def match(
    estimate: KernelEstimate, observations: Observations, forecast: Forecast, notes: Notes
) -> Observations:
    """The observations that have a forecast and are measurements, in order of time."""
    observations, _ = paired(completed(estimate, observations, notes), forecast, notes)
    families = estimate.posterior.families
    for variable, members, family in zip(
        observations.variables, observations.by_variable, families, strict=True
    ):
        with notes.about(observations.subject(variable)) as variable_notes:
            has_outliers = family.name == "gross"
            check_pooled(observations.where(members), variable, has_outliers, variable_notes)
    return _judged(estimate, observations, notes)


def completed(estimate: KernelEstimate, observations: Observations, notes: Notes) -> Observations:
    """The observations that have a place, with all that the fit knows of their platforms."""
    is_placed = observations.is_placed
    lost = np.unique(observations["site"][~is_placed])
    if not is_placed.any():
        raise InputError(
            f"The observations have no places, and their sites ({listing(lost, 3)}) are none of "
            "the fit's. Add their coordinates, or spell them alike."
        )
    notes.add(len(lost), "sites", f"left out, since they have no place: {listing(lost)}")
    return estimate.network.completed(observations.where(is_placed), notes)


def with_forecast(
    estimate: KernelEstimate, rows: Observations, forecast: Forecast, notes: Notes
) -> Observations:
    """The rows with their forecast, which is NaN for a row that has none."""
    rows, _ = forecast.at(rows, notes)
    note_the_unpaired(rows, forecast, "rows to predict", notes)
    return _judged(estimate, rows, notes)


def _judged(estimate: KernelEstimate, rows: Observations, notes: Notes) -> Observations:
    """The rows with the usual forecast, once the new one is known to be like that."""
    posterior = estimate.posterior
    by_variable = posterior.design.effects
    needs_spread = any("feature spread" in effects.features for effects in by_variable)
    if needs_spread and "spread" not in rows.rows:
        raise InputError("This fit's variance depends on the spread. Give several members.")
    rows = checked(posterior.families, rows, notes)
    if not estimate.tabled:
        rows = with_usual(rows, estimate.climates)
    forecasts = transformed(posterior.families, rows)["forecast"]
    for variable, effects, members in zip(
        rows.variables, by_variable, rows.by_variable, strict=True
    ):
        if "forecast" in effects.scalings and np.isfinite(forecasts[members]).any():
            usual = float(np.nanmedian(forecasts[members]))
            _check_usual(variable, usual, *effects.scalings["forecast"], notes=notes)
    return rows.assign(group=rows["variable"])


def _check_usual(variable: Layer, usual: float, mean: float, sd: float, *, notes: Notes) -> None:
    of_variable = f" of {variable.variable}" if variable.variable else ""
    finding = (
        f"The forecast{of_variable} is about {usual:.4g}, far from the archive's {mean:.4g}. Check "
        "its variable and units"
    )
    departure = abs(usual - mean) / sd
    if departure > _ABSURD:
        raise InputError(f"{finding}.")
    if departure > _UNUSUAL:
        notes.caution(f"{finding}, since the bias is extrapolated.")
