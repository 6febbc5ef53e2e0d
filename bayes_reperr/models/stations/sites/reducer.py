"""From an archive of observations to a `sites` model, and to the posterior to be sampled."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.families.hidden import Hidden
from bayes_reperr.inference.sampling.records import Record
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.inference.terms import layered
from bayes_reperr.inference.terms.across import CHOSEN_ONCE
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.sites.biases import Biases, design
from bayes_reperr.models.stations.sites.climatology import Climatology
from bayes_reperr.models.stations.sites.earlier import EarlierSitesModel
from bayes_reperr.models.stations.sites.gibbs import Chain
from bayes_reperr.models.stations.sites.innovations import Innovations
from bayes_reperr.models.stations.sites.model import SitesModel, covariates_of, some_dates
from bayes_reperr.models.stations.sites.posterior import target
from bayes_reperr.models.stations.sites.series import ChainState, SiteSeries

if TYPE_CHECKING:
    from bayes_reperr.inference.sampling.approximate import ModeTracker

_ROUNDS, _SWEEPS = 5, 6
"""The rounds of burn-in and the sweeps in each, where there are gaps."""
_STILL = 0.01
"""Burn-in ends sooner if a round moves none of the prior's scales by this share of itself."""
_DRAWS_KEPT = 10
_COLUMNS_REMARK = (
    "The forecast was given at the sites. If these are real forecasts, R_f includes their forecast "
    "error, and overstates the representation error."
)


@dataclass(frozen=True, eq=False)
class SitesReducer:
    interpolation: csr_array
    seed: int
    kinship: layered.Kinship | None = None

    @classmethod
    def of(cls, archive: Archive, interpolation: csr_array, seed: int) -> "SitesReducer":
        kinship = layered.Kinship.of(archive, interpolation) if archive.coarse.layers else None
        return cls(interpolation, seed, kinship)

    def innovations(self, archive: Archive, like: Innovations | None = None) -> Innovations:
        """Under the prior of higher evidence, or under that of some others."""
        shared = Innovations.of(archive, self.interpolation, self.kinship)
        if like is None:
            return max(shared, shared.with_own_slopes(), key=Innovations.log_evidence)
        return shared if like.centre is None else shared.with_own_slopes()

    def __call__(self, archive: Archive) -> SitesModel:
        from bayes_reperr.inference.sampling.approximate import ModeTracker  # This loads JAX.

        burn_in = BurnIn(self.innovations(archive))
        tracker = ModeTracker()
        rng = np.random.default_rng([self.seed, 4])
        for _ in range(_ROUNDS * burn_in.series.has_latent_values):
            before = burn_in.scales
            burn_in.advance(tracker, _SWEEPS, rng)
            if np.allclose(burn_in.scales, before, rtol=_STILL, atol=0):
                break
        return burn_in.model()


def reducer(spec: ModelSpec, archive: Archive, network: SiteNetwork, seed: int) -> SitesReducer:
    return SitesReducer.of(archive, network.forecast_operator, seed)


def from_tree(stored: xr.DataTree) -> SitesModel:
    return (EarlierSitesModel if "block" in stored.children else SitesModel).from_tree(stored)


class BurnIn:
    """Finds a likely state to start the chains from, and the scales that their prior takes from it.

    With `hidden` observations, the archive holds a first guess at their latent values.
    """

    def __init__(self, innovations: Innovations, hidden: Hidden | None = None) -> None:
        self._innovations = innovations
        order = innovations.sites.order
        if hidden:
            seen = hidden.seen[:, order] - innovations.baseline
            doubt = hidden.doubt[:, order]
            hidden = Hidden(hidden.family[order], seen, doubt) if hidden.family.hides else None
        self.series = SiteSeries(
            np.isfinite(innovations.values),
            innovations.forcing,
            innovations.scale,
            design(covariates_of(innovations.archive))[order],
            innovations.sites.well_observed,
            hidden,
            layer=innovations.points.layer,
        )
        biases = Biases(innovations.mean, innovations.mean, (100 * innovations.scale.max()) ** 2)
        self._begin(ChainState(innovations.filled, biases))

    @property
    def latent(self) -> np.ndarray:
        """The present latent values of the observations, in the archive's order."""
        values = np.where(
            self.series.present, self._innovations.baseline + self._state.innovations, np.nan
        )
        return values[:, np.argsort(self._innovations.sites.order)]

    @property
    def scales(self) -> np.ndarray:
        """Each site's residual variance and its effective dates, as they now seem."""
        return np.r_[self._block.data.pilot, self._block.data.count]

    def advance(self, tracker: "ModeTracker", sweeps: int, rng: np.random.Generator) -> Record:
        """Move the shared parameters to their mode, and sweep."""
        shared = tracker.mode(self._target())
        record = Record(_DRAWS_KEPT)
        chain = Chain(self.series, self._block, self._state, rng)
        for _ in range(sweeps):
            chain.sweep(shared)
            record.add(chain)
        if self.series.has_latent_values:
            self._begin(chain.state)
        return record

    def model(self) -> SitesModel:
        archive = self._innovations.archive
        block = self._block
        table = self._state.table(self.series)
        dates = block.effective_dates
        covariates = covariates_of(archive)
        return SitesModel(
            self._innovations.sites.order,
            self.series.scale,
            block.regressors,
            archive.noise_sd,
            self._innovations.interpolation,
            self._innovations.slope,
            self._innovations.features,
            Climatology.of(archive.forecast, archive.coarse, dates),
            dates,
            block.mean_variance,
            [self._target()],
            [_COLUMNS_REMARK] if archive.kind == "columns" else [],
            self._approximations(),
            some_dates(table),
            covariates=covariates[self._innovations.sites.order],
            blocks=[] if self.series.has_latent_values else [block],
        )

    def _approximations(self) -> list[str]:
        series = self.series
        noisy = self._innovations.archive.noise_sd.any()
        sites = len(series.scale)
        apart = (~series.well_observed).sum()
        applying = {
            f"{apart} sites with few observations are taken as independent, given the others": apart
            > 1,
            f"convergence is judged at {len(series.watched)} of the {sites} sites": (
                len(series.watched) < sites
            ),
            "the instrument error is no part of the prior, and only bounds R_f from below": noisy,
            CHOSEN_ONCE: self._innovations.pairs is not None,
        }
        return [words for words, applies in applying.items() if applies]

    def _begin(self, state: ChainState) -> None:
        self._state = state
        self._block = self._innovations.block(state.table(self.series), self.series.counted)

    def _target(self) -> Target:
        cells = len(self._innovations.archive.coarse)
        return target(self.series, self._block, self._state, self._innovations.sites.order, cells)
