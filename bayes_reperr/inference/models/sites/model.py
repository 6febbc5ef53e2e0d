"""The `sites` model: the innovations given the forecast, site by site (HN section 5).

Each site's innovation y - H_f x_f is regressed on those of its nearest earlier sites and on the
forecast, so that the fit shrinks toward plain interpolation. This gives H G_p, the bias and R_f
without a true attractor or a map.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from bayes_reperr.inference import sparse
from bayes_reperr.inference.models.protocol import Parameters
from bayes_reperr.inference.models.sites.gibbs import Regression, SiteSeries, State
from bayes_reperr.inference.regression import conjugate
from bayes_reperr.inference.regression.blocks import Block
from bayes_reperr.inference.sampling.density import Target
from bayes_reperr.theory import ObservationLaw

_DIMS = {
    "innovations": "date site",
    "forcing": "date forcing_column",
    "covariates": "site covariate",
    "dense_sites": "site",
    "imputed": "state gap",
    "bias": "state site",
    "prior_mean": "state site",
    "prior_variance": "state",
    "order": "site",
    "scale": "site",
    "noise_sd": "site",
    "forecast_mean": "coarse_cell",
    "forecast_root": "coarse_cell root_column",
}
_GROUP_CORRELATION = {"level": 0.9, "level_trend": 0.99, "decay_trend": 0.99}
"""The groups of forecast regressors overlap. Under independent priors, any one of them could take
over from the others, and NUTS would crawl between those modes."""
_model = partial(conjugate.model, group_correlation=_GROUP_CORRELATION)
_SPARSE = ("interpolation", "shared_slope", "features")


def target_of(block: Block) -> Target:
    """If the groups still take over from each other, their differences are held to 0.1."""
    later = np.arange(len(block.group_names)) > 0
    contrasts = np.diag(later) - np.outer(later, later) / max(later.sum(), 1)
    tether = dict.fromkeys(conjugate.BY_GROUP, 100 * contrasts)
    return replace(block.target, model=_model, tether=tether)


@dataclass(frozen=True, eq=False)
class SitesDraw:
    law: ObservationLaw
    inferred_noise = None

    def observed_by(self, truth_operator: csr_array) -> ObservationLaw:
        """The operator is the identity, since the fine cells are the sites."""
        return self.law


@dataclass(frozen=True, eq=False)
class SitesModel:
    series: SiteSeries
    states: Sequence[State]
    """Of the Gibbs chain. Each draw carries on from one of them."""
    block: Block
    """The regressions in the last state."""
    order: np.ndarray
    """The archive's position of each site of `series`."""
    noise_sd: np.ndarray
    interpolation: csr_array
    shared_slope: csr_array
    """The part of the bias's slope that was taken out of the innovations beforehand."""
    features: csr_array
    """From forecast anomalies to the forcing of the regressions."""
    forecast_mean: np.ndarray
    forecast_root: np.ndarray
    """A square root of the forecast's sample covariance."""
    remarks: Sequence[str] = ()

    @property
    def description(self) -> str:
        return "the innovations given the forecast, from sparse regressions"

    @property
    def effective_dates(self) -> float:
        return float(self.block.data.count.max())

    @property
    def targets(self) -> list[Target]:
        return [target_of(self.block)]

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> SitesDraw:
        index, rank = int(rng.integers(len(self.states))), np.argsort(self.order)
        block, series = self._blocks[index], self.series
        regression, bias = self.regression(self.states[index], block, parameters, rng)

        inverse = solve_triangular(regression.whiten.toarray(), np.eye(len(rank)), lower=True)
        root = (series.scale[:, None] * inverse)[rank]
        operator = (
            self.interpolation + self.shared_slope + root @ (regression.forcing @ self.features)
        )

        # The forecast's own law is a Wishart draw about its sample covariance.
        F, dates = self.forecast_root, int(np.ceil(self.effective_dates))
        shift = F @ rng.normal(0, block.mean_variance**0.5, F.shape[1])
        mixing = rng.normal(0, dates**-0.5, (dates, F.shape[1]))
        return SitesDraw(
            ObservationLaw(
                self.forecast_mean + shift,
                F @ np.transpose(np.linalg.qr(mixing, mode="r")),
                self.interpolation @ self.forecast_mean + bias[rank] + operator @ shift,
                operator,
                root @ root.T - np.diag(self.noise_sd**2),
            )
        )

    def regression(
        self, state: State, block: Block, parameters: Parameters, rng: np.random.Generator
    ) -> tuple[Regression, np.ndarray]:
        """A draw of the regressions and of the biases, in their own order."""
        regression = Regression.draw(block, parameters, self.series.columns, rng)
        return regression, self.series.draw_bias(state, block, regression, rng).bias

    def block_in(self, state: State) -> Block:
        return self.block.on(self.series.table(state), self.series.counted)

    @cached_property
    def _blocks(self) -> list[Block]:
        return list(map(self.block_in, self.states))

    def to_tree(self) -> xr.DataTree:
        arrays = vars(self) | vars(self.series)
        arrays |= dict(
            zip(State._fields, map(np.stack, zip(*self.states, strict=True)), strict=True)
        )
        variables = {name: xr.Variable(dims.split(), arrays[name]) for name, dims in _DIMS.items()}
        if arrays["shift"].ndim > 1:
            variables["shift"] = xr.Variable(("state", "date", "site"), arrays["shift"])
        for name in _SPARSE:
            variables |= sparse.to_variables(name, arrays[name])
        return xr.DataTree.from_dict(
            {"series": xr.Dataset(variables), "block": self.block.to_dataset()}
        )

    @classmethod
    def from_tree(cls, stored: xr.DataTree) -> Self:
        dataset = stored.children["series"].dataset
        arrays = {name: dataset[name].values for name in _DIMS}
        arrays["shift"] = dataset.get("shift", 0 * dataset["prior_variance"]).values
        series = SiteSeries(*(arrays.pop(field.name) for field in fields(SiteSeries)))
        states = [State(*one) for one in zip(*map(arrays.pop, State._fields), strict=True)]
        matrices = {name: sparse.from_variables(name, dataset) for name in _SPARSE}
        block = Block.from_dataset(stored.children["block"].dataset)
        return cls(series, states, block, remarks=(), **arrays | matrices)
