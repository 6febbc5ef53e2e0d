"""Check new forecasts and observations against a fit's own climate."""

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.codes import without_codes
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.gaps import from_neighbours, mean_of_present
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError, listing
from bayes_reperr.models.stations.fitted import StationFit
from bayes_reperr.models.stations.gaussian import gaussian_predictive

_FARTHEST = 30
"""In climatological standard deviations, how far a forecast's mean may lie from the archive's."""


_SUSPECT = 6
_ABSURD = 20
"""Sizes of an innovation, in its expected standard deviations."""


def usable_forecast(
    fit: StationFit, forecast: np.ndarray, dates: Dates, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """A checked forecast with its gaps filled, and the (dates, sites) that those gaps spoil."""
    estimate = fit.estimate
    family = fit.estimate.errors.family.of_forecast
    state = family.transform(family.checked(forecast, "forecast", notes))
    cells = estimate.coarse
    anomalies = state - estimate.forecast_mean
    gaps = np.isnan(state)
    variances = fit.operators["Pf"].values.diagonal()
    usual = family.restore(estimate.forecast_mean)
    for name, units, members in _layers(cells.points, "The forecast", estimate.units):
        limit = _FARTHEST * np.sqrt(np.median(variances[members]))
        if (
            not gaps[:, members].all()
            and np.median(np.abs(mean_of_present(anomalies[:, members]))) > limit
        ):
            raise InputError(
                f"{name} averages {np.nanmean(forecast[:, members]):.4g}, far from the archive's "
                f"{usual[members].mean():.4g} {units}. Check its variable and units."
            )
    cycles = estimate.cycles
    if (
        not cycles.inflation
    ):  # Without it, a prediction cannot widen for a season that was not seen.
        cycles.check_reach(dates)
    elif len(cycles) and not cycles.can_place(dates):
        notes.add(len(dates), "dates", "not on the fit's calendar, so given its average bias")
    filled = estimate.forecast_mean + from_neighbours(anomalies, cells.points)
    sites = fit.operators.sizes["site"]
    if estimate.kind != "columns":
        return family.restore(filled), np.repeat(gaps.any(axis=1, keepdims=True), sites, axis=1)
    return family.restore(filled), gaps[:, :sites]


def screened_observations(
    fit: StationFit,
    observed: np.ndarray,
    state: np.ndarray,
    dates: Dates,
    notes: Notes,
    role: str = "forecast",
    fate: str = "but used",
) -> np.ndarray:
    """Screen innovations against the climatological spread, which no sound forecast exceeds."""
    family = fit.estimate.errors.family
    archived = fit.held_out["observed"].values
    linear = gaussian_predictive(fit.operators, fit.estimate)
    expected = linear.mean(family.of_forecast.transform(state), dates)
    H = linear.operator
    Pf = fit.operators["Pf"].values
    points = fit.network.sites.points
    spread = np.nanstd(archived)
    if len(points.layers) > 1:  # A fit that was moved has other sites than its archive.
        of_layer = fit.held_out["layer"].values
        spread = np.array(
            [np.nanstd(archived[:, of_layer == i]) for i in range(len(points.layers))]
        )[points.layer]
    innovations = observed - family.restore(expected)
    observed = without_codes(observed, np.abs(innovations) > _SUSPECT * spread, notes)
    observed = family.checked(observed, "observations", notes)
    sd = np.sqrt((H @ Pf * H).sum(axis=1) + linear.sd**2)
    sizes = np.abs(family.transform(observed) - expected) / sd
    wild = np.broadcast_to(family.each(lambda member: member.has_far_errors), sd.shape)
    for name, units, sites in _layers(points, "The observations", fit.summary.units):
        judged = sizes[:, sites][present := np.isfinite(sizes[:, sites])]
        if len(judged) > 4 * wild[sites].any() and np.median(judged) > _ABSURD:
            raise InputError(
                f"{name} differ from the {role} by about "
                f"{np.median(innovations[:, sites][present]):.4g} "
                f"{units}. Give their units with --obs-units."
            )
    far = (sizes > _SUSPECT) & ~wild
    where = listing(fit.operators["site"].values[far.any(axis=0)])
    why = f"over {_SUSPECT} deviations from the {role}, {fate}: {where}"
    notes.add(far.sum(), "observations", why)
    return observed


def _layers(points: Points, subject: str, units: str) -> list[tuple[str, str, np.ndarray]]:
    """What a message calls each layer, with its units and its points."""
    if len(points.layers) < 2:
        return [(subject, units, np.arange(len(points)))]
    layers = ((points.layers[index], members) for index, members in points.by_layer.items())
    return [(f"{subject} of {layer.label}", layer.units, members) for layer, members in layers]
