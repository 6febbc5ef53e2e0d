"""Find which terms in time an archive's bias needs, and the spectrum of the errors about them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.series.cycles import DRIFT_SIZES, PRIOR_DATES, Cycles, candidates
from bayes_reperr.archive.series.error_spectrum import ErrorSpectrum
from bayes_reperr.inference.regression.first_look import FirstLook, Pairing
from bayes_reperr.inference.temporal.clock import Clock
from bayes_reperr.inference.temporal.modes import BANDS, bands_of
from bayes_reperr.inference.temporal.posterior import Evidence, Posterior

_FALSE_ALARMS = 0.002
_WORTHWHILE = 1.5
"""The least sum of squares that terms must explain, over what they would take from the errors."""


class Structure(NamedTuple):
    cycles: Cycles
    spectrum: ErrorSpectrum


class _Noise(NamedTuple):
    spectrum: ErrorSpectrum
    independent_sites: float
    """How many the network is worth, in its slowest errors."""


def structure_of(pairing: Pairing, dates: Dates, required: Sequence[str] | None) -> Structure:
    """The terms that the errors show, and the cycles that are `required`. None allows no term."""
    possible = candidates(dates, required) if required is not None else Cycles.over((), dates)
    terms = possible.terms(dates)
    look = FirstLook(pairing, terms)
    clock = Clock.of(dates)
    posterior = Posterior(clock.times(dates), clock.year)
    every = np.ones(len(possible), bool)
    noise = _noise(pairing, look, every, posterior)
    variances = look.squares(every) / (look.present.sum(axis=0) - 1 - len(possible)).clip(1)
    weights = (look.present.sum(axis=0) - 1 - len(possible)).clip(0) + 1e-9

    def are_needed(added: np.ndarray, given: np.ndarray) -> bool:
        """A chi-square test of what the `added` terms explain, pooled over the sites."""
        explained = (look.squares(given) - look.squares(given | added)) / variances
        taken = [_taken(terms[:, used], noise.spectrum) for used in (given, given | added)]
        freedom = added.sum() * noise.independent_sites
        ratio = max(_WORTHWHILE, chdtri(freedom, _FALSE_ALARMS) / freedom)
        return bool(np.average(explained, weights=weights) > ratio * (taken[1] - taken[0]))

    labels = np.array(possible.labels, str)
    drift_rank = possible.is_drift.cumsum()
    is_line = drift_rank == 1
    of_cycle = {name: np.char.startswith(labels, name) for name in possible.names}
    names = [
        name
        for name, added in of_cycle.items()
        if name in (required or ()) or are_needed(added, is_line | (~possible.is_drift & ~added))
    ]
    used = np.any([~every, *(of_cycle[name] for name in names)], axis=0)
    size = 0
    for fewer, more in pairwise((0, *DRIFT_SIZES)):
        added = (fewer < drift_rank) & (drift_rank <= more)
        if added.any() and are_needed(added, used | (possible.is_drift & (drift_rank <= fewer))):
            size = more
    used |= possible.is_drift & (drift_rank <= size)

    spectrum = (noise if used.all() else _noise(pairing, look, used, posterior)).spectrum
    cycles = Cycles.over(names, dates, size)
    lost = _taken(terms[:, used], spectrum)
    inflation = lost / cycles.leverage(dates).sum() if len(cycles) else 1.0
    cycles = replace(cycles, inflation=inflation, usual_variance=lost / len(dates))
    return Structure(cycles, spectrum._replace(lost=lost))


def _taken(terms: np.ndarray, spectrum: ErrorSpectrum) -> float:
    """The sum of squares that these centred terms take from errors of this spectrum."""
    weighted = spectrum.coloured(terms)
    gram = terms.T @ terms + PRIOR_DATES * np.eye(terms.shape[1])
    return float(np.linalg.solve(gram, weighted.T @ weighted).trace())


def _noise(pairing: Pairing, look: FirstLook, used: np.ndarray, posterior: Posterior) -> _Noise:
    """Infer a spectrum for each band of the errors' modes, and add them up.

    The cosines that the regression has absorbed do not count. A gap counts as a zero, which whitens
    the spectrum by the share of the observations that have no successor. That is undone.
    """
    frequencies = posterior.frequencies
    present = look.present
    errors = np.nan_to_num(pairing.innovations - look.expected(used))
    errors /= np.sqrt((errors**2).sum(axis=0) / present.sum(axis=0).clip(1)).clip(1e-150)
    series, sizes, _ = np.linalg.svd(errors, full_matrices=False)
    bands = bands_of(len(sizes))
    periodogram = np.full((BANDS, len(frequencies.counts) - 1), 1e-150)
    np.add.at(periodogram, bands, frequencies.found_power(series)[:, 1:])
    absorbed = frequencies.found_power(look.absorbed(used)).sum(axis=0)
    counts = (frequencies.counts - absorbed).clip(0)[1:]
    evidence = Evidence(periodogram, np.bincount(bands, minlength=BANDS).astype(float), counts)
    draws = posterior.draws(evidence, np.random.default_rng(0))
    by_mode = np.exp(np.log(frequencies.stationary_power(draws)).mean(axis=0))[bands]

    by_mode /= (by_mode @ frequencies.counts)[:, None]
    variances = sizes**2 / (by_mode[:, 1:] @ counts)
    power = np.repeat(variances @ by_mode, frequencies.counts)
    power /= power.mean()
    followed = (present[1:] & present[:-1]).sum() / max(present[:-1].sum(), 1)
    power = np.maximum(1 + (power - 1) / max(followed, 0.5), power / 2)
    kurtosis = max((errors**4).sum() * present.sum() / (errors**2).sum() ** 2, 3.0)
    spectrum = ErrorSpectrum(power / power.mean(), kurtosis=kurtosis)
    slowest = variances * by_mode[:, 0]
    return _Noise(spectrum, slowest.sum() ** 2 / (slowest**2).sum())
