"""An error variance that depends on the forecast state: R_f(x_f) of HN 17.

The error of each fine value is multiplied by s(x_f), where log s^2 is linear in the local
forecast's features. A site between fine cells interpolates their s.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array, eye_array

from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.inference import sparse
from bayes_reperr.inference.families.registry import SPREAD
from bayes_reperr.theory.linalg import row_norms

_LARGEST_LEVEL = 3.0
"""In standard deviations. The variance is not extrapolated past this."""
_LEAST_VARIANCE = 0.05
_SPARSE = ("interpolation", "operator", "spread")
_DIMS = {
    "typical_gradient": "site",
    "level_mean": "site",
    "level_sd": "site",
    "slopes": "site feature",
    "unit": "site",
    "root": "site column",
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
    """By feature; or by site and feature, where the variables have their own."""
    unit: np.ndarray
    """Makes the mean of 1 / s one at each site, for the reason given in `Student._unit`."""
    root: np.ndarray
    """A square root of the archive's mean of s s'."""
    operator: csr_array
    """From the fine values to the sites."""
    spread: csr_array | None = None
    """From the state to the ensemble's spread at each site, over its usual size there."""

    @classmethod
    def over(
        cls,
        names: Sequence[str],
        forecast: np.ndarray,
        cells: Cells,
        interpolation: csr_array,
        spread: csr_array | None = None,
    ) -> "StateVariance":
        """Features scaled to these forecasts, and as yet no dependence on them."""
        level = forecast @ interpolation.T
        tiny = np.finfo(float).tiny
        gradient = (_squared_gradient(forecast, cells) @ interpolation.T).mean(axis=0)
        moments = gradient.clip(tiny), level.mean(axis=0), level.std(axis=0).clip(tiny)
        ones = np.ones(level.shape[1])
        constant = np.zeros(len(names)), ones, ones[:, None], eye_array(len(ones), format="csr")
        if spread is not None:
            usual = np.sqrt(((forecast @ spread.T) ** 2).mean(axis=0))
            spread = sparse.rows_over(spread, usual.clip(tiny))
        return cls(tuple(names), cells, interpolation, *moments, *constant, spread)

    def with_slopes(self, slopes: np.ndarray, forecast: np.ndarray) -> "StateVariance":
        plain = _sizes(self.features(forecast), slopes)
        unit = (1 / plain).mean(axis=0)
        root = np.transpose(np.linalg.qr(unit * plain, mode="r")) / np.sqrt(len(plain))
        return replace(self, slopes=slopes, unit=unit, root=root)

    @cached_property
    def overlap(self) -> np.ndarray:
        """The mean of s s' at the sites, which takes the latent covariance to that of HN 25."""
        root = self.operator @ self.root
        return root @ root.T

    @cached_property
    def mean_square(self) -> np.ndarray:
        return row_norms(self.operator @ self.root) ** 2

    def features(self, forecast: np.ndarray) -> np.ndarray:
        """The predictors of the log variance, (dates, sites, features).

        They are log(1 + g^2 / mean g^2), the standardised value, and the log of the ensemble's
        variance over its mean. That has a floor, since members can all agree by chance.
        """
        by_name = {}
        if self.spread is not None:
            by_name[SPREAD] = np.log(_LEAST_VARIANCE + (forecast @ self.spread.T) ** 2)
        if "gradient" in self.names:
            squared = _squared_gradient(forecast, self.cells) @ self.interpolation.T
            by_name["gradient"] = np.log1p(squared / self.typical_gradient)
        level = (forecast @ self.interpolation.T - self.level_mean) / self.level_sd
        by_name["level"] = level.clip(-_LARGEST_LEVEL, _LARGEST_LEVEL)
        return np.stack([by_name[name] for name in self.names], axis=-1)

    def __call__(self, forecast: np.ndarray) -> np.ndarray:
        """The factor s(x_f) on the errors, (dates, sites)."""
        return self.unit * _sizes(self.features(forecast), self.slopes) @ self.operator.T

    def to_dataset(self) -> xr.Dataset:
        arrays = {
            name: xr.Variable(dims.split()[-(values := getattr(self, name)).ndim :], values)
            for name, dims in _DIMS.items()
        }
        for name in (name for name in _SPARSE if getattr(self, name) is not None):
            arrays |= sparse.to_variables(name, getattr(self, name))
        return xr.Dataset(arrays, {"feature": list(self.names)})

    @classmethod
    def from_dataset(cls, stored: xr.Dataset, cells: Cells) -> "StateVariance":
        fields: dict[str, Any] = {name: stored[name].values for name in _DIMS}
        fields |= {name: sparse.from_variables(name, stored) for name in _SPARSE if name in stored}
        return cls(tuple(stored["feature"].values.tolist()), cells, **fields)


def _sizes(features: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return np.exp((features * slopes).sum(axis=-1) / 2)


def _squared_gradient(forecast: np.ndarray, cells: Cells) -> np.ndarray:
    """At each cell, the mean squared slope toward its two nearest cells for each dimension."""
    distance, around = cells.stencil
    total = np.zeros_like(forecast)
    for apart, neighbour in zip(distance.T[1:], around.T[1:], strict=True):
        total += ((forecast[:, neighbour] - forecast) / np.where(apart > 0, apart, np.inf)) ** 2
    return total / max(around.shape[1] - 1, 1)
