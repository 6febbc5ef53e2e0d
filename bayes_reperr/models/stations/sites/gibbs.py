"""Draw the rest of the `sites` model, given the shared parameters that NUTS samples.

The standardised latent innovation d at each site and date is

    d = bias / scale + r        whiten r = forcing x + independent N(0, 1)

where x holds what is used of the forecast. A sweep draws the regressions, the biases and their
prior, and then whatever of d the observations leave unknown. Sites with few observations predict
no other, so their gaps integrate out.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.families.hidden import Hidden
from bayes_reperr.inference.families.positive import draw_below
from bayes_reperr.inference.regression.blocks import Block, as_matrix, as_whitening
from bayes_reperr.inference.regression.conjugate import Regressions
from bayes_reperr.inference.regression.sums import Sums
from bayes_reperr.inference.sampling.latent_values import site_by_site, softest
from bayes_reperr.inference.sampling.target import Parameters
from bayes_reperr.inference.sparse import rows_over, whitening
from bayes_reperr.models.stations.sites.series import ChainState, SiteSeries


class Regression(NamedTuple):
    whiten: csr_array
    forcing: csr_array

    @classmethod
    def of(cls, weights: csr_array, sd: np.ndarray) -> "Regression":
        sites = len(sd)
        return cls(whitening(weights[:, :sites], sd), rows_over(weights[:, sites:], sd))


class Chain:
    """A Gibbs chain, which offers what `sampling.target.Conditionals` asks for.

    The block must be that of the state. A sweep visits only the dates that have latent values, and
    takes the others from their sums.
    """

    def __init__(
        self, series: SiteSeries, block: Block, state: ChainState, rng: np.random.Generator
    ) -> None:
        self._whole = series
        self._start = state
        self._block = block
        self._rng = rng
        self._series = series.unsettled_part
        self._state = state.on(series.unsettled)
        self._hidden = series.hidden
        self._softest = np.empty(0)
        self._buffer = np.asfortranarray(self._state.table(self._series))
        self._dates, self._means = block.means(state.table(series), series.counted)
        self._means += state.offsets(series, block)

    @property
    def data(self) -> Regressions:
        return self._block.data

    @property
    def state(self) -> ChainState:
        innovations = self._start.innovations.copy()
        innovations[self._whole.unsettled] = self._state.innovations
        return ChainState(innovations, self._state.biases)

    def sweep(self, parameters: Parameters) -> None:
        series = self._series
        block = self._block
        rng = self._rng
        # Drawn values are white in time, so they take the doubt that white dates would leave.
        spreads = np.sqrt([1, min(block.date_weight[-1], 1)][: 1 + series.has_latent_values])
        versions, sd = block.draw(parameters, rng, spreads)
        self._coefficients = coefficients = versions[0]
        self._sd = sd
        self._whiten = as_whitening(coefficients, block.regressors, sd, series.scale)

        innovations, biases = self._state
        explained = ((coefficients - block.centre) * self._means[:, :-1]).sum(axis=1)
        means = (self._means[:, -1] - explained) / sd - self._whiten @ biases.values
        counts = self._dates / (block.mean_variance * self._dates.max())
        biases = biases.given_residuals(self._whiten, counts, counts * means, series.layers, rng)
        biases = biases.with_new_prior(series.covariates, series.scale, series.layers, rng)
        self._state = ChainState(innovations, biases)
        if not series.has_latent_values:
            return

        table = self._table()
        weights = as_matrix(versions[-1], block.regressors, table.shape[1])
        whiten = as_whitening(versions[-1], block.regressors, sd, series.scale)
        white = series.counted * (table[:, : len(sd)] - (weights @ table.T).T) / sd
        self._state = ChainState(self._latent(innovations.copy("F"), white, whiten), biases)
        sums = self._sums()
        self._block = block.with_gram(sums.gram)
        self._means = sums.means

    def _table(self) -> np.ndarray:
        """The state's table, without copying the forcing again."""
        self._buffer[:, : len(self._series.scale)] = self._state.residuals(self._series)
        return self._buffer

    def _sums(self) -> Sums:
        """The sufficient statistics of the dates at hand."""
        unsettled = self._state.sums(self._series, self._block, self._table())
        return unsettled if self._series is self._whole else self._settled.joined(unsettled)

    @cached_property
    def _settled(self) -> Sums:
        dates = ~self._whole.unsettled
        return self._start.on(dates).sums(self._whole.on(dates), self._block)

    def watched(self) -> dict[str, np.ndarray]:
        sites = self._whole.watched
        biases = self._state.biases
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
            "bias": self._state.biases.values,
        }

    def averaged(self) -> dict[str, np.ndarray]:
        if not self._hidden:
            return {}
        hides = self._state.innovations != self._hidden.seen
        return {"hidden_share": np.where(self._series.present, hides, np.nan)}

    def _latent(self, innovations: np.ndarray, white: np.ndarray, whiten: csr_array) -> np.ndarray:
        series = self._series
        hidden = self._hidden
        rng = self._rng
        if hidden:

            def move(site: int, shift: np.ndarray, sd: np.ndarray) -> np.ndarray:
                values = innovations[:, site]
                drawn = hidden.draw(site, values + shift, sd, rng)
                drawn = np.where(series.present[:, site], drawn, values)
                change = drawn - values
                values[:] = drawn
                return change

            white = site_by_site(white, whiten, series.counted, move)
            if series.bounded.any():
                self._together(hidden, innovations, white, whiten)
            if hidden.family.conjugate:
                hides = (innovations != hidden.seen)[series.present]
                self._hidden = hidden._replace(family=hidden.family.given_hidden(hides, rng))
        return innovations + series.gaps.draw(white, whiten, rng) if series.gaps else innovations

    def _together(
        self, hidden: Hidden, innovations: np.ndarray, white: np.ndarray, whiten: csr_array
    ) -> None:
        """Raise or lower all of a date's bounded values at once, in place."""
        series = self._series
        if not self._softest.size:
            free = series.counted & ~series.present | series.bounded
            self._softest = np.asfortranarray(softest(whiten, series.counted, free))
        shape = self._softest
        slack = hidden.seen - innovations
        limited = series.bounded & (shape > 0)
        room = np.divide(slack, shape, np.full_like(shape, np.inf), where=limited).min(axis=1)
        effect = series.counted * (whiten @ shape.T).T
        dates = np.isfinite(room)
        precision = (effect**2).sum(axis=1)[dates]
        gradient = (effect * white).sum(axis=1)[dates]
        step = np.zeros((len(room), 1))
        step[dates, 0] = draw_below(room[dates], -gradient / precision, precision**-0.5, self._rng)
        innovations += step * shape
        white += step * effect
