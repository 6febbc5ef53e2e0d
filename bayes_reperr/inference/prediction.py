"""Apply a fit's operators to new forecasts."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bayes_reperr.archive.fields import Field
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError
from bayes_reperr.inference.estimate import Estimate
from bayes_reperr.inference.predictor import Predictor

_FARTHEST = 30
"""In climatological standard deviations, how far a forecast's mean may lie from the archive's."""


def predict_field(
    estimate: Estimate,
    operators: xr.Dataset,
    field: Field,
    quantiles: Sequence[float],
    notes: Notes,
) -> xr.Dataset:
    """The mean, the standard deviation and the quantiles of the observations at each date."""
    if not all(0 < level < 1 for level in quantiles):
        raise InputError(f"Quantiles must lie between 0 and 1, unlike {list(quantiles)}.")
    forecast = field.in_units(estimate.units, notes).at(estimate.coarse)
    complete = np.isfinite(forecast).all(axis=1)
    if not complete.any():
        raise InputError("On every date, the forecast lacks cells that the fit uses. Fill them in.")
    notes.add((~complete).sum(), "dates", "predicted as NaN, since the forecast has gaps")
    departure = np.abs(forecast[complete].mean(axis=0) - estimate.forecast_mean)
    if np.median(departure / np.sqrt(operators["Pf"].values.diagonal())) > _FARTHEST:
        raise InputError(
            f"The forecast averages {forecast[complete].mean():.4g}, far from the archive's "
            f"{estimate.forecast_mean.mean():.4g} {estimate.units}. Check its variable and units."
        )
    estimate.cycles.check_reach(field.dates)

    predictor = Predictor.from_operators(operators, estimate.cycles)
    mean = predictor.mean(forecast, field.dates)
    sd = np.where(complete[:, None], np.sqrt(predictor.covariance.diagonal()), np.nan)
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
        {"time": field.dates.values, "quantile": list(quantiles), **operators["site"].coords},
    )
