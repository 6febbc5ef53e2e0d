"""Apply a fit's operators to new forecasts."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.gaps import from_neighbours, mean_of_present
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError
from bayes_reperr.inference.estimate import Estimate
from bayes_reperr.inference.predictor import Predictor

_FARTHEST = 30
"""In climatological standard deviations, how far a forecast's mean may lie from the archive's."""


def predict_states(
    estimate: Estimate,
    operators: xr.Dataset,
    forecast: np.ndarray,
    dates: Dates,
    quantiles: Sequence[float],
    notes: Notes,
) -> xr.Dataset:
    """The mean, the standard deviation and the quantiles of the observations at each date."""
    if not all(0 < level < 1 for level in quantiles):
        raise InputError(f"Quantiles must lie between 0 and 1, unlike {list(quantiles)}.")
    predictor = Predictor.from_operators(operators, estimate.cycles)
    if estimate.kind == "columns":
        cells, anomalies = estimate.coarse, forecast - estimate.forecast_mean
        filled = estimate.forecast_mean + from_neighbours(
            anomalies, cells.grid.geometry, cells.points
        )
        mean = np.where(np.isnan(forecast), np.nan, predictor.mean(filled, dates))
    else:
        mean = predictor.mean(forecast, dates)
    if np.isnan(mean).all():
        raise InputError(
            "On every date, the forecast lacks values that the fit uses. Fill them in."
        )
    notes.add(np.isnan(mean).sum(), "predictions", "NaN, since the forecast has gaps")
    departure = np.abs(mean_of_present(forecast) - estimate.forecast_mean)
    if np.median(departure) > _FARTHEST * np.sqrt(np.median(operators["Pf"].values.diagonal())):
        raise InputError(
            f"The forecast averages {np.nanmean(forecast):.4g}, far from the archive's "
            f"{estimate.forecast_mean.mean():.4g} {estimate.units}. Check its variable and units."
        )
    estimate.cycles.check_reach(dates)
    sd = np.where(np.isnan(mean), np.nan, np.sqrt(predictor.covariance.diagonal()))
    levels = mean[..., None] + sd[..., None] * ndtri(quantiles)

    def described(values: np.ndarray, what: str) -> xr.Variable:
        attrs = {"long_name": f"{what} of the observation", "units": estimate.units or "1"}
        return xr.Variable(("time", "site", "quantile")[: values.ndim], values, attrs)

    return xr.Dataset(
        {
            "mean": described(mean, "mean"),
            "sd": described(sd, "standard deviation"),
            "quantiles": described(levels, "quantiles"),
        },
        {"time": dates.values, "quantile": list(quantiles), **operators["site"].coords},
    )
