"""Apply a fit's operators to new forecasts."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayes_reperr.archive import memory
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.gaps import from_neighbours, mean_of_present
from bayes_reperr.archive.units import squared
from bayes_reperr.errors import InputError
from bayes_reperr.inference.observation.of_fit import from_stored
from bayes_reperr.inference.results.fit import Fit

_FARTHEST = 30
"""In climatological standard deviations, how far a forecast's mean may lie from the archive's."""
_EXTRAS = {
    "probability_of_zero": "probability that the observation is zero",
    "variance_ratio": "error variance at this state, over its average",
}


def predict_states(
    fit: Fit,
    forecast: np.ndarray,
    dates: Dates,
    quantiles: Sequence[float],
    notes: Notes,
    *,
    covariance: bool = False,
) -> xr.Dataset:
    """The mean, the standard deviation and the quantiles of the observations at each date."""
    estimate, sites = fit._estimate, fit.operators.sizes["site"]
    forecast, lacking = usable_forecast(fit, forecast, dates, notes)
    if lacking.all():
        raise InputError(
            "On every date, the forecast lacks values that the fit uses. Fill them in."
        )
    notes.add(lacking.sum(), "predictions", "NaN, since the forecast has gaps")
    observations = from_stored(estimate, fit.operators, fit.posterior)
    found = observations.describe(forecast, dates, quantiles)

    def described(values: np.ndarray, meaning: str, units: str, last: str = "") -> xr.Variable:
        masked = np.where(lacking[..., None] if last else lacking, np.nan, values)
        attrs = {"long_name": meaning, "units": units or "1"}
        return xr.Variable(("time", "site", last)[: values.ndim], masked, attrs)

    variables = {
        "mean": described(found.mean, "mean of the observation", estimate.units),
        "sd": described(found.sd, "standard deviation of the observation", estimate.units),
        "quantiles": described(
            found.quantiles, "quantiles of the observation", estimate.units, "quantile"
        ),
        **{name: described(values, _EXTRAS[name], "1") for name, values in found.extras.items()},
    }
    labels = {"time": dates.values, "quantile": list(quantiles), **fit.operators["site"].coords}
    if covariance:
        memory.require(3 * len(dates) * sites**2, "A covariance for each date", "Use fewer dates.")
        matrices, units = observations.covariance_at(forecast, dates), squared(estimate.model_units)
        variables["covariance"] = described(
            matrices, "R_predictive given the forecast", units, "site_"
        )
        labels["site_"] = fit.operators["site_"]
    return xr.Dataset(variables, labels)


def usable_forecast(
    fit: Fit, forecast: np.ndarray, dates: Dates, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """A checked forecast with its gaps filled, and the (dates, sites) that those gaps spoil."""
    estimate, family = fit._estimate, fit._estimate.errors.family
    state = family.transform(family.checked(forecast, "forecast", notes))
    anomalies, gaps = state - estimate.forecast_mean, np.isnan(state)
    sd = np.sqrt(np.median(fit.operators["Pf"].values.diagonal()))
    if not gaps.all() and np.median(np.abs(mean_of_present(anomalies))) > _FARTHEST * sd:
        usual = family.restore(estimate.forecast_mean).mean()
        raise InputError(
            f"The forecast averages {np.nanmean(forecast):.4g}, far from the archive's "
            f"{usual:.4g} {estimate.units}. Check its variable and units."
        )
    estimate.cycles.check_reach(dates)
    cells = estimate.coarse
    filled = estimate.forecast_mean + from_neighbours(anomalies, cells.points)
    if estimate.kind != "columns":
        gaps = np.repeat(gaps.any(axis=1, keepdims=True), fit.operators.sizes["site"], axis=1)
    return family.restore(filled), gaps
