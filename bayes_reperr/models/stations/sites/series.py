"""An archive as the chains of the `sites` model see it, and the state that they move."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_reperr.inference.families.hidden import Hidden
from bayes_reperr.inference.regression.blocks import Block
from bayes_reperr.inference.regression.sums import Sums
from bayes_reperr.inference.sampling.latent_values import Gaps
from bayes_reperr.models.stations.sites.biases import Biases

MOST_WATCHED = 24
"""Convergence is judged at so many sites. Among thousands, some R-hat would be high by chance."""
_SWEEPS_IF_ALL_BOUNDED = 10


@dataclass(frozen=True, eq=False)
class SiteSeries:
    """An archive as the chain sees it, with the sites in the order of the regressions."""

    present: np.ndarray
    """Where there are observations, (dates, sites)."""
    forcing: np.ndarray
    """The features of the forecast's anomalies that the errors are regressed on, (dates, any)."""
    scale: np.ndarray
    """What each site's innovations are divided by, which is one number for each layer."""
    covariates: np.ndarray
    """(sites, any), with a constant first."""
    well_observed: np.ndarray
    """The sites with so few gaps that their regressions count every date, (sites,)."""
    hidden: Hidden | None = None
    """As innovations, for a family that hides any."""
    layer: np.ndarray | None = None
    """The layer of each site, in a joint fit."""

    @cached_property
    def layers(self) -> list[np.ndarray]:
        """The sites of each layer."""
        layer = 0 * self.scale if self.layer is None else self.layer
        return [np.flatnonzero(layer == index) for index in np.unique(layer)]

    @cached_property
    def counted(self) -> np.ndarray:
        """The dates on which each site's own regression is evaluated."""
        return np.asfortranarray(self.present | self.well_observed)

    @cached_property
    def gaps(self) -> Gaps | None:
        gaps = self.counted & ~self.present
        return Gaps(gaps, self.counted) if gaps.any() else None

    @cached_property
    def bounded(self) -> np.ndarray:
        """Where an observation is only an upper bound on its latent value."""
        return self.present & (
            self.hidden.family.bounds(self.hidden.doubt) if self.hidden else False
        )

    @property
    def has_latent_values(self) -> bool:
        return bool(self.hidden or self.gaps)

    @property
    def sweeps(self) -> int:
        """Sweeps for each move of NUTS. Bounded values mix far more slowly than its parameters."""
        return 1 + int(_SWEEPS_IF_ALL_BOUNDED * self.bounded.sum() / max(self.present.sum(), 1))

    @cached_property
    def unsettled(self) -> np.ndarray:
        """Whether each date has latent values."""
        return (self.counted & ~self.present).any(axis=1) | bool(self.hidden)

    @cached_property
    def unsettled_part(self) -> "SiteSeries":
        return self if self.unsettled.all() else self.on(self.unsettled)

    def on(self, dates: np.ndarray) -> "SiteSeries":
        """Some dates, none of whose observations are hidden."""
        return replace(self, present=self.present[dates], forcing=self.forcing[dates], hidden=None)

    @cached_property
    def watched(self) -> np.ndarray:
        """The sites with the most unknown values, whose chains are the slowest, and a spread."""
        unknown = (self.counted & ~self.present | self.bounded).sum(axis=0)
        worst = np.argsort(-unknown, kind="stable")
        sites = len(unknown)
        if sites <= MOST_WATCHED:
            return np.arange(sites)
        half = MOST_WATCHED // 2
        return np.r_[worst[:half], worst[np.linspace(half, sites - 1, half).astype(int)]]


class ChainState(NamedTuple):
    innovations: np.ndarray
    """The latent innovations in the archive's units, (dates, sites); arbitrary where uncounted."""
    biases: Biases

    def residuals(self, series: SiteSeries) -> np.ndarray:
        return series.counted * (self.innovations - self.biases.values) / series.scale

    def table(self, series: SiteSeries) -> np.ndarray:
        """The series that the regressions are of and on."""
        return np.hstack([self.residuals(series), series.forcing])

    def offsets(self, series: SiteSeries, block: Block) -> np.ndarray:
        """What the biases add to the means of the table's sums."""
        change = np.pad(self.biases.values / series.scale, (0, series.forcing.shape[1]))
        return block.change_of_means(change)

    def sums(self, series: SiteSeries, block: Block, table: np.ndarray | None = None) -> Sums:
        """The sufficient statistics of the regressions, with the biases left in."""
        sums = block.sums(self.table(series) if table is None else table, series.counted)
        return sums._replace(means=sums.means + self.offsets(series, block))

    def on(self, dates: np.ndarray) -> "ChainState":
        return ChainState(self.innovations[dates], self.biases)
