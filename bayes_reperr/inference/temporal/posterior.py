"""The posterior of each band's temporal model.

The prior is a fixed set of spectra, spread evenly over a continuous prior. Each band either keeps
the spectrum of the band before it, or takes a new one. That is a hidden Markov chain, whose
posterior is summed and drawn exactly. NUTS would not do: the two parts can swap, and either can
vanish.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import ndtri, softmax

from bayes_reperr.inference.temporal.modes import BANDS, Modes
from bayes_reperr.inference.temporal.spectrum import SHORTEST_SCALE, Frequencies, Spectra

DRAWS = 400
_SPECTRA = 2**15
_DRIFTS = 2**10
_SAME_LAW = 0.7
"""The prior probability that a band keeps the spectrum of the one before."""
_ABSENT = 0.5
"""The prior probability that a persistent part is absent."""
_LOG_RATIO = (0.5, 3.0)
"""The normal prior of the log of a part's variance over the white noise's."""
_LOG_YEARLY_DRIFT = (np.log(0.01), 1.5)
_ROUNDS = 8
_GRADIENTS = 40


class Evidence(NamedTuple):
    """All that the likelihood needs of some errors."""

    power: np.ndarray
    """Summed over each band's modes, (bands, bins). The constant is left out."""
    modes: np.ndarray
    """The effective number of modes in each band."""
    counts: np.ndarray
    """The cosines in each bin, less any that a regression has taken out."""


class Posterior:
    """The posterior of the spectra at an archive's times. `times` and `year` are in steps."""

    def __init__(self, times: np.ndarray, year: float) -> None:
        self.frequencies = Frequencies.of(times)
        self.span = float(np.ptp(times))
        self._year, self._counts = year, self.frequencies.counts[1:]
        self._prior = _prior(self.span, year)
        self._power = self.frequencies.power(self._prior)[:, 1:]
        self._log_power = np.log(self._power)

    def evidence(self, tiles: Sequence[Modes], errors: np.ndarray, present: float) -> Evidence:
        """The periodogram by band of complete errors, of which the share `present` was observed.

        Tiles may share their leading modes, so together they count as one.
        """
        power = np.full((BANDS, len(self._counts)), 1e-150)
        modes = np.zeros(BANDS)
        for tile in tiles:
            periodogram = self.frequencies.found_power(tile.amplitudes(errors))
            np.add.at(power, tile.bands, periodogram[:, 1:])
            np.add.at(modes, tile.bands, present / len(tiles))
        return Evidence(power, modes, self._counts)

    def draws(self, evidence: Evidence, rng: np.random.Generator) -> Spectra:
        """Posterior draws of the spectra, (draws, bands)."""
        squares = evidence.power @ (1 / self._power).T
        log_determinants = self._log_power @ evidence.counts
        return self._prior.at(self._chosen(evidence, log_determinants, squares, rng))

    def central(
        self, evidence: Evidence, rng: np.random.Generator, of_drift: Evidence | None = None
    ) -> Spectra:
        """For each band, the draw of least expected divergence, and the median drift beside it.

        The short waves alone can single out a spectrum, whatever its drift, so the drift is
        inferred again. That may be from other errors, which still have their drift.
        """
        draws = self.draws(evidence, rng)
        power = self.frequencies.stationary_power(draws)[..., 1:]
        divergence = (np.log(power) + power.mean(axis=0) / power) @ self._counts
        best = divergence.argmin(axis=0), np.arange(BANDS)

        drifts = _drifts((np.arange(_DRIFTS) + 0.5) / _DRIFTS, self._year)
        power = power[best][:, None] + np.outer(drifts, self.frequencies.walking[1:])
        evidence = of_drift or evidence
        squares = (evidence.power[:, None] / power).sum(axis=-1)
        chosen = self._chosen(evidence, np.log(power) @ self._counts, squares, rng)
        return draws.at(best)._replace(drift=np.median(drifts[chosen], axis=0))

    def completed(
        self, tiles: Sequence[Modes], errors: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The errors with their gaps drawn, by turns with the spectra (Guinness 2019)."""
        gaps = np.isnan(errors)
        complete = np.nan_to_num(errors)
        spectra = Spectra(np.full((BANDS, 1), 0.5), np.full((BANDS, 1), 3.0), np.zeros(BANDS))
        for _ in range(_ROUNDS * gaps.any()):
            power = (
                self.frequencies.power(spectra) * (1 - spectra.drifting_share(self.span))[:, None]
            )
            for tile in (tile for tile in tiles if gaps[:, tile.sites].any()):
                by_cosine = np.repeat(power[tile.bands].T, self.frequencies.counts, axis=0)
                filled = _filled(complete[:, tile.sites], gaps[:, tile.sites], tile, by_cosine, rng)
                complete[:, tile.sites] = filled
            spectra = self.central(self.evidence(tiles, complete, 1 - gaps.mean()), rng)
        return complete

    def _chosen(
        self,
        evidence: Evidence,
        log_determinants: np.ndarray,
        squares: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Filter forward over the bands, and draw backward. `squares` is (bands, choices).

        A band's variance integrates out, so only the shape of its spectrum counts.
        """
        misfits = log_determinants + evidence.counts.sum() * np.log(squares)
        choices = len(squares.T)

        def onward(probabilities: np.ndarray) -> np.ndarray:
            return _SAME_LAW * probabilities + (1 - _SAME_LAW) / choices

        filtered = [np.full(choices, 1 / choices)]
        for log_likelihood in -evidence.modes[:, None] / 2 * misfits:
            filtered.append(softmax(np.log(onward(filtered[-1])) + log_likelihood))
        chosen = [rng.choice(choices, DRAWS, p=filtered[-1])]
        for marginal in filtered[-2:0:-1]:
            same = rng.random(DRAWS) < _SAME_LAW * marginal[chosen[-1]] / onward(
                marginal[chosen[-1]]
            )
            chosen.append(np.where(same, chosen[-1], rng.choice(choices, DRAWS, p=marginal)))
        return np.transpose(chosen[::-1])


def _prior(span: float, year: float) -> Spectra:
    """Time scales are log-uniform, up to half of the archive. Anything slower is drift."""
    levels, scales, drift = np.split(_uniforms(), [2, 4], axis=1)
    normal = ndtri(((levels - _ABSENT) / (1 - _ABSENT)).clip(0))
    ratios = np.exp(_LOG_RATIO[0] + _LOG_RATIO[1] * normal)
    return Spectra(
        ratios / (1 + ratios.sum(axis=1, keepdims=True)),
        SHORTEST_SCALE * (span / 2 / SHORTEST_SCALE) ** scales,
        _drifts(drift[:, 0], year),
    )


def _drifts(levels: np.ndarray, year: float) -> np.ndarray:
    """Quantiles of the prior."""
    return np.exp(_LOG_YEARLY_DRIFT[0] + _LOG_YEARLY_DRIFT[1] * ndtri(levels)) / year


@cache
def _uniforms() -> np.ndarray:
    return scipy.stats.qmc.Sobol(5, scramble=False).random(_SPECTRA) + 0.5 / _SPECTRA


def _filled(
    errors: np.ndarray, gaps: np.ndarray, tile: Modes, power: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the gaps given all the rest, by least squares on perturbed residuals.

    `power` is that of each cosine in each mode.
    """

    def whitened(values: np.ndarray) -> np.ndarray:
        return dct(values @ tile.inverse.T, axis=0, norm="ortho") / np.sqrt(power)

    def pull(white: np.ndarray) -> np.ndarray:
        return (idct(white / np.sqrt(power), axis=0, norm="ortho") @ tile.inverse)[gaps]

    def spread(values: np.ndarray) -> np.ndarray:
        table = np.zeros(gaps.shape)
        table[gaps] = values
        return table

    shape = (gaps.sum(),) * 2
    diagonal = ((1 / power).mean(axis=0) @ tile.inverse**2)[gaps.nonzero()[1]]
    change, _ = cg(
        LinearOperator(shape, lambda values: pull(whitened(spread(values))), dtype=float),
        pull(rng.standard_normal(gaps.shape) - whitened(errors)),
        rtol=1e-3,
        maxiter=_GRADIENTS,
        M=LinearOperator(shape, lambda values: values / diagonal, dtype=float),
    )
    return errors + spread(change)
