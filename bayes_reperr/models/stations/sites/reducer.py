"""From an archive of observations to a `sites` model, and to the posterior to be sampled."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.gaps import (
    by_layer,
    from_neighbours,
    mean_of_present,
    variance_of_present,
)
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.families.hidden import Hidden
from bayes_reperr.inference.regression.blocks import Block, reduce_block
from bayes_reperr.inference.sampling.records import Record
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.inference.terms import layered
from bayes_reperr.inference.terms.across import CHOSEN_ONCE, Pairs, shifted
from bayes_reperr.inference.terms.forecast import (
    AT_THE_SITES,
    affordable_counts,
    affordable_share,
    forecast_regressors,
    shared_slope,
)
from bayes_reperr.inference.terms.neighbours import Arrangement, inverse_distance_weights
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.sites.biases import Biases, design
from bayes_reperr.models.stations.sites.climatology import Climatology
from bayes_reperr.models.stations.sites.earlier import EarlierSitesModel
from bayes_reperr.models.stations.sites.gibbs import Chain
from bayes_reperr.models.stations.sites.model import SitesModel, covariates_of, some_dates
from bayes_reperr.models.stations.sites.series import ChainState, SiteSeries
from bayes_reperr.models.stations.sites.sums import target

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

    def __call__(self, archive: Archive) -> SitesModel:
        from bayes_reperr.inference.sampling.approximate import ModeTracker  # This loads JAX.

        burn_in = BurnIn(self, archive)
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


def _regressors(
    archive: Archive, anomalies: np.ndarray, sites: Arrangement, kinship: layered.Kinship | None
) -> tuple[csr_array, dict[str, np.ndarray], Pairs | None]:
    """The forecast's features, and each group's columns in the table of sites and features."""
    points = archive.fine.points[sites.order]
    count = len(archive.fine)
    coarse = archive.coarse
    counts = AT_THE_SITES if archive.kind == "columns" else affordable_counts(count)
    if kinship is None:
        features, terms = forecast_regressors(coarse, anomalies, points, counts)
    else:
        counts = counts | layered.other_counts(affordable_share(count))
        features, terms = kinship.regressors(coarse, anomalies, points, counts)
    groups = {"neighbours": sites.neighbours}
    groups |= {name: shifted(rows, count) for name, rows in terms.items()}
    if kinship is None:
        return features, groups, None
    if len(points.layers) > 1:
        others = kinship.other_reports(points, sites.well_observed)
        groups["other observations"] = others if others.size else np.full((count, 1), -1)
    observed = points.each("field")
    state = {layer.field for layer in coarse.layers}
    fields = np.r_[observed, layered.fields_of(features, coarse.points)]
    possible = {**dict.fromkeys(layered.OTHER_TERMS, state), "other observations": set(observed)}
    return features, groups, Pairs.of(points.each("variable"), fields, groups, possible)


class BurnIn:
    """Finds a likely state to start the chains from, and the scales that their prior takes from it.

    With `hidden` observations, the archive holds a first guess at their latent values.
    """

    def __init__(
        self, reducer: SitesReducer, archive: Archive, hidden: Hidden | None = None
    ) -> None:
        self._archive, self._interpolation = archive, Hf = archive, reducer.interpolation
        anomalies = archive.forecast - archive.forecast.mean(axis=0)
        baseline = archive.forecast @ Hf.T
        self._slope = shared_slope(
            Hf, archive.coarse, anomalies, archive.fine.points, archive.truth - baseline
        )
        present = np.isfinite(archive.truth)
        self._sites = order, well_observed, *_ = Arrangement.of(
            archive.fine.points, present.sum(axis=0)
        )
        self._baseline = (baseline + anomalies @ self._slope.T)[:, order]
        innovations = archive.truth[:, order] - self._baseline
        points = archive.fine.points[order]

        self._features, self._groups, self._pairs = _regressors(
            archive, anomalies, self._sites, reducer.kinship
        )
        self._guesses = inverse_distance_weights(points, self._sites.neighbours)
        if hidden:
            seen = hidden.seen[:, order] - self._baseline
            doubt = hidden.doubt[:, order]
            hidden = Hidden(hidden.family[order], seen, doubt) if hidden.family.hides else None
        self.series = SiteSeries(
            present[:, order],
            anomalies @ self._features.T,
            np.sqrt(by_layer(partial(variance_of_present, prior_dates=5), innovations, points)),
            design(covariates_of(archive))[order],
            well_observed,
            hidden,
            layer=points.layer,
        )
        mean = by_layer(mean_of_present, innovations, points)
        filled = np.where(
            self.series.present, innovations, mean + from_neighbours(innovations - mean, points)
        )
        self._begin(ChainState(filled, Biases(mean, mean, (100 * self.series.scale.max()) ** 2)))

    @property
    def latent(self) -> np.ndarray:
        """The present latent values of the observations, in the archive's order."""
        values = np.where(self.series.present, self._baseline + self._state.innovations, np.nan)
        return values[:, np.argsort(self._sites.order)]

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
        archive = self._archive
        block = self._block
        table = self._state.table(self.series)
        dates = float(block.data.count.max())
        covariates = covariates_of(archive)
        return SitesModel(
            self._sites.order,
            self.series.scale,
            block.regressors,
            archive.noise_sd,
            self._interpolation,
            self._slope,
            self._features,
            Climatology.of(archive.forecast, archive.coarse, dates),
            dates,
            block.mean_variance,
            [self._target()],
            [_COLUMNS_REMARK] if archive.kind == "columns" else [],
            self._approximations(),
            some_dates(table),
            covariates=covariates[self._sites.order],
        )

    def _approximations(self) -> list[str]:
        series = self.series
        noisy = self._archive.noise_sd.any()
        sites = len(series.scale)
        apart = (~series.well_observed).sum()
        applying = {
            f"{apart} sites with few observations are taken as independent, given the others": apart
            > 1,
            f"convergence is judged at {len(series.watched)} of the {sites} sites": (
                len(series.watched) < sites
            ),
            "the instrument error is no part of the prior, and only bounds R_f from below": noisy,
            CHOSEN_ONCE: self._pairs is not None,
        }
        return [words for words, applies in applying.items() if applies]

    def _begin(self, state: ChainState) -> None:
        series = self.series
        days = self._archive.dates.days
        masks = (series.present, series.counted)
        table = state.table(series)
        self._state = state
        self._block: Block = reduce_block(
            "error", table, self._groups, self._sites.spacing, days, masks, self._guesses
        ).with_pairs(self._pairs)

    def _target(self) -> Target:
        cells = len(self._archive.coarse)
        return target(self.series, self._block, self._state, self._sites.order, cells)
