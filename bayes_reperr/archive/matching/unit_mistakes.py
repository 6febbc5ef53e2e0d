"""Does a scale or an offset against the forecast point to a wrong unit?

Arrays are (dates, sites), in what are taken to be the same units, with NaN in gaps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.units import convert, convertible, same
from bayes_reperr.errors import InputError, listing

_KINDRED = [
    ["degC", "K", "degF", "0.1 degC", "0.1 K", "0.1 degF", "0.01 degC"],
    ["m/s", "knot", "km/h", "mph"],
    ["Pa", "hPa", "kPa", "inHg"],
    ["mm", "inch", "m"],
    ["mm/day", "mm/h", "inch/day", "mm/s"],
]
"""Units that are mistaken for each other."""
_SHARES = {0.1: "tenths", 0.01: "hundredths", 0.001: "thousandths"}
_CLEARLY, _LIKELY = 4.0, 2.0
"""By how many times another unit must shrink the misfit."""
_REFUSED, _SUSPECT = 10, 4
"""Ratios of spreads, and biases in spreads, that no known unit explains."""
_FEWEST_AT_A_SITE = 10


class _Mistake(NamedTuple):
    """If the observations are in `units`, `factor` times them plus `offset` is what was meant."""

    units: str
    words: str
    factor: float
    offset: float


class _Moments(NamedTuple):
    """The moments of the observations and the forecast, along the first axis."""

    mean: np.ndarray
    sd: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, observed: np.ndarray, forecast: np.ndarray) -> "_Moments":
        both = np.array([observed, np.where(np.isnan(observed), np.nan, forecast)])
        mean = np.nanmean(both, axis=1)
        both -= mean[:, None]
        return cls(
            mean, np.sqrt(np.nanmean(both**2, axis=1)), np.nanmean(both[0] * both[1], axis=0)
        )

    def misfit(self, factor: float = 1, offset: float = 0) -> np.ndarray:
        """The root mean square of factor * observed + offset - forecast."""
        variance = (factor * self.sd[0]) ** 2 + self.sd[1] ** 2 - 2 * factor * self.covariance
        return np.sqrt((factor * self.mean[0] + offset - self.mean[1]) ** 2 + variance.clip(0))

    def gain(self, mistake: _Mistake) -> np.ndarray:
        """How many times smaller the misfit would be. Zero if the spreads would then disagree."""
        sd = mistake.factor * self.sd[0]
        alike = (sd < 2.5 * self.sd[1]) & (self.sd[1] < 2.5 * sd)
        return alike * self.misfit() / self.misfit(mistake.factor, mistake.offset).clip(1e-300)


def check_units(
    observed: np.ndarray, forecast: np.ndarray, units: str, names: np.ndarray | None, notes: Notes
) -> None:
    """Refuse what another unit clearly explains, and caution of the rest.

    `names` are those of the sites, or None for a fine field. A map may scale a field in any way, so
    one that states no units is never refused.
    """
    present = np.isfinite(observed)
    at_sites = names is not None
    mistakes = list(_mistakes(units))
    if names is not None:
        present[:, _odd_sites(observed, forecast, mistakes, names, notes)] = False
    whole = _Moments.of(observed[present], forecast[present])
    best = max(mistakes, key=lambda mistake: float(whole.gain(mistake)))
    subject = "The observations" if at_sites else "The truth's values"
    in_units = f" {units}" if units else ""
    unlike = (
        f"{subject} (mean {whole.mean[0]:.4g}, sd {whole.sd[0]:.3g}) are unlike the forecast (mean "
        f"{whole.mean[1]:.4g}, sd {whole.sd[1]:.3g}{in_units})."
    )
    bias = abs(np.median((observed - forecast)[present]))
    # One summit widens the spread of all the pressures, but not that at each site.
    spreads = [whole.sd, _spreads_in_time(observed, forecast, present)]

    def beyond(limit: float) -> bool:
        unequal = all(sd.max() >= limit * sd.min() for sd in spreads)
        return bool(unequal or bias > limit * whole.sd.max())

    gain = whole.gain(best)
    if gain > _LIKELY:
        remedy = (
            f'If so, give --obs-units "{best.units}".' if at_sites and units else _remedy(at_sites)
        )
        message = f"{unlike} They would agree if they were in {best.words}. {remedy}"
        # A windy site can double the model's speed, but no site adds 32 or multiplies by ten.
        # Showers can be four times as wild as the model's, so the spreads must then be close.
        close = 0.6 * whole.sd[1] < best.factor * whole.sd[0]
        sure = gain > _CLEARLY and (best.offset or (close and not 1 / 4 < best.factor < 4))
        if (sure and (at_sites or units)) or (at_sites and beyond(_REFUSED)):
            raise InputError(message)
        notes.caution(message)
    elif at_sites and beyond(_REFUSED):
        raise InputError(
            f"{unlike} {_remedy(at_sites)} Or blank any unusual code for a missing value."
        )
    elif beyond(_SUSPECT):
        notes.caution(f"{unlike} {_remedy(at_sites)}")


def _spreads_in_time(observed: np.ndarray, forecast: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The standard deviations of the observations and the forecast, about each site's mean."""
    both = (np.where(present, values, np.nan) for values in (observed, forecast))
    return np.array([np.nanstd(values - mean_of_present(values)) for values in both])


def _remedy(at_sites: bool) -> str:
    return (
        "Check the units of both, and give those of the observations with --obs-units."
        if at_sites
        else "Check the 'units' attribute of both."
    )


def _odd_sites(
    observed: np.ndarray,
    forecast: np.ndarray,
    mistakes: list[_Mistake],
    names: np.ndarray,
    notes: Notes,
) -> np.ndarray:
    """Caution of the few sites that are in other units than the rest, and give their positions."""
    long = np.flatnonzero(np.isfinite(observed).sum(axis=0) >= _FEWEST_AT_A_SITE)
    if not len(long):
        return long
    moments = _Moments.of(observed[:, long], forecast[:, long])
    gains = np.array([moments.gain(mistake) for mistake in mistakes])
    odd = (gains.max(axis=0) > _CLEARLY) & (
        moments.misfit() > _CLEARLY * np.median(moments.misfit())
    )
    suspects = [
        f"{names[long[i]]} in {mistakes[gains[:, i].argmax()].words}" for i in np.flatnonzero(odd)
    ]
    if suspects:
        notes.caution(
            f"Some sites would agree with the forecast in other units: {listing(suspects)}. State "
            "each row's own in a column 'units'."
        )
    return np.asarray(long[odd])


def _mistakes(units: str) -> Iterator[_Mistake]:
    targets = [units] if units else ["degC", "K", "degF"]
    for target in targets:
        for other in (u for kin in _KINDRED for u in kin if convertible(u, target)):
            offset, at_one = convert(np.arange(2.0), other, target, "")
            # Rain and wind are both speeds, but are not mistaken for each other.
            if not same(other, target) and 1e-5 < at_one - offset < 1e5:
                share, _, base = other.rpartition(" ")
                words = f"{_SHARES[float(share)]} of {base}" if share else other
                if not units:
                    words += f", and the forecast in {target}"
                yield _Mistake(other, words, at_one - offset, offset)
    for factor in (*_SHARES, 10, 100, 1000):
        words = f"{_SHARES.get(factor, f'multiples of {factor}')} of {units or 'its unit'}"
        yield _Mistake(f"{factor:g} {units}", words, factor, 0.0)
