"""Twin experiments: a truth on a periodic line, a coarser model of it, and observing networks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import resample

from bayes_reperr.errors import InputError
from bayes_reperr.systems import dynamics
from bayes_reperr.systems.paper import example_c
from bayes_reperr.theory import converse_density

_SPIN_UP = 200
_FAST_WEIGHT = 3.0


class TwinArchive(NamedTuple):
    """A simulated archive. Its fields have a row for each cycle, numbered from zero."""

    truth: xr.DataArray
    forecast: xr.DataArray
    """S times the truth: the state that an analysis aims at."""
    obs: pd.DataFrame

    @property
    def observations(self) -> np.ndarray:
        """(cycles, sites)."""
        return self.obs["value"].to_numpy().reshape(len(self.truth), -1)


@dataclass(frozen=True, eq=False)
class Twin:
    nature: Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray]]
    """Gives so many cycles of the fine field and of its forecast state."""
    model: dynamics.Step | np.ndarray
    """One cycle of the forecast model, as a function or a matrix."""
    fine_points: int
    period: float
    instrument_sd: float

    def network(self, kind: str, sites: int) -> pd.DataFrame:
        """Sites at fine points: "even", "uneven" (at random), or "clustered" about three places."""
        N = self.fine_points
        rng = np.random.default_rng(0)
        apart = (np.arange(N)[:, None] / N - [0.1, 0.35, 0.7] + 0.5) % 1 - 0.5
        density = {"uneven": np.ones(N), "clustered": np.exp(-((apart / 0.04) ** 2)).sum(axis=1)}
        if kind not in ("even", *density) or not 1 <= sites <= N:
            raise InputError(f"A network is even, uneven or clustered, with 1 to {N} sites.")
        points = np.arange(sites) * N // sites
        if kind in density:
            points = np.sort(
                rng.choice(N, sites, replace=False, p=density[kind] / density[kind].sum())
            )
        names = [f"P{point:03d}" for point in points]
        return pd.DataFrame(
            {"site": names, "x": self.period * points / N, "instrument_sd": self.instrument_sd}
        )

    def simulate(self, cycles: int, sites: pd.DataFrame, *, seed: int = 0) -> TwinArchive:
        rng = np.random.default_rng(seed)
        truth, forecast = (self._field(x[_SPIN_UP:]) for x in self.nature(_SPIN_UP + cycles, rng))
        exact = truth.interp(x=sites["x"].to_numpy()).values
        table = pd.DataFrame({"time": range(cycles)}).merge(sites, how="cross")
        obs = table.assign(value=rng.normal(exact.ravel(), table["instrument_sd"]))
        return TwinArchive(truth, forecast, obs)

    def _field(self, values: np.ndarray) -> xr.DataArray:
        cycles, points = values.shape
        axes = {"time": np.arange(cycles), "x": self.period * np.arange(points) / points}
        return xr.DataArray(values, axes, ("time", "x"), "state")


def advection_twin(*, shift: int = 2, memory: float = 0.95) -> Twin:
    """Example C with beta = 1/6. Each cycle moves the truth by `shift` of its 256 points.

    It also keeps a share `memory` of its amplitude, and noise restores its variance.
    """
    attractors = example_c(beta=1 / 6).attractors
    Z = attractors.truth_root
    S = attractors.map

    def nature(cycles: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        truth = rng.standard_normal((cycles, Z.shape[1])) @ Z.T
        for now, before in zip(truth[1:], truth, strict=False):
            now[:] = memory * np.roll(before, shift) + np.sqrt(1 - memory**2) * now
        return truth, truth @ S.T

    model = memory * S @ np.roll(converse_density(attractors)[0], shift, axis=0)
    return Twin(nature, model, len(Z), 2 * np.pi, np.sqrt(0.1))


def lorenz96_twin() -> Twin:
    """The two-scale model against its truncation, in cycles of 0.05.

    The fine field is the slow variables, interpolated, plus three times the fast ones.
    """
    step = dynamics.two_scale_lorenz96()
    K = dynamics.SLOW
    J = dynamics.FAST
    smooth = np.array(
        [np.interp(np.arange(K * J) / J, range(K), unit, period=K) for unit in np.eye(K)]
    )

    def nature(cycles: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        start = np.r_[rng.normal(4, 3, K), rng.normal(0, 0.05, K * J)]
        X, Y = np.split(dynamics.trajectory(step, start, cycles), [K], axis=1)
        return X @ smooth + _FAST_WEIGHT * np.roll(Y, -J // 2, axis=1), X

    return Twin(nature, dynamics.truncated_lorenz96(), K * J, K, np.sqrt(0.1))


def kuramoto_sivashinsky_twin() -> Twin:
    """The equation on 96 points against itself on 27, over a period of 16 pi, in cycles of 1."""
    fine = 96
    coarse = 27
    step = dynamics.kuramoto_sivashinsky(fine)

    def nature(cycles: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        start = rng.normal(0, 0.3, fine)
        truth = dynamics.trajectory(step, start - start.mean(), cycles)
        return truth, resample(truth, coarse, axis=1)

    return Twin(nature, dynamics.kuramoto_sivashinsky(coarse), fine, 16 * np.pi, 0.1)
