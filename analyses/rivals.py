"""What the product is compared with, and the scores. Nothing here uses the package."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import multivariate_normal, norm
from sklearn.covariance import LedoitWolf
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_predict

Prediction = tuple[np.ndarray, np.ndarray]
"""A mean, (dates, sites), and one covariance for all dates."""
PENALTIES = 10 ** np.arange(-3, 3.1, 0.5)


def at_sites(field: xr.DataArray, sites: pd.DataFrame) -> np.ndarray:
    """Bilinear interpolation, held constant past the edge."""
    at = {
        c: xr.DataArray(sites[c].clip(*field[c].values[[0, -1]]), dims="site")
        for c in field.dims[1:]
    }
    return field.interp(at).values


def practice(observed: np.ndarray, interpolated: np.ndarray, new: np.ndarray) -> Prediction:
    """Interpolation, each site's mean bias, and a diagonal R."""
    innovations = observed - interpolated
    return new + np.nanmean(innovations, axis=0), np.diag(np.nanvar(innovations, axis=0, ddof=1))


def nearest_cells(forecast: xr.DataArray, sites: pd.DataFrame, count: int) -> np.ndarray:
    lat, lon = (a.values.ravel() for a in xr.broadcast(forecast["lat"], forecast["lon"]))
    north, east = (sites[[c]].to_numpy() - cells for c, cells in (("lat", lat), ("lon", lon)))
    return np.hypot(north, east * np.cos(np.radians(lat))).argsort(axis=1)[:, :count]


def ridge(observed: np.ndarray, old: np.ndarray, new: np.ndarray, cells: np.ndarray) -> Prediction:
    """Ridge on each site's `cells`. Five blocks of dates give the penalty and the residuals."""

    def residuals(penalty: float) -> np.ndarray:
        pairs = zip(cells, observed.T, strict=True)
        fits = [cross_val_predict(Ridge(penalty), old[:, c], y, cv=KFold(5)) for c, y in pairs]
        return observed - np.transpose(fits)

    penalty, errors = min(((p, residuals(p)) for p in PENALTIES), key=lambda t: (t[1] ** 2).sum())
    pairs = zip(cells, observed.T, strict=True)
    mean = [Ridge(penalty).fit(old[:, c], y).predict(new[:, c]) for c, y in pairs]
    return np.transpose(mean), LedoitWolf().fit(errors).covariance_


def scores(observed: np.ndarray, prediction: Prediction) -> dict[str, float]:
    mean, covariance = prediction
    errors = observed - mean
    return {
        "log score": -multivariate_normal.logpdf(errors, cov=covariance).sum() / errors.size,
        "RMSE": np.sqrt((errors**2).mean()),
        "cover": (np.abs(errors) <= norm.ppf(0.95) * np.sqrt(covariance.diagonal())).mean(),
    }
