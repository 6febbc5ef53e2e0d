"""Several variables on several levels, with a map that mixes them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.systems.gaussian import GaussianSystem
from bayes_reperr.theory import ClosedForms, Network, TwoAttractors, closed_forms

_BETWEEN_VARIABLES, _BETWEEN_LEVELS = -0.5, 0.6
"""The truth's correlations between neighbouring variables, and between neighbouring levels."""
_FROM_VARIABLE, _FROM_LEVEL = 0.15, 0.2
"""The weights that the map gives to a neighbouring variable, and to a neighbouring level."""


@dataclass(frozen=True)
class LayeredSystem:
    """Each layer is a copy of one horizontal system, and every site observes them all.

    Vectors run over the variables, then the levels, and then the cells or the sites.
    """

    horizontal: GaussianSystem
    sizes: Mapping[str, float] = field(default_factory=lambda: {"t": 1.0, "q": 1e-8})
    """The size of each variable, relative to the horizontal system."""
    levels: Sequence[float] = (500.0, 700.0, 850.0)
    """In hPa, ascending."""

    @cached_property
    def attractors(self) -> TwoAttractors:
        mean, root, S, offset, noise = self.horizontal.attractors
        scale = self._scale
        variables, levels = (
            np.abs(np.subtract.outer(range(n), range(n)))
            for n in (len(self.sizes), len(self.levels))
        )
        correlation = np.kron(_BETWEEN_VARIABLES**variables, _BETWEEN_LEVELS**levels)
        mixing = np.kron(
            (variables == 0) + _FROM_VARIABLE * (variables == 1),
            (1 - _FROM_LEVEL) * (levels == 0) + _FROM_LEVEL * (levels == 1),
        )
        return TwoAttractors(
            np.kron(scale, mean),
            np.kron(scale[:, None] * np.linalg.cholesky(correlation), root),
            np.kron(scale[:, None] * mixing / scale, S),
            np.kron(scale, offset),
            np.kron(np.diag(scale), noise),
        )

    def closed_forms(self) -> ClosedForms:
        """The exact answers, for observations without instrument error."""
        H, Hf, Ri = self.horizontal.network
        identity = np.eye(len(self._scale))
        network = Network(np.kron(identity, H), np.kron(identity, Hf), np.kron(identity, 0 * Ri))
        return closed_forms(self.attractors, network)

    @property
    def sites(self) -> pd.DataFrame:
        return self.horizontal.sites.drop(columns="instrument_sd", errors="ignore")

    def simulate(
        self, dates: int, *, seed: int = 0, lag_one: float = 0.0
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """The truth and the forecast, each with an array for every variable."""
        base = self.horizontal
        layers = {"variable": np.array([*self.sizes]), "level": np.array(self.levels)}
        whole = replace(
            base,
            attractors=self.attractors,
            fine_axes={**layers, **base.fine_axes},
            coarse_axes={**layers, **base.coarse_axes},
        )
        truth, forecast = (
            stacked.to_dataset("variable")
            for stacked in whole.simulate(dates, seed=seed, lag_one=lag_one)
        )
        for fields in (truth, forecast):
            fields["level"].attrs["units"] = "hPa"
        return truth, forecast

    def reports(self, truth: xr.Dataset) -> pd.DataFrame:
        """A table of the truth at every site, variable and level."""
        H = self.horizontal.network.truth_operator
        sites = self.sites.set_index("site")
        values = np.array([x.values.reshape(*x.shape[:2], -1) @ H.T for x in truth.values()])
        labels = {
            "variable": list(truth),
            "time": truth["time"].values,
            "level": list(self.levels),
            "site": sites.index,
        }
        table = xr.DataArray(values, labels, tuple(labels)).to_dataframe("value").reset_index()
        return table.join(sites, on="site")

    @property
    def _scale(self) -> np.ndarray:
        return np.repeat([*self.sizes.values()], len(self.levels))
