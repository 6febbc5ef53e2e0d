"""Convergence diagnostics. This is the only module that calls ArviZ."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

LARGEST_RHAT = 1.01
SMALLEST_ESS = 400


@dataclass(frozen=True)
class Diagnostics:
    """The worst values over all parameters."""

    rhat: float
    ess_bulk: float
    ess_tail: float
    divergences: int

    @property
    def mixed(self) -> bool:
        return self.rhat <= LARGEST_RHAT and self.ess_bulk >= SMALLEST_ESS

    @property
    def converged(self) -> bool:
        return self.mixed and not self.divergences

    def __str__(self) -> str:
        return (
            f"R-hat {self.rhat:.3f}, bulk ESS {self.ess_bulk:.0f}, {self.divergences} divergences"
        )


def diagnose(draws: Mapping[str, np.ndarray], divergences: int) -> Diagnostics:
    """Summarise draws of shape (chain, draw, ...). Any NaN makes the result unconverged."""
    values = np.concatenate([a.reshape(*a.shape[:2], -1) for a in draws.values()], axis=2)
    if not np.isfinite(values).all():
        return Diagnostics(np.nan, np.nan, np.nan, divergences)
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]  # Such as the zeros of a Cholesky factor.
    if not values.size:
        return Diagnostics(np.nan, np.nan, np.nan, divergences)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Diagnostics(
            float(np.max(rhat(values))),
            float(np.min(ess(values))),
            float(np.min(_arviz().ess(values, 0, 1, method="tail", prob=(0.05, 0.95)))),
            divergences,
        )


def worst(parts: Sequence[Diagnostics]) -> Diagnostics:
    """The diagnostics of independent parts taken together. NaN wins."""
    rhats, bulk, tail, divergences = np.transpose([astuple(part) for part in parts])
    return Diagnostics(
        float(rhats.max()), float(bulk.min()), float(tail.min()), int(divergences.sum())
    )


def parameter_table(draws: xr.Dataset, most: int) -> pd.DataFrame:
    """A row for each scalar and for each element of the vectors, up to `most` rows."""
    rows: dict[str, tuple] = {}
    for name, array in draws.items():
        series = {str(name): array.values} if array.ndim == 2 else {}
        if array.ndim == 3:
            labels = array[array.dims[2]].values
            series = {f"{name} [{label}]": array.values[..., i] for i, label in enumerate(labels)}
        for label, x in list(series.items())[: most - len(rows)]:
            if np.ptp(x) > 0:
                rows[label] = x.mean(), x.std(), float(rhat(x)), round(float(ess(x)))
    return pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "R-hat", "bulk ESS"])


def rhat(values: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat (Vehtari et al. 2021) of (chain, draw, ...)."""
    return np.asarray(_arviz().rhat(values, 0, 1, method="rank"))


def ess(values: np.ndarray) -> np.ndarray:
    """The bulk effective sample size of (chain, draw, ...)."""
    return np.asarray(_arviz().ess(values, 0, 1, method="bulk"))


def monte_carlo_error(values: np.ndarray) -> np.ndarray:
    """The standard error of the mean of (chain, draw, ...)."""
    return np.asarray(_arviz().mcse(values, 0, 1, method="mean"))


def _arviz() -> Any:
    """Import ArviZ's statistics on first use, since it loads half of SciPy."""
    from arviz_stats.base import array_stats

    return array_stats
