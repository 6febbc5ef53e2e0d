"""What the product is compared with, and the scores. Nothing here uses the package."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import multivariate_normal, norm
from sklearn.covariance import LedoitWolf
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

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

    def predictions(train: np.ndarray, targets: np.ndarray, at: np.ndarray) -> np.ndarray:
        """(penalties, dates, sites). One fit serves every penalty, each on a copy of the target."""
        by_site = [
            Ridge(PENALTIES)
            .fit(train[:, c], np.outer(y, np.ones_like(PENALTIES)))
            .predict(at[:, c])
            for c, y in zip(cells, targets.T, strict=True)
        ]
        return np.transpose(by_site)

    folds = [predictions(old[i], observed[i], old[j]) for i, j in KFold(5).split(old)]
    errors = observed - np.concatenate(folds, axis=1)
    best = (errors**2).sum(axis=(1, 2)).argmin()
    return predictions(old, observed, new)[best], LedoitWolf().fit(errors[best]).covariance_


def scores(observed: np.ndarray, prediction: Prediction) -> dict[str, float]:
    mean, covariance = prediction
    errors = observed - mean
    return {
        "log score": -multivariate_normal.logpdf(errors, cov=covariance).sum() / errors.size,
        "RMSE": np.sqrt((errors**2).mean()),
        "cover": (np.abs(errors) <= norm.ppf(0.95) * np.sqrt(covariance.diagonal())).mean(),
    }
