"""An error variance that depends on the forecast state: R_f(x_f) of HN 17.

Each site's error is multiplied by s(x_f), where log s^2 is linear in the local forecast's features.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.inference import sparse

_LARGEST_LEVEL = 3.0
"""In standard deviations. The variance is not extrapolated past this."""
_DIMS = {
    "typical_gradient": "site",
    "level_mean": "site",
    "level_sd": "site",
    "slopes": "feature",
    "unit": "site",
    "overlap": "site site_",
}


@dataclass(frozen=True, eq=False)
class StateVariance:
    names: tuple[str, ...]
    cells: Cells
    interpolation: csr_array
    typical_gradient: np.ndarray
    """The mean squared gradient at each site."""
    level_mean: np.ndarray
    level_sd: np.ndarray
    slopes: np.ndarray
    unit: np.ndarray
    """Makes the mean of 1 / s one at each site, for the reason given in `Student._unit`."""
    overlap: np.ndarray
    """The archive's mean of s_i s_j, which takes the latent covariance to the average of HN 25."""

    @classmethod
    def over(
        cls, names: Sequence[str], forecast: np.ndarray, cells: Cells, interpolation: csr_array
    ) -> "StateVariance":
        """Features scaled to these forecasts, and as yet no dependence on them."""
        level, tiny = forecast @ interpolation.T, np.finfo(float).tiny
        gradient = (_squared_gradient(forecast, cells) @ interpolation.T).mean(axis=0)
        moments = gradient.clip(tiny), level.mean(axis=0), level.std(axis=0).clip(tiny)
        ones = np.ones(level.shape[1])
        constant = np.zeros(len(names)), ones, np.outer(ones, ones)
        return cls(tuple(names), cells, interpolation, *moments, *constant)

    def with_slopes(self, slopes: np.ndarray, forecast: np.ndarray) -> "StateVariance":
        plain = np.exp(self.features(forecast) @ slopes / 2)
        unit = (1 / plain).mean(axis=0)
        overlap = (unit * plain).T @ (unit * plain) / len(plain)
        return replace(self, slopes=slopes, unit=unit, overlap=overlap)

    def features(self, forecast: np.ndarray) -> np.ndarray:
        """log(1 + g^2 / mean g^2), and the standardised value: (dates, sites, features)."""
        found = {}
        if "gradient" in self.names:
            squared = _squared_gradient(forecast, self.cells) @ self.interpolation.T
            found["gradient"] = np.log1p(squared / self.typical_gradient)
        level = (forecast @ self.interpolation.T - self.level_mean) / self.level_sd
        found["level"] = level.clip(-_LARGEST_LEVEL, _LARGEST_LEVEL)
        return np.stack([found[name] for name in self.names], axis=-1)

    def __call__(self, forecast: np.ndarray) -> np.ndarray:
        """s, (dates, sites)."""
        return self.unit * np.exp(self.features(forecast) @ self.slopes / 2)

    def to_dataset(self) -> xr.Dataset:
        arrays = {
            name: xr.Variable(dims.split(), getattr(self, name)) for name, dims in _DIMS.items()
        }
        arrays |= sparse.to_variables("interpolation", self.interpolation)
        return xr.Dataset(arrays, {"feature": list(self.names)})

    @classmethod
    def from_dataset(cls, stored: xr.Dataset, cells: Cells) -> "StateVariance":
        return cls(
            tuple(stored["feature"].values.tolist()),
            cells,
            sparse.from_variables("interpolation", stored),
            *(stored[name].values for name in _DIMS),
        )


def _squared_gradient(forecast: np.ndarray, cells: Cells) -> np.ndarray:
    """At each cell, the mean squared slope toward its two nearest cells for each dimension."""
    distance, around = cells.stencil
    total = np.zeros_like(forecast)
    for apart, neighbour in zip(distance.T[1:], around.T[1:], strict=True):
        total += ((forecast[:, neighbour] - forecast) / np.where(apart > 0, apart, np.inf)) ** 2
    return total / max(around.shape[1] - 1, 1)
