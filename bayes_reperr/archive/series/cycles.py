"""Daily and seasonal cycles in the mean, as two harmonics each."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.series.streams import Series, Stream, first_row, summed
from bayes_reperr.errors import InputError, listing

CYCLES = ("daily", "seasonal")
_WAVES = {"cos1": (np.cos, 1), "sin1": (np.sin, 1), "cos2": (np.cos, 2), "sin2": (np.sin, 2)}
_RIDGE = 1e-8
_PRIOR_DATES = 2.0
_NO_DATES = "Cycles need real dates, but the time axis holds step numbers."


@dataclass(frozen=True, eq=False)
class Cycles:
    """Least squares on the harmonics, over the dates of one archive. With no names, it is inert."""

    names: Sequence[str]
    centre: np.ndarray
    """The mean of each harmonic over the archive, (terms,)."""
    inverse: np.ndarray
    """The inverse of their centred sums of products, (terms, terms)."""

    @classmethod
    def over(cls, names: Sequence[str], dates: Dates) -> "Cycles":
        waves = _harmonics(names, dates)
        centred = waves - waves.mean(axis=0)
        products = centred.T @ centred + _RIDGE * len(dates) * np.eye(waves.shape[1])
        return cls(tuple(names), waves.mean(axis=0), np.linalg.inv(products))

    def __len__(self) -> int:
        return len(self.centre)

    @property
    def labels(self) -> list[str]:
        return [f"{name}_{wave}" for name, wave in product(self.names, _WAVES)]

    def terms(self, dates: Dates) -> np.ndarray:
        """The centred harmonics, (dates, terms)."""
        return _harmonics(self.names, dates) - self.centre

    def amplitudes(self, values: Series, dates: Dates) -> np.ndarray:
        """The cycles in the archive's series, (terms, series).

        A series with gaps is fitted on its own dates, and shrinks toward the cycle that all share.
        """
        terms = self.terms(dates)
        if not self.names:
            return np.zeros((0, len(first_row(values))))
        if isinstance(values, Stream):  # Which has no gaps.
            origin = first_row(values)
            return self.inverse @ summed(
                lambda rows, design: design.T @ (rows - origin), values, terms
            )
        present = np.isfinite(values)
        products = terms.T @ np.nan_to_num(values - mean_of_present(values))
        amplitudes = self.inverse @ products
        if present.all():
            return amplitudes
        grams = np.stack(
            [(centred := terms[p] - mean_of_present(terms[p])).T @ centred for p in present.T]
        )
        prior = _PRIOR_DATES * np.eye(len(self.centre))
        shared = np.linalg.solve(grams.sum(axis=0) + prior, products.sum(axis=1))
        shrunk = np.linalg.solve(grams + prior, (products.T + prior[0, 0] * shared)[..., None])
        return np.where(present.all(axis=0), amplitudes, shrunk[..., 0].T)

    def reach(self, dates: Dates) -> np.ndarray:
        """Whether the fitted cycles are at least as certain on each date as one observation."""
        terms = self.terms(dates)
        return np.asarray(((terms @ self.inverse) * terms).sum(axis=1) <= 1)

    def check_reach(self, dates: Dates) -> None:
        unseen = ~self.reach(dates)
        if unseen.any():
            raise InputError(
                f"The fit's cycles were not seen at times like {listing(dates.labels[unseen], 3)}. "
                "Keep to the seasons and hours of the archive, or fit without --cycles."
            )


def check_cycles(names: Sequence[str], dates: Dates) -> None:
    """Refuse cycles that these dates cannot show."""
    if names and dates.calendar == "steps":
        raise InputError(_NO_DATES)
    if unknown := set(names) - set(CYCLES):
        raise InputError(f"There is no cycle '{listing(unknown)}'. Choose from: {listing(CYCLES)}.")
    unresolved = set(names) - set(resolved_cycles(dates))
    if "daily" in unresolved:
        raise InputError("A daily cycle needs several times of day over two days. Leave it out.")
    if "seasonal" in unresolved:
        raise InputError("A seasonal cycle needs dates that span a year or more. Leave it out.")


def resolved_cycles(dates: Dates) -> list[str]:
    """The cycles that the dates span. Any other could not be told from a trend."""
    span = np.ptp(dates.days)
    hours = np.unique(np.round(24 * dates.days, 1) % 24)
    resolved = {"daily": len(hours) > 1 and span >= 2, "seasonal": span >= 0.95 * dates.year_length}
    return [name for name in CYCLES if resolved[name] and dates.calendar != "steps"]


def _harmonics(names: Sequence[str], dates: Dates) -> np.ndarray:
    """The harmonics, (dates, terms), whose phase is zero at the start of 1970."""
    if names and dates.calendar == "steps":
        raise InputError(_NO_DATES)
    columns = [x for name in names for x in waves(name, dates.days, dates.year_length).values()]
    return np.reshape(columns, (len(columns), len(dates))).T


def waves(name: str, days: np.ndarray, year_length: float) -> dict[str, np.ndarray]:
    """The harmonics of one cycle, by their labels."""
    phase = days / (year_length if name == "seasonal" else 1.0) % 1
    return {f"{name}_{label}": wave(2 * np.pi * n * phase) for label, (wave, n) in _WAVES.items()}
