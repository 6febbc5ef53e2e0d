"""A linear-Gaussian system laid out on grids, from which archives can be drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.errors import InputError
from bayes_reperr.theory import ClosedForms, Network, TwoAttractors, closed_forms
from bayes_reperr.theory.linalg import square_root


@dataclass(frozen=True)
class GaussianSystem:
    """Two attractors, a network, and the coordinates of both grids and of the sites."""

    attractors: TwoAttractors
    network: Network
    fine_axes: Mapping[str, np.ndarray]
    coarse_axes: Mapping[str, np.ndarray]
    sites: pd.DataFrame
    periodic: bool = False
    units: str = "1"
    distance_units: str = ""

    def closed_forms(self) -> ClosedForms:
        """The exact answers."""
        return closed_forms(self.attractors, self.network)

    def with_map_noise(self, sd: float) -> "GaussianSystem":
        """The same system with white map noise of this size."""
        noise = sd * np.eye(len(self.attractors.map))
        return replace(self, attractors=self.attractors._replace(noise_root=noise))

    def with_sites(self, positions: Sequence[int]) -> "GaussianSystem":
        """The same system with only some of its sites."""
        H, Hf, Ri = self.network
        kept = list(positions)
        network = Network(H[kept], Hf[kept], Ri[np.ix_(kept, kept)])
        return replace(self, network=network, sites=self.sites.iloc[kept].reset_index(drop=True))

    def simulate(
        self, dates: int, *, seed: int = 0, lag_one: float = 0.0, truth_noise_sd: float = 0.0
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """Daily truth and forecast fields, each an autoregression with correlation `lag_one`.

        `truth_noise_sd` is added to the truth afterwards, so the forecast knows nothing of it.
        """
        if dates < 1 or not -1 < lag_one < 1:
            raise InputError("dates must be positive, and lag_one must lie between -1 and 1.")
        rng = np.random.default_rng(seed)
        mean, root, S, offset, noise = self.attractors
        truth = mean + red_noise(rng, dates, root.shape[1], lag_one) @ root.T
        forecast = offset + truth @ S.T + red_noise(rng, dates, len(S), lag_one) @ noise.T
        truth += rng.normal(0, truth_noise_sd, truth.shape)
        return self._field(truth, self.fine_axes), self._field(forecast, self.coarse_axes)

    def reports(self, truth: xr.DataArray, *, seed: int = 0) -> pd.DataFrame:
        """A table of the network's observations of a simulated truth, with instrument error."""
        H, _, Ri = self.network
        noise = np.random.default_rng([seed, 1]).standard_normal((len(truth), len(H)))
        values = truth.values.reshape(len(truth), -1) @ H.T + noise @ square_root(Ri).T
        table = pd.DataFrame({"time": truth["time"].values}).merge(self.sites, how="cross")
        return table.assign(value=values.ravel())

    def _field(self, values: np.ndarray, axes: Mapping[str, np.ndarray]) -> xr.DataArray:
        coords = {"time": pd.date_range("2000-01-01", periods=len(values), unit="s"), **axes}
        shape = [len(axis) for axis in coords.values()]
        field = xr.DataArray(
            values.reshape(shape), coords, tuple(coords), "state", {"units": self.units}
        )
        if self.distance_units:
            for name in axes:
                field[name].attrs["units"] = self.distance_units
        return field


def red_noise(
    rng: np.random.Generator, dates: int, size: int, lag_one: np.ndarray | float
) -> np.ndarray:
    """Independent stationary series of unit variance, (dates, size)."""
    series = rng.standard_normal((dates, size))
    series[1:] *= np.sqrt(1 - lag_one**2)
    for date in range(1, dates):
        series[date] += lag_one * series[date - 1]
    return series
