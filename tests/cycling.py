"""A small world with known dynamics and known errors, and one fit to its first 500 dates."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

import bayes_reperr

DATES, SEEN = pd.date_range("2001-01-01", periods=800), 500
_RNG, _AXES = np.random.default_rng(0), {"lat": [40.0, 41.0, 42.0], "lon": [-1.0, 0.0, 1.0]}
SITES = pd.DataFrame(
    {"site": ["=A", "Añón", *"CDEFGHIJKLMN"], "elevation": 100.0 * np.arange(14)}
).assign(lat=_RNG.uniform(40, 42, 14).round(2), lon=_RNG.uniform(-1, 1, 14).round(2))
_CELLS, _PLACES = np.array(np.meshgrid(*_AXES.values(), indexing="ij")), SITES[["lat", "lon"]]
CLIMATE = 4 * np.exp(-cdist(*2 * [_CELLS.reshape(2, -1).T]) / 2)
ERRORS = 0.8 * np.exp(-cdist(_PLACES, _PLACES) / 3) + 0.05 * np.eye(14)
DAMPING, LASTING = 0.7, 0.9
"""Of the state, and of the errors."""


def _series(covariance, lag_one):
    found = _RNG.multivariate_normal(0 * covariance[0], covariance, len(DATES))
    for now, before in zip(found[1:], found, strict=False):
        now[:] = lag_one * before + np.sqrt(1 - lag_one**2) * now
    return found


FORECAST = xr.DataArray(
    10 + _series(CLIMATE, DAMPING).reshape(-1, 3, 3),
    {"time": DATES, **_AXES},
    name="tas",
    attrs={"units": "degC"},
)
INTERPOLATED = FORECAST.interp(_PLACES.to_xarray()).values
MEAN = 10 + np.linspace(-2, 2, 14) + np.tile([0.5, 1.3], 7) * (INTERPOLATED - 10)
REPORTS = (
    pd.DataFrame({"time": DATES})
    .merge(SITES, how="cross")
    .assign(value=(MEAN + _series(ERRORS, LASTING)).ravel())
)
LATER = REPORTS[REPORTS["time"] >= DATES[SEEN]]


@cache
def fitted():
    earlier = REPORTS[REPORTS["time"] < DATES[SEEN]]
    return bayes_reperr.fit(obs=earlier, forecast=FORECAST[:SEEN], progress=False)
