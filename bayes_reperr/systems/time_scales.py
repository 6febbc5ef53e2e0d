"""Stations whose errors have two time scales, with known answers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.systems.gaussian import red_noise

_CELLS = np.arange(4.0)
_LAG_ONE = 0.7
_SLOPE = 0.8
_BIAS = 0.3


@dataclass(frozen=True)
class SharedAndLocal:
    """Sites on a line, whose error is one that all share plus one of their own.

    Each is an autoregression. The observations are 0.8 of the interpolated forecast plus a bias.
    """

    sites: int = 30
    shared_lag_one: float = 0.95
    local_lag_one: float = 0.0
    shared_sd: float = 1.0
    local_sd: float = 1.0

    @property
    def positions(self) -> np.ndarray:
        return np.linspace(0.1, 2.9, self.sites)

    def lagged(self, lag: int) -> np.ndarray:
        """The errors' covariance, which at a lag of zero is R_f."""
        local = self.local_sd**2 * self.local_lag_one**lag * np.eye(self.sites)
        return self.shared_sd**2 * self.shared_lag_one**lag + local

    def variance_of_mean(self, dates: int) -> float:
        """The variance of the mean of one site's errors over so many dates."""
        lags = np.arange(1, dates)
        covariances = np.array([self.lagged(lag)[0, 0] for lag in range(1, dates)])
        return float((self.lagged(0)[0, 0] + 2 * (1 - lags / dates) @ covariances) / dates)

    def expected(self, forecast: np.ndarray) -> np.ndarray:
        """The observations' mean, given forecasts (..., cells)."""
        return _BIAS * np.cos(3 * self.positions) + _SLOPE * forecast @ self.interpolation.T

    def bias(self, forecast: np.ndarray) -> np.ndarray:
        """The bias of plain interpolation, given forecasts (..., cells)."""
        return self.expected(forecast) - forecast @ self.interpolation.T

    @property
    def interpolation(self) -> np.ndarray:
        return (1 - np.abs(self.positions[:, None] - _CELLS)).clip(0)

    def simulate(self, dates: int, seed: int = 0) -> tuple[xr.DataArray, np.ndarray]:
        """A daily forecast, and the observations, (dates, sites)."""
        rng = np.random.default_rng(seed)
        root = np.linalg.cholesky(4 * np.exp(-np.abs(_CELLS[:, None] - _CELLS) / 2))
        states = red_noise(rng, dates, len(root), _LAG_ONE) @ root.T
        shared = self.shared_sd * red_noise(rng, dates, 1, self.shared_lag_one)
        local = self.local_sd * red_noise(rng, dates, self.sites, self.local_lag_one)
        coords = {"time": pd.date_range("2001-01-01", periods=dates), "x": _CELLS}
        forecast = xr.DataArray(states, coords, ("time", "x"), "state")
        return forecast, self.expected(states) + shared + local

    def table(self, forecast: xr.DataArray, observations: np.ndarray) -> pd.DataFrame:
        """A table with a row for each observation that is not NaN."""
        places = pd.DataFrame(
            {"site": [f"S{i:03}" for i in range(self.sites)], "x": self.positions}
        )
        rows = pd.DataFrame({"time": forecast["time"].values}).merge(places, how="cross")
        return rows.assign(value=observations.ravel()).dropna()
