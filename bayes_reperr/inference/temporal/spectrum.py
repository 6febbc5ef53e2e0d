"""The temporal model of a mode, and the power that it leads one to expect at each frequency.

With times in usual steps, a mode is the sum of

    white noise                       of variance 1 - the shares
    two Ornstein-Uhlenbeck processes  of covariance share exp(-|t - s| / time scale)
    a random walk                     whose variance grows by `drift` in each step

The cosines of a discrete transform all but decorrelate such a series. Their expected power is
worked out for the archive's own times, so uneven steps and breaks cause no bias. This is the
debiased Whittle likelihood of Sykulski et al. (2019).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.fft import dct

SHORTEST_SCALE = 0.4
_BINS = 24
_COSINES_IN_A_BIN = 5
_SCALES = 48


class Spectra(NamedTuple):
    """Temporal models of modes, along leading axes. Variances are shares of the stationary one."""

    shares: np.ndarray
    """(..., parts)."""
    scales: np.ndarray
    drift: np.ndarray

    @property
    def white(self) -> np.ndarray:
        return 1 - self.shares.sum(axis=-1)

    def at(self, index: Any) -> "Spectra":
        return Spectra(*(array[index] for array in self))

    def drifting_share(self, span: float) -> np.ndarray:
        """How much of an archive's variance is the walk's, whose own is drift x span / 6."""
        return 1 - 1 / (1 + self.drift * span / 6)


class Frequencies(NamedTuple):
    """Bins of the cosines over an archive's dates. The first holds the constant alone."""

    counts: np.ndarray
    log_scales: np.ndarray
    persisting: np.ndarray
    """The power of a process of unit variance with each of those time scales: (scales, bins)."""
    walking: np.ndarray
    """The power of a random walk with unit drift."""

    @classmethod
    def of(cls, times: np.ndarray) -> "Frequencies":
        dates = len(times)
        steps = np.diff(times)
        edges = np.r_[0, np.unique(np.geomspace(1, dates, _BINS).round().astype(int))]
        counts = np.diff(edges)
        within = (np.arange(_COSINES_IN_A_BIN) + 0.5) / _COSINES_IN_A_BIN
        waves = (edges[:-1, None] + counts[:, None] * within).astype(int).ravel()
        cosines = np.cos(np.pi / dates * np.outer(np.arange(dates) + 0.5, waves))
        cosines /= np.linalg.norm(cosines, axis=0)

        log_scales = np.linspace(np.log(SHORTEST_SCALE), np.log(np.ptp(times)), _SCALES)
        decays = np.exp(-steps[:, None, None] / np.exp(log_scales)[:, None])
        earlier, products = np.zeros((2, _SCALES, len(waves)))
        for decay, before, now in zip(decays, cosines, cosines[1:], strict=False):
            earlier = decay * (earlier + before)
            products += earlier * now
        walking = (waves > 0) * (steps @ cosines.cumsum(axis=0)[:-1] ** 2)
        by_bin = (x.reshape(*x.shape[:-1], len(counts), -1) for x in (1 + 2 * products, walking))
        return cls(counts, log_scales, *(x.mean(axis=-1) for x in by_bin))

    def stationary_power(self, spectra: Spectra) -> np.ndarray:
        """Expected power without the walk, (..., bins). Bin 0 is dates x the mean's variance."""
        place = np.interp(np.log(spectra.scales), self.log_scales, np.arange(_SCALES))
        below = place.astype(int).clip(max=_SCALES - 2)
        above = spectra.shares * (place - below)
        weights = np.concatenate([spectra.shares - above, above], -1)
        rows = [below, below + 1]
        table = self.persisting[np.concatenate(rows, axis=-1)]
        return spectra.white[..., None] + np.einsum("...k,...kb->...b", weights, table)

    def power(self, spectra: Spectra) -> np.ndarray:
        return self.stationary_power(spectra) + spectra.drift[..., None] * self.walking

    def split(self, series: np.ndarray) -> list[np.ndarray]:
        """The cosines' amplitudes in (dates, any) series, bin by bin."""
        return np.split(dct(series, axis=0, norm="ortho"), self.counts.cumsum()[:-1])

    def found_power(self, series: np.ndarray) -> np.ndarray:
        """The sum of the squared amplitudes, (series, bins)."""
        return np.transpose([(part**2).sum(axis=0) for part in self.split(series)])
