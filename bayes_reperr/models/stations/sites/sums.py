"""What the `sites` model keeps of its archive, so that dates and sites can be added."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.regression.blocks import Block, Sums
from bayes_reperr.inference.regression.conjugate import Regressions
from bayes_reperr.inference.sampling.draws import draw_count
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.inference.terms.neighbours import inverse_distance_weights
from bayes_reperr.models.stations.sites.gibbs import Chain
from bayes_reperr.models.stations.sites.series import ChainState, SiteSeries

GROUP_CORRELATION = {
    "level": 0.9,
    "decay": 0.5,
    "level_trend": 0.99,
    "decay_trend": 0.99,
    "level_power": 0.99,
}
"""Between the priors of the forecast's terms. They overlap, so under independent priors any one
could take over from the others, and the posterior would have a mode for each."""
_DIMS: dict[str, tuple[str, ...]] = {
    "watched_Rf": ("watched_site",),
    "watched_bias": ("watched_site",),
    "coefficients": ("point", "regressor"),
    "residual_sd": ("point",),
    "bias": ("point",),
}


def _model(data: Regressions | list[Regressions]) -> None:
    from bayes_reperr.inference.regression import evidence  # This loads JAX.

    evidence.model(data, group_correlation=GROUP_CORRELATION)


def target(
    series: SiteSeries, block: Block, state: ChainState, order: np.ndarray, cells: int
) -> Target:
    """The posterior of the `sites` model, whose chains start from this state."""
    base = block.target
    return replace(
        base,
        model=_model,
        rest=partial(Chain, series, block, state),
        latent=series.has_latent_values,
        sweeps=series.sweeps,
        recorded=draw_count(cells + len(order)),
        dims={**base.dims, **_DIMS},
        coords={**base.coords, "watched_site": order[series.watched], "point": order},
    )


class Remembered(NamedTuple):
    """The stored sufficient statistics. All arrays are in the order of the regressions."""

    block: Block
    sums: Sums
    well_observed: np.ndarray

    def with_sites(self, points: Points, chosen: np.ndarray) -> "Remembered":
        """Add new sites, which are the last of the `points`, and which predict no other.

        `chosen` are their rows of the forecast's features.
        """
        block = self.block
        old = len(self.well_observed)
        new = len(chosen)
        count = block.regressors.shape[1] - chosen.shape[1]
        well = np.flatnonzero(self.well_observed)
        distance, nearest = points[old:].nearest(points[well], count)
        neighbours = np.pad(
            well[nearest], [(0, 0), (0, count - nearest.shape[1])], constant_values=-1
        )
        regressors = np.r_[
            block.regressors + new * (block.regressors >= old),
            np.c_[neighbours, old + new + chosen],
        ]
        spacing = points[:old].distance(points[regressors[:old, 0]])[regressors[:old, 0] >= 0]
        typical = np.median(spacing[spacing > 0]) if spacing.any() else 1.0
        guesses = inverse_distance_weights(points, regressors[:, :count])
        block = block.with_points(regressors, guesses, np.log((distance[:, 0] / typical).clip(0.1)))
        return Remembered(
            block,
            block.own_sums(
                np.pad(self.sums.dates, (0, new)), np.pad(self.sums.means, [(0, new), (0, 0)])
            ),
            np.pad(self.well_observed, (0, new)),
        )

    def shifted(self, change: np.ndarray) -> "Remembered":
        """The statistics with `change` added to each series of the table."""
        means = self.sums.means + self.block.change_of_means(change)
        return self._replace(sums=self.sums._replace(means=means))

    def to_dataset(self) -> xr.Dataset:
        return self.block.to_dataset().assign(
            dates=("point", self.sums.dates),
            means=(("point", "column"), self.sums.means),
            well_observed=("point", self.well_observed),
        )

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> "Remembered":
        block = Block.from_dataset(stored)
        sums = block.own_sums(stored["dates"].values, stored["means"].values)
        return cls(block, sums, stored["well_observed"].values)
