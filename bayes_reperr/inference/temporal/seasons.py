"""Daily and seasonal cycles in the errors' mean, in their slopes, and in their size."""

from typing import NamedTuple

import numpy as np

from bayes_reperr.inference.temporal.archived import Archived
from bayes_reperr.inference.temporal.modes import Modes
from bayes_reperr.inference.temporal.shrinkage import by_rank, shrunk
from bayes_reperr.inference.temporal.spectrum import Frequencies

_PATTERNS = 30
_PATTERNS_WITH_CYCLES = 12
_WAVES = 4
"""Of each cycle: a cosine and a sine, for each of two harmonics."""


class Regressors(NamedTuple):
    """How the forecast's anomalies and the harmonics of a date become regressors."""

    patterns: np.ndarray
    """To the forecast's leading modes, each of unit variance: (M, patterns)."""
    explained: np.ndarray
    """What a constant and those modes explain of each seasonal regressor.

    The model at one time has taken that part already.
    """

    @classmethod
    def over(cls, archive: Archived, harmonics: np.ndarray) -> "Regressors":
        anomalies = archive.anomalies
        _, sizes, axes = archive.forecast_modes
        patterns = ((axes * archive.weights).T / sizes)[:, :_PATTERNS] * np.sqrt(len(anomalies))
        return cls(patterns, np.linalg.lstsq(*_plain(anomalies @ patterns, harmonics))[0])

    def seasonal(self, anomalies: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
        """The harmonics, and each cycle's first pair times the leading modes."""
        fixed, varying = _plain(anomalies @ self.patterns, harmonics)
        return varying - fixed @ self.explained

    def groups(self, harmonics: int) -> np.ndarray:
        """Each pair of harmonics has a prior, and so have a cycle's slopes of like rank."""
        ranks = by_rank(len(self.explained) - 1)
        of_slopes = -1 - ranks - _PATTERNS * (np.arange(harmonics // 2)[:, None] // 2)
        return np.r_[np.arange(harmonics) // 2, of_slopes.ravel()]


class SeasonalMean(NamedTuple):
    """The posterior of the seasonal mean's coefficients, in one tile."""

    coefficients: np.ndarray
    """(regressors, sites)."""
    covariances: np.ndarray
    """Of the coefficients of a mode in each band."""

    @classmethod
    def of(
        cls,
        regressors: np.ndarray,
        groups: np.ndarray,
        errors: np.ndarray,
        tile: Modes,
        frequencies: Frequencies,
        power: np.ndarray,
    ) -> "SeasonalMean":
        """Least squares, with the uncertainty that errors of this `power`, (modes, bins), give it.

        Weighting the dates would estimate other slopes than those given one time's forecast.
        """
        by_bin = np.array([part.T @ part for part in frequencies.split(regressors)])
        gram = by_bin.sum(axis=0)
        information = regressors.T @ tile.amplitudes(errors)
        coefficients = np.zeros_like(information)
        covariances = []
        for band in np.unique(tile.bands):
            in_band = tile.bands == band
            noise = np.tensordot(power[in_band][0], by_bin, 1) + 1e-9 * len(errors) * np.eye(
                len(gram)
            )
            weights = np.linalg.solve(noise, gram).T
            coefficients[:, in_band], covariance = shrunk(
                weights @ gram, weights @ information[:, in_band], groups
            )
            covariances.append(covariance)
        return cls(coefficients @ tile.root.T, np.array(covariances))


class SeasonalSize(NamedTuple):
    """The log of each site's variance is linear in the harmonics, within the range seen."""

    coefficients: np.ndarray
    """(harmonics, sites)."""
    bounds: np.ndarray
    offset: np.ndarray
    """Makes the variance average one over the archive."""

    @classmethod
    def of(cls, harmonics: np.ndarray, errors: np.ndarray) -> "SeasonalSize":
        """A gamma regression, as a cycle that all sites share and each site's departure from it."""
        squares = errors**2 + 1e-150
        logs = np.zeros_like(errors)
        for _ in range(4):
            ratios = squares / np.exp(logs)
            working = logs + ratios / ratios.mean(axis=0) - 1
            shared = working.mean(axis=1, keepdims=True)
            coefficients = _cycles_in(shared, harmonics) + _cycles_in(working - shared, harmonics)
            logs = harmonics @ coefficients
        bounds = np.array([logs.min(axis=0), logs.max(axis=0)])
        return cls(coefficients, bounds, np.log(np.exp(logs).mean(axis=0)))

    def __call__(self, harmonics: np.ndarray) -> np.ndarray:
        """What each deviation is multiplied by, (dates, sites)."""
        return np.exp(((harmonics @ self.coefficients).clip(*self.bounds) - self.offset) / 2)


def _plain(modes: np.ndarray, harmonics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    leading = modes[:, :_PATTERNS_WITH_CYCLES]
    first = np.arange(harmonics.shape[1]) % _WAVES < 2
    slopes = harmonics[:, first, None] * leading[:, None]
    return np.c_[np.ones(len(modes)), leading], np.c_[harmonics, slopes.reshape(len(modes), -1)]


def _cycles_in(series: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    """The noise is that of a first-order autoregression, at each harmonic's own frequency."""
    rest = series - harmonics @ np.linalg.lstsq(harmonics, series)[0]
    variance = (rest**2).mean() + 1e-12
    r = np.clip((rest[1:] * rest[:-1]).mean() / variance, 0, 0.99)
    turn = (harmonics[1:] * harmonics[:-1]).sum(axis=0) / ((harmonics**2).sum(axis=0) + 1e-12)
    scale = np.sqrt((1 + r**2 - 2 * r * turn) / (1 - r**2) / variance)
    weighted = harmonics * scale
    pairs = np.arange(len(scale)) // 2
    return shrunk(weighted.T @ weighted, (weighted * scale).T @ series, pairs)[0]
