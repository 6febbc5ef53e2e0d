"""How the operator's uncertainty grows with the forecast's distance from its mean.

R_predictive holds that uncertainty for a usual forecast, as some share of each site's variance. For
an anomaly x, the share is multiplied by x' A x, which averages one over the forecast's climate.
That is exact if every site's slopes have the same posterior covariance, but for a factor.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

_LARGEST_SHARE = 0.99


class Leverage(NamedTuple):
    share: np.ndarray
    matrix: np.ndarray
    """A in x' A x, (cells, cells)."""

    def __call__(self, anomalies: np.ndarray) -> np.ndarray:
        """What each deviation is multiplied by, (dates, sites)."""
        unusual = (anomalies @ self.matrix * anomalies).sum(axis=1, keepdims=True)
        return np.sqrt(1 + self.share * (unusual - 1))

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {"operator_share": self.share, "leverage": self.matrix}

    @classmethod
    def from_operators(cls, operators: xr.Dataset) -> "Leverage | None":
        """The stored leverage, or None for formats 1 to 3, which have none."""
        if "leverage" not in operators:
            return None
        return cls(operators["operator_share"].values, operators["leverage"].values)


class LeverageSum:
    """Accumulates the leverage from a stream of draws of H G_p, by Welford's update."""

    def __init__(self, sites: int, cells: int) -> None:
        self.mean = np.zeros((sites, cells))
        self._count = 0
        self._variances = np.zeros(sites)
        self._matrix = np.zeros((cells, cells))
        self._total = 0.0

    def add(self, operator: np.ndarray, root: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Takes a root of P_f, and R_f's diagonal. Gives a root of what R_predictive gains."""
        self._count += 1
        change = operator - self.mean
        self.mean += change / self._count
        change *= np.sqrt(1 - 1 / self._count)
        least = 1e-12 * operator**2 @ (root**2).sum(axis=1) + 1e-150
        added = change @ root
        weights = 1 / np.maximum(errors, least)
        self._variances += (variances := (added**2).sum(axis=1))
        self._matrix += change.T * weights @ change
        self._total += variances @ weights
        return added

    def leverage(self, predictive: np.ndarray) -> Leverage:
        """The leverage of the draws so far, given the diagonal of R_predictive."""
        share = self._variances / (self._count - 1) / predictive.clip(np.finfo(float).tiny)
        return Leverage(share.clip(max=_LARGEST_SHARE), self._matrix / (self._total or 1))
