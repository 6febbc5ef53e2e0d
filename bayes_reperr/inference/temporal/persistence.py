"""How the errors of the operators persist, and what that does to the posterior at one time.

The regressions at one time count every mode's dates alike. The mean and the variance of a slow
mode are less sure than their posterior says, and those of a quick one more. So each draw's
departure from the centre is resized, mode by mode, to what a draw of the temporal model implies.
This is the open-faced sandwich of Shaby (2014). The centre of the leading modes' variances moves
too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_reperr.inference.temporal.archived import Archived
from bayes_reperr.inference.temporal.clock import Clock
from bayes_reperr.inference.temporal.modes import Among, Modes, matrix_function
from bayes_reperr.inference.temporal.spectrum import Spectra
from bayes_reperr.inference.temporal.window import ErrorProcess

_MOST_PATTERNS = 100
_LEADING = 4
_MOST_LOST = 0.5
"""The largest share of a variance that can be lost to the archive's own mean."""


class Widths(NamedTuple):
    """Posterior deviations under the temporal model, over the regressions'. Draws come first."""

    of_mean: np.ndarray
    """By band."""
    of_slopes: np.ndarray
    """By band and by pattern of the forecast."""
    of_covariance: np.ndarray
    """By pair of bands."""
    allowance: np.ndarray
    """How far each band's log variance exceeds the archive's, for its degrees of freedom."""
    allowance_made: np.ndarray
    """The allowance that the regressions have made already."""
    effective_dates: np.ndarray

    def at(self, draw: int) -> "Widths":
        return Widths(*(array[draw % len(array)] for array in self))

    def mean(self, departure: np.ndarray, tiles: Sequence[Modes]) -> np.ndarray:
        return _scaled(departure, tiles, self.of_mean)

    def slopes(
        self, departure: np.ndarray, tiles: Sequence[Modes], persistence: "Persistence"
    ) -> np.ndarray:
        patterns = persistence.patterns
        weights = persistence.weights
        on_patterns = (departure / np.where(weights, weights, np.inf)) @ patterns.T
        return departure + _scaled(on_patterns, tiles, self.of_slopes - 1) @ (patterns * weights)

    def change(
        self,
        departure: np.ndarray,
        tile: Modes,
        empirical: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """B, for which B R B' is a draw R resized. `departure` is that of its block.

        The prior has pulled on each mode as if it were worth the regressions' dates. As far as that
        was wrong, the centre moves to the archive's `empirical` covariance, and any information
        that was left unused narrows the draws. That is too noisy beyond the leading modes.
        """
        widths = self.of_covariance[np.ix_(tile.bands, tile.bands)]
        count = len(tile.sites)
        in_modes = tile.inverse @ departure @ tile.inverse.T
        white = (widths - 1).clip(0) * in_modes + np.diag(
            self.allowance[tile.bands] - self.allowance_made
        )
        if empirical is not None:
            leading = np.arange(count) < _LEADING
            shift = tile.inverse @ empirical @ tile.inverse.T
            np.fill_diagonal(shift, np.log(shift.diagonal().clip(0.1)) + self.allowance_made)
            misjudged = (1 - np.minimum(widths, 1 / widths) ** 2) * (leading | leading[:, None])
            unused = misjudged * (widths < 1)
            noise = rng.standard_normal(in_modes.shape)
            spread = widths * np.sqrt(unused / 2 / self.effective_dates)
            white += misjudged * shift - unused * in_modes + spread * (noise + noise.T)
        return tile.root @ matrix_function(np.exp, white / 2) @ tile.inverse


class Persistence(NamedTuple):
    """The persistence of the errors of H G_p and the bias, which hold any seasons and drift."""

    clock: Clock
    span: float
    """The archive's, in steps."""
    spectra: Spectra
    """The central spectrum of each band."""
    draws: Spectra
    widths: Widths
    patterns: np.ndarray
    """The forecast's leading modes, (patterns, M)."""
    weights: np.ndarray | float = 1.0
    """The weights of the cells in those modes."""

    @classmethod
    def of(
        cls,
        archive: Archived,
        effective_dates: float,
        mean_variance: float,
        seed: int,
    ) -> "Persistence":
        """The two numbers are what the regressions took the archive to be worth."""
        posterior = archive.posterior
        dates = len(archive.dates)
        evidence = archive.evidence
        rng = np.random.default_rng([seed, 11])
        frequencies = posterior.frequencies
        draws = posterior.draws(evidence, rng)
        power = frequencies.stationary_power(draws)
        power *= 1 - draws.drifting_share(posterior.span)[..., None]

        series, _, patterns = archive.forecast_modes
        kept = slice(_MOST_PATTERNS)
        of_mean = power[..., 0] / dates
        of_slopes = power @ frequencies.found_power(series[:, kept]).T / dates
        of_products = power * frequencies.counts @ power.mT / dates**2
        widths = Widths(
            np.sqrt(of_mean / mean_variance),
            np.sqrt(of_slopes * effective_dates).clip(1),
            np.sqrt(of_products * effective_dates),
            of_products.diagonal(0, 1, 2) - np.log1p(-of_mean.clip(max=_MOST_LOST)),
            np.full(len(power), 1 / effective_dates - np.log1p(-mean_variance)),
            np.full(len(power), effective_dates),
        )
        clock = Clock.of(archive.dates)
        spectra = posterior.central(evidence, rng)
        return cls(clock, posterior.span, spectra, draws, widths, patterns[kept], archive.weights)

    def correlations(self, tiles: Sequence[Modes], lags: np.ndarray, draw: int) -> np.ndarray:
        """The autocorrelation of each site's error at these lags in steps, (lags, sites)."""
        shares, scales = self._parts(self.draws.at(draw % len(self.draws.drift)))
        by_band = (shares * np.exp(-lags[:, None, None] / scales)).sum(axis=-1)
        by_site = np.zeros((len(lags), sum(len(tile.sites) for tile in tiles)))
        for tile in tiles:
            weights = tile.root**2 / (tile.root**2).sum(axis=1, keepdims=True)
            by_site[:, tile.sites] = by_band[:, tile.bands] @ weights.T
        return by_site

    def process(self, tiles: Sequence[Modes], among: Among, noise: np.ndarray) -> ErrorProcess:
        """For the sites of these tiles, in ascending order. `noise` is any further white variance.

        The modes of different tiles are correlated. Their symmetric root mixes them the least.
        """
        sites = np.concatenate([tile.sites for tile in tiles])
        root = block_diag(*(tile.root for tile in tiles))
        if len(tiles) > 1:
            inverse = block_diag(*(tile.inverse for tile in tiles))
            joint = inverse @ among(sites) @ inverse.T
            root = root @ matrix_function(lambda values: np.sqrt(values.clip(0)), joint)
        root = root[np.argsort(sites)]
        bands = np.concatenate([tile.bands for tile in tiles])
        shares, scales = self._parts(self.spectra.at(bands))
        white = root * (1 - shares.sum(axis=1)) @ root.T + np.diag(noise[np.sort(sites)])
        modes, parts = shares.nonzero()
        return ErrorProcess(
            white, root[:, modes] * np.sqrt(shares[modes, parts]), scales[modes, parts]
        )

    def _parts(self, spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
        """Shares and time scales, with the drift as a part that is as quick as the walk."""
        drifting = spectra.drifting_share(self.span)[..., None]
        return (
            np.concatenate([(1 - drifting) * spectra.shares, drifting], axis=-1),
            np.concatenate([spectra.scales, np.full_like(drifting, self.span / 3)], axis=-1),
        )


def _scaled(values: np.ndarray, tiles: Sequence[Modes], factors: np.ndarray) -> np.ndarray:
    scaled = np.empty_like(values)
    for tile in tiles:
        scaled[tile.sites] = tile.root @ (factors[tile.bands] * (tile.inverse @ values[tile.sites]))
    return scaled
