"""Draw the rest of the `sites` model, given the shared parameters that NUTS samples.

The standardised latent innovation d at each site and date is

    d = bias / scale + r        whiten r = forcing x + independent N(0, 1)

where x holds what is used of the forecast. A sweep draws the regressions, the biases and their
prior, and then whatever of d the reports leave unknown. Sites with few reports predict no other, so
their gaps integrate out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.families.hidden import Hidden
from bayes_reperr.inference.families.positive import draw_below
from bayes_reperr.inference.models.protocol import Parameters
from bayes_reperr.inference.models.sites.biases import Biases
from bayes_reperr.inference.regression.blocks import Block, Sums, as_matrix
from bayes_reperr.inference.regression.conjugate import Regressions
from bayes_reperr.inference.sampling.latent_values import Gaps, site_by_site, softest
from bayes_reperr.inference.sparse import columns_over, rows_over, whitening

MOST_WATCHED = 24
"""Convergence is judged at so many sites. Among thousands, some R-hat would be high by chance."""


class Regression(NamedTuple):
    whiten: csr_array
    forcing: csr_array

    @classmethod
    def of(cls, weights: csr_array, sd: np.ndarray) -> "Regression":
        sites = len(sd)
        return cls(whitening(weights[:, :sites], sd), rows_over(weights[:, sites:], sd))


@dataclass(frozen=True, eq=False)
class SiteSeries:
    """An archive as the chain sees it, with the sites in the order of the regressions."""

    present: np.ndarray
    """Where there are reports, (dates, sites)."""
    forcing: np.ndarray
    """x, (dates, any)."""
    scale: np.ndarray
    """The standard deviation of each site's innovations."""
    covariates: np.ndarray
    """(sites, any), with a constant first."""
    well_observed: np.ndarray
    hidden: Hidden | None = None
    """As innovations, for a family that hides any."""
    earlier: Sums | None = None
    """Of dates that are no longer at hand, with the biases left in."""
    layer: np.ndarray | None = None
    """Of each site, in a joint fit."""

    @cached_property
    def layers(self) -> list[np.ndarray]:
        """The sites of each."""
        layer = 0 * self.scale if self.layer is None else self.layer
        return [np.flatnonzero(layer == one) for one in np.unique(layer)]

    @cached_property
    def counted(self) -> np.ndarray:
        """The dates on which each site's own regression is evaluated."""
        return self.present | self.well_observed

    @cached_property
    def gaps(self) -> Gaps | None:
        gaps = self.counted & ~self.present
        return Gaps(gaps, self.counted) if gaps.any() else None

    @cached_property
    def bounded(self) -> np.ndarray:
        """Where a report is only an upper bound on its latent value."""
        return self.present & (
            self.hidden.family.bounds(self.hidden.doubt) if self.hidden else False
        )

    @property
    def has_latent_values(self) -> bool:
        return bool(self.hidden or self.gaps)

    @cached_property
    def watched(self) -> np.ndarray:
        """The sites with the most unknown values, whose chains are the slowest, and a spread."""
        unknown = (self.counted & ~self.present | self.bounded).sum(axis=0)
        worst, sites = np.argsort(-unknown, kind="stable"), len(unknown)
        if sites <= MOST_WATCHED:
            return np.arange(sites)
        half = MOST_WATCHED // 2
        return np.r_[worst[:half], worst[np.linspace(half, sites - 1, half).astype(int)]]


class State(NamedTuple):
    innovations: np.ndarray
    """The latent ones in the archive's units, (dates, sites); arbitrary where uncounted."""
    biases: Biases

    def table(self, series: SiteSeries) -> np.ndarray:
        """The series that the regressions are of and on."""
        residuals = series.counted * (self.innovations - self.biases.values) / series.scale
        return np.hstack([residuals, series.forcing])

    def sums(self, series: SiteSeries, block: Block) -> Sums:
        """With the biases left in."""
        raw = np.hstack([series.counted * self.innovations / series.scale, series.forcing])
        return block.sums(raw, series.counted)

    def reduced(self, series: SiteSeries, block: Block) -> Block:
        """The block on these values, and on any earlier dates."""
        if series.earlier is None:
            return block.on(self.table(series), series.counted)
        sums = series.earlier.joined(self.sums(series, block))
        return block.with_sums(sums, sums.dates.max())


class Chain:
    """It offers what `sampling.density.Conditionals` asks for."""

    def __init__(
        self, series: SiteSeries, block: Block, state: State, rng: np.random.Generator
    ) -> None:
        self.state, self._series, self._block, self._rng = state, series, block, rng
        self._hidden, self._softest = series.hidden, np.empty(0)

    @property
    def data(self) -> Regressions:
        return self._block.data

    def sweep(self, parameters: Parameters) -> None:
        series, rng, (innovations, biases) = self._series, self._rng, self.state
        self._coefficients, self._sd = self._block.draw(parameters, rng)
        table, sites = self.state.table(series), len(self._sd)
        weights = as_matrix(self._coefficients, self._block.regressors, table.shape[1])
        self._whiten = columns_over(whitening(weights[:, :sites], self._sd), series.scale)
        white = series.counted * (table[:, :sites] - table @ weights.T) / self._sd

        counts, totals = series.counted.sum(axis=0), white.sum(axis=0)
        if earlier := series.earlier:
            explained = (self._coefficients - self._block.centre) * earlier.means[:, :-1]
            means = (earlier.means[:, -1] - explained.sum(axis=1)) / self._sd
            counts = counts + earlier.dates
            totals = totals + earlier.dates * (means - self._whiten @ biases.values)
        worth = 1 / (self._block.mean_variance * counts.max())
        drawn = biases.given_residuals(
            self._whiten, worth * counts, worth * totals, series.layers, rng
        )
        drawn = drawn.with_new_prior(series.covariates, series.scale, series.layers, rng)
        self.state = State(innovations, drawn)
        if series.has_latent_values:
            white -= series.counted * (self._whiten @ (drawn.values - biases.values))
            self.state = State(self._latent(innovations.copy(), white), drawn)
            self._block = self.state.reduced(series, self._block)

    def expected_sums(self, parameters: Sequence[Parameters]) -> tuple[Block, Sums, np.ndarray]:
        """The block, and its sums over all dates, averaged over a sweep for each of these draws.
        The last says which sites are well observed.

        A gap's drawn value is no news, so a site's sums count by the share that it reported.
        """
        series, each = self._series, []
        for own in parameters if series.has_latent_values else parameters[:1]:
            self.sweep(own)
            each.append(self.state.sums(series, self._block))
        sums = Sums(*(np.mean(part, axis=0) for part in zip(*each[len(each) // 4 :], strict=True)))
        sums = sums.scaled(series.present.sum(axis=0).clip(1e-9) / sums.dates.clip(1e-9))
        dates = series.earlier.dates.max() if series.earlier else len(series.present)
        sums = series.earlier.joined(sums) if series.earlier else sums
        return self._block.with_sums(sums, dates), sums, series.well_observed

    def watched(self) -> dict[str, np.ndarray]:
        sites, biases = self._series.watched, self.state.biases
        units = 1.0 * (np.arange(len(self._sd))[:, None] == sites)
        root = splu(self._whiten.T, "NATURAL", diag_pivot_thresh=0).solve(units)
        family = self._hidden.family if self._hidden else Family()
        return {
            "watched_Rf": (root**2).sum(axis=0),
            "watched_bias": biases.values[sites],
            "bias_prior_sd": np.sqrt(np.ravel(biases.prior_variance)[0]),
            **{name: np.asarray(getattr(family, name)) for name in family.conjugate},
        }

    def recorded(self) -> dict[str, np.ndarray]:
        return {
            "coefficients": self._coefficients.astype(np.float32),
            "residual_sd": self._sd,
            "bias": self.state.biases.values,
        }

    def averaged(self) -> dict[str, np.ndarray]:
        if not self._hidden:
            return {}
        hides = self.state.innovations != self._hidden.seen
        return {"hidden_share": np.where(self._series.present, hides, np.nan)}

    def _latent(self, innovations: np.ndarray, white: np.ndarray) -> np.ndarray:
        series, hidden, rng = self._series, self._hidden, self._rng
        if hidden:

            def move(site: int, pull: np.ndarray, sd: np.ndarray) -> np.ndarray:
                old, present = innovations[:, site].copy(), series.present[:, site]
                innovations[present, site] = hidden.draw(site, old + pull, sd, rng)[present]
                return innovations[:, site] - old

            white += series.counted * (
                site_by_site(white, self._whiten, series.counted, move) @ self._whiten.T
            )
            if series.bounded.any():
                self._together(hidden, innovations, white)
            hides = (innovations != hidden.seen)[series.present]
            self._hidden = hidden._replace(family=hidden.family.given_hidden(hides, rng))
        return (
            innovations + series.gaps.draw(white, self._whiten, rng) if series.gaps else innovations
        )

    def _together(self, hidden: Hidden, innovations: np.ndarray, white: np.ndarray) -> None:
        """Raise or lower all of a date's bounded values at once, in place."""
        series = self._series
        if not self._softest.size:
            free = series.counted & ~series.present | series.bounded
            self._softest = softest(self._whiten, series.counted, free)
        limited = series.bounded & (self._softest > 0)
        dates = np.flatnonzero(limited.any(axis=1))
        shape, slack = self._softest[dates], (hidden.seen - innovations)[dates]
        room = np.divide(slack, shape, np.full_like(shape, np.inf), where=limited[dates]).min(
            axis=1
        )
        effect = series.counted[dates] * (shape @ self._whiten.T)
        precision = (effect**2).sum(axis=1)
        given = -(effect * white[dates]).sum(axis=1) / precision, precision**-0.5
        step = draw_below(room, *given, self._rng)[0]
        innovations[dates] += step[:, None] * shape
        white[dates] += step[:, None] * effect
