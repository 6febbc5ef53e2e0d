"""The `sites` model as formats 1 to 3 stored it: a few completed archives, and no whole draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from bayes_reperr.inference import sparse
from bayes_reperr.inference.regression.blocks import Block
from bayes_reperr.inference.sampling.target import Parameters
from bayes_reperr.models.stations.sites.biases import Biases
from bayes_reperr.models.stations.sites.climatology import Climatology
from bayes_reperr.models.stations.sites.gibbs import Chain, Regression
from bayes_reperr.models.stations.sites.model import SPARSE, SitesModel
from bayes_reperr.models.stations.sites.series import ChainState, SiteSeries

_WIDENING = 3.0
"""Those fits drew the forecast's coefficients under this multiple of their prior variance."""


@dataclass(frozen=True, eq=False, kw_only=True)
class EarlierSitesModel(SitesModel):
    block: Block
    stored: xr.DataTree

    def regression(
        self, parameters: Parameters, rng: np.random.Generator
    ) -> tuple[Regression, np.ndarray]:
        """By one sweep from one of the stored states."""
        chain = Chain(*self._starts[rng.integers(len(self._starts))], rng)
        wider = np.log(_WIDENING) * (np.arange(len(self.block.group_names)) > 0)
        chain.sweep({**parameters, "error_level": parameters["error_level"] + wider})
        return super().regression(chain.recorded(), rng)

    @cached_property
    def _starts(self) -> list[tuple[SiteSeries, Block, ChainState]]:
        stored = self.stored.children["series"].dataset
        starts = []
        present = np.isfinite(stored["innovations"].values)
        well = stored["dense_sites"].values
        fixed = stored["forcing"].values, self.scale, stored["covariates"].values
        series = SiteSeries(present | well, *fixed, well)
        for index in range(stored.sizes["state"]):
            values = {str(name): x.values for name, x in stored.isel(state=index).items()}
            completed = np.nan_to_num(values["innovations"]) + values.get("shift", 0)
            completed[well & ~present] = values["imputed"]
            biases = Biases(values["bias"], values["prior_mean"], float(values["prior_variance"]))
            state = ChainState(self.scale * completed, biases)
            starts.append((series, self.block.on(state.table(series), series.counted), state))
        return starts

    def to_tree(self) -> xr.DataTree:
        return self.stored.copy()

    @classmethod
    def from_tree(cls, stored: xr.DataTree) -> Self:
        series = stored.children["series"].dataset
        block = Block.from_dataset(stored.children["block"].dataset)
        mean = series["forecast_mean"].values
        root = series["forecast_root"].values
        arrays: dict[str, Any] = {n: series[n].values for n in ("order", "scale", "noise_sd")}
        dates = float(block.data.count.max())
        return cls(
            **arrays | {name: sparse.from_variables(name, series) for name in SPARSE},
            regressors=block.regressors,
            forecast=Climatology(mean, root, dates),
            effective_dates=dates,
            mean_variance=block.mean_variance,
            block=block,
            stored=stored,
        )
