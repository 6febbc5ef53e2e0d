"""Random networks of stations, whose errors are made without any of the package's models.

An observation is a linear function of an exact forecast, plus a bias that may follow the seasons
and the hour and may drift, plus an error. R_f is the covariance of that error over the archive.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

_AXIS = np.arange(5.0)
_CELLS = np.reshape(np.meshgrid(_AXIS, _AXIS, indexing="ij")[::-1], (2, -1)).T
"""The x and y of the forecast's cells, in the order of its values."""
_YEAR = 365.25
_ERROR_SD = 0.5
_SPIN_UP = 200


class Simulated(NamedTuple):
    """An archive, and the answers that a fit to it should give."""

    forecast: xr.DataArray
    obs: pd.DataFrame
    """With a column `is_gross`."""
    Rf: np.ndarray
    operator: np.ndarray
    """H G_p, (sites, cells)."""
    bias_offset: np.ndarray
    """The archive's mean bias."""
    expected: np.ndarray
    """The observations' mean, (dates, sites)."""


@dataclass(frozen=True)
class World:
    """The defaults give the plainest world. Lengths are in cells, and sizes in K."""

    sites: int = 20
    dates: int = 400
    dates_a_day: int = 1
    correlation_length: float = 0.0
    site_spread: float = 0.0
    """The deviation of the log of the errors' size between sites."""
    lag_one: float = 0.0
    """Of the part of the errors that is correlated in space, or of all if there is none."""
    forecast_lag_one: float = 0.7
    slope_sd: float = 0.05
    seasonal_bias: float = 0.0
    daily_bias: float = 0.0
    seasonal_size: float = 0.0
    """The amplitude of the log of the errors' size."""
    drift: float = 0.0
    """How far the bias wanders over the archive."""
    missing: float = 0.0
    degrees_of_freedom: float = np.inf
    gross: float = 0.0
    """The share of the observations that are 10 to 20 K off."""

    @classmethod
    def random(cls, seed: int) -> Self:
        """Each complication is present in a third to a half of the worlds."""
        rng = np.random.default_rng([seed, 0])

        def sometimes(chance: float, low: float, high: float, otherwise: float = 0.0) -> float:
            return rng.uniform(low, high) if rng.random() < chance else otherwise

        dates_a_day = 4 if rng.random() < 0.2 else 1
        return cls(
            sites=round(np.exp(rng.uniform(np.log(5), np.log(100)))),
            dates=round(np.exp(rng.uniform(np.log(150), np.log(1500)))),
            dates_a_day=dates_a_day,
            correlation_length=rng.choice([0.0, 0.3, 1.0, 3.0]),
            site_spread=sometimes(0.5, 0.1, 0.5),
            lag_one=sometimes(0.5, 0.3, 0.85),
            forecast_lag_one=rng.uniform(0, 0.9),
            seasonal_bias=sometimes(0.4, 0.3, 2.0),
            daily_bias=sometimes(0.8, 0.3, 1.0) if dates_a_day > 1 else 0.0,
            seasonal_size=sometimes(0.3, 0.1, 0.35),
            drift=sometimes(0.33, 0.3, 1.5),
            missing=sometimes(0.4, 0.05, 0.4),
            degrees_of_freedom=sometimes(0.33, 5, 10, otherwise=np.inf),
            gross=sometimes(0.33, 0.001, 0.02),
            slope_sd=np.exp(rng.uniform(np.log(0.02), np.log(0.3))),
        )

    def simulate(self, seed: int = 0) -> Simulated:
        rng = np.random.default_rng([seed, 1])
        places = rng.uniform(0, _AXIS[-1], (self.sites, 2))
        days = rng.integers(365) + np.arange(self.dates) / self.dates_a_day
        states = self._states(days, rng)
        interpolation = (1 - np.abs(places[:, None] - _CELLS)).clip(0).prod(axis=2)
        nearness = np.exp(-cdist(places, _CELLS))
        slopes = self.slope_sd * nearness * rng.standard_normal(nearness.shape)
        slopes += self.slope_sd * interpolation * rng.standard_normal((self.sites, 1))
        bias = self._bias(days, rng) + (states - states.mean(axis=0)) @ slopes.T
        expected = states @ interpolation.T + bias
        errors, Rf = self._errors(places, days, rng)

        is_gross = rng.random(errors.shape) < self.gross
        blunders = rng.choice([-1, 1], errors.shape) * rng.uniform(10, 20, errors.shape)
        observed = expected + errors + np.where(is_gross, blunders, 0)
        observed[self._gaps(rng)] = np.nan

        time = pd.Timestamp("2001-01-01") + pd.to_timedelta(days, "D")
        forecast = xr.DataArray(
            states.reshape(-1, len(_AXIS), len(_AXIS)),
            {"time": time, "y": _AXIS, "x": _AXIS},
            name="temperature",
            attrs={"units": "K"},
        )
        sites = pd.DataFrame(places, columns=["x", "y"])
        sites["site"] = [f"S{index:03}" for index in range(self.sites)]
        obs = pd.DataFrame({"time": time}).merge(sites, how="cross")
        obs = obs.assign(value=observed.ravel(), is_gross=is_gross.ravel()).dropna()
        return Simulated(forecast, obs, Rf, interpolation + slopes, bias.mean(axis=0), expected)

    def _states(self, days: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        covariance = 9 * _matern(cdist(_CELLS, _CELLS) / 2)
        noise = rng.standard_normal((_SPIN_UP + self.dates, len(_CELLS)))
        weather = _persisting(noise, self.forecast_lag_one) @ np.linalg.cholesky(covariance).T
        return 285 - 6 * np.cos(2 * np.pi * days / _YEAR)[:, None] + weather

    def _bias(self, days: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each part has a share that the sites have in common, and one of their own."""

        def by_site() -> np.ndarray:
            return 1 + 0.3 * rng.standard_normal(self.sites)

        def wave(period: float) -> np.ndarray:
            phases = rng.uniform(0, 2 * np.pi) + 0.3 * rng.standard_normal(self.sites)
            return by_site() * np.cos(2 * np.pi * days[:, None] / period + phases)

        progress = np.linspace(-0.5, 0.5, self.dates)[:, None]
        bend = rng.normal(0, 0.3, self.sites) * np.cos(2 * np.pi * progress)
        drift = self.drift * (by_site() * progress + bend)
        constant = 0.3 + 0.4 * rng.standard_normal(self.sites)
        return constant + self.seasonal_bias * wave(_YEAR) + self.daily_bias * wave(1) + drift

    def _errors(
        self, places: np.ndarray, days: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors and their covariance. A fifth of a correlated error's variance is white."""
        correlation = np.eye(self.sites)
        white_share = 0.0
        if self.correlation_length:
            correlation = np.exp(-cdist(places, places) / self.correlation_length)
            white_share = 0.2
        noise = self._shocks((2, _SPIN_UP + self.dates, self.sites), rng)
        lasting = _persisting(noise[0], self.lag_one) @ np.linalg.cholesky(correlation).T
        errors = np.sqrt(1 - white_share) * lasting + np.sqrt(white_share) * noise[1, _SPIN_UP:]
        correlation = (1 - white_share) * correlation + white_share * np.eye(self.sites)

        sd = _ERROR_SD * np.exp(self.site_spread * rng.standard_normal(self.sites))
        size = np.exp(self.seasonal_size * np.cos(2 * np.pi * days / _YEAR))
        size /= np.sqrt(np.mean(size**2))
        return size[:, None] * sd * errors, correlation * np.outer(sd, sd)

    def _shocks(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Independent values of unit variance."""
        freedom = self.degrees_of_freedom
        if np.isinf(freedom):
            return rng.standard_normal(shape)
        return rng.standard_t(freedom, shape) * np.sqrt(1 - 2 / freedom)

    def _gaps(self, rng: np.random.Generator) -> np.ndarray:
        """Half are scattered, and half come as one outage at each site."""
        scattered = rng.random((self.dates, self.sites)) < self.missing / 2
        length = rng.uniform(0, self.missing, self.sites)
        start = rng.uniform(0, 1 - length)
        progress = np.linspace(0, 1, self.dates)[:, None]
        return np.asarray(scattered | ((start < progress) & (progress < start + length)))


def _persisting(noise: np.ndarray, lag_one: float) -> np.ndarray:
    """An autoregression of unit variance, without its spin-up."""
    return np.asarray(lfilter([np.sqrt(1 - lag_one**2)], [1, -lag_one], noise, axis=0)[_SPIN_UP:])


def _matern(distance: np.ndarray) -> np.ndarray:
    return (1 + distance) * np.exp(-distance)
