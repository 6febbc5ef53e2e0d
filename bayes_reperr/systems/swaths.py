"""A temperature on the sphere, whose bias and representation error are known at every place."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

_START = np.datetime64("2024-01-01", "ns")
_STEP = np.timedelta64(6, "h")
_WEATHER_WAVES = 24
_ERROR_WAVES = 1000
_ROWS_AT_ONCE = 5000
_EARTH_RADIUS = 6371.0
_WHITE = 0.2
"""The share of the representation error's variance that no two places have in common."""


@dataclass(frozen=True, eq=False)
class Swaths:
    """A forecast every six hours, and observations of it from swaths, stations or drifting buoys.

    An observation is the interpolated forecast, plus a `bias`, plus `slope` times the forecast's
    anomaly, plus an error with the covariance `Rf`. That error is a sum of travelling waves.
    """

    times: int = 40
    lat: tuple[float, float] = (35.0, 55.0)
    lon: tuple[float, float] = (-10.0, 20.0)
    spacing: float = 1.0
    """The spacing of the forecast's grid, in degrees."""
    slope: float = -0.1
    length: float = 100.0
    """In km. The errors' correlation is close to (1 + d / length) exp(-d / length)."""
    memory: float = 0.7
    """The time, in steps, in which the errors' correlation falls to 1/e."""
    instrument_sd: float = 0.3
    seed: int = 0

    def bias(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """The bias at these places, at the mean forecast."""
        north, east = self._across(lat, lon)
        return np.asarray(0.3 + 0.8 * np.sin(np.pi * north) * np.cos(2 * np.pi * east))

    def representation_sd(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """The representation error's standard deviation, which doubles from south to north."""
        return np.asarray(0.7 * 2 ** self._across(lat, lon)[0])

    def Rf(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """The error covariance between these places at one time, with the instrument's."""
        phases = np.exp(1j * self._phases(lat, lon, 0 * lat))
        sd = self.representation_sd(lat, lon)
        correlation = (1 - _WHITE) * (phases @ phases.conj().T).real / _ERROR_WAVES
        white = np.diag(_WHITE * sd**2 + self.instrument_sd**2)
        return np.asarray(np.outer(sd, sd) * correlation + white)

    @cached_property
    def forecast(self) -> xr.DataArray:
        rng = np.random.default_rng([self.seed, 0])
        lat, lon = (np.arange(low, high + 1e-9, self.spacing) for low, high in (self.lat, self.lon))
        north, east = (
            np.cos(
                np.radians(np.outer(rng.integers(1, 25, _WEATHER_WAVES), axis))
                + rng.uniform(0, 7, (_WEATHER_WAVES, 1))
            )
            for axis in (lat, lon)
        )
        turns = np.outer(range(self.times), rng.uniform(0.2, 1.5, _WEATHER_WAVES))
        sizes = 2 * np.cos(turns + rng.uniform(0, 7, _WEATHER_WAVES))
        north = north.T * np.cos(np.radians(lat))[:, None]
        values = np.stack(
            [
                (self.climate(lat)[:, None] + north * amplitudes @ east).astype("f4")
                for amplitudes in sizes
            ]
        )
        labels = {"time": _START + _STEP * np.arange(self.times), "lat": lat, "lon": lon}
        return xr.DataArray(values, labels, tuple(labels), "t", {"units": "degC"})

    def swaths(self, count: int) -> pd.DataFrame:
        """`count` observations on each pass across the domain, in the hours after a forecast."""
        rng = np.random.default_rng([self.seed, 1])
        shape = (self.times - 1, count)
        north = np.sort(rng.random(shape))
        passes = np.arange(shape[0])[:, None]
        east = (0.618 * passes + 0.3 * north + 0.3 * rng.random(shape)) % 1
        return self.reports(passes + 0.1 + np.round(0.05 * north, 2), *self._at(north, east))

    def stations(self, count: int, *, drift: float = 0.0) -> pd.DataFrame:
        """Observations at each forecast time, from sites that `drift` by a share of the domain."""
        rng = np.random.default_rng([self.seed, 2, int(drift > 0)])
        paths = rng.random((2, 1, count)) + drift * rng.normal(size=(2, self.times, count)).cumsum(
            1
        )
        step, number = np.indices((self.times, count))
        observations = self.reports(step, *self._at(*(1 - np.abs(1 - paths % 2))))
        return observations.assign(site=[f"{'B' if drift else 'S'}{i:04d}" for i in number.flat])

    def reports(self, step: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> pd.DataFrame:
        """Observations at any places and times, which are counted in steps."""
        step, lat, lon = (x.ravel().astype(float) for x in np.broadcast_arrays(step, lat, lon))
        axes = np.arange(self.times), self.forecast["lat"].values, self.forecast["lon"].values
        forecast = RegularGridInterpolator(axes, self.forecast.values)(np.c_[step, lat, lon])
        runs = np.array_split(np.arange(len(lat)), 1 + len(lat) // _ROWS_AT_ONCE)
        waves = [
            np.cos(self._phases(lat[i], lon[i], step[i]).astype("f4")).sum(axis=1) for i in runs
        ]
        white, noise = np.random.default_rng([self.seed, 3, len(lat)]).normal(size=(2, len(lat)))
        error = (
            np.sqrt(2 * (1 - _WHITE) / _ERROR_WAVES) * np.concatenate(waves)
            + np.sqrt(_WHITE) * white
        )
        value = forecast + self.bias(lat, lon) + self.slope * (forecast - self.climate(lat))
        value += self.representation_sd(lat, lon) * error + self.instrument_sd * noise
        time = _START + np.round(step * (_STEP / np.timedelta64(1, "s"))).astype("m8[s]")
        return pd.DataFrame({"time": time, "lat": lat, "lon": lon, "value": value})

    def _phases(self, lat: np.ndarray, lon: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Wavenumbers from Student's t give Matern's correlation, and Cauchy's an exponential."""
        rng = np.random.default_rng([self.seed, 4])
        numbers = rng.normal(size=(3, _ERROR_WAVES)) / np.sqrt(rng.chisquare(3, _ERROR_WAVES))
        lat, lon = np.radians([lat, lon])
        places = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        places *= _EARTH_RADIUS / self.length
        turns = np.outer(step, rng.standard_cauchy(_ERROR_WAVES) / self.memory)
        return np.asarray(places @ numbers + turns + rng.uniform(0, 2 * np.pi, _ERROR_WAVES))

    def climate(self, lat: np.ndarray) -> np.ndarray:
        return np.asarray(40 * np.cos(np.radians(lat)) - 15)

    def _across(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distances north and east of the domain's corner, as shares of its sides."""
        return (lat - self.lat[0]) / np.ptp(self.lat), (lon - self.lon[0]) % 360 / np.ptp(self.lon)

    def _at(self, north: np.ndarray, east: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitudes and longitudes from shares, so that uniform shares cover the area evenly."""
        sines = np.interp(north, [0, 1], np.sin(np.radians(self.lat)))
        return np.degrees(np.arcsin(sines)).round(4), np.interp(east, [0, 1], self.lon).round(4)
