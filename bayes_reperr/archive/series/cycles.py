"""The terms of a mean in time: daily and seasonal cycles of two harmonics each, and a drift."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.series.gappy_terms import GappyTerms
from bayes_reperr.archive.series.streams import Series, first_row, summed
from bayes_reperr.errors import InputError, listing

CYCLES = ("daily", "seasonal")
DRIFT = "drift"
_WAVES = {"cos1": (np.cos, 1), "sin1": (np.sin, 1), "cos2": (np.cos, 2), "sin2": (np.sin, 2)}
PRIOR_DATES = 0.5
"""The weight of a coefficient's normal prior about zero, which bounds an unseen season."""
DRIFT_SIZES = (1, 2, 4, 8)
_DEGREE = 4
DATES_A_TERM = 35
"""The fewest for each term of a drift, after the first."""
_SHORTEST_DRIFT = 1.1
"""In years, the shortest wave of a drift that can be told from a seasonal cycle."""
_NO_DATES = "Cycles need real dates, but the time axis holds step numbers."


class Drift(NamedTuple):
    """Polynomials, and then ever shorter cosines, over an archive. Outside it they are flat."""

    size: int = 0
    """The number of terms."""
    start: float = 0.0
    end: float = 1.0
    year_length: float = 0.0
    """Of the calendar that `start` and `end` count days in. It is zero for step numbers."""

    @classmethod
    def over(cls, dates: Dates, size: int) -> "Drift":
        year_length = dates.year_length * (dates.calendar != "steps")
        return cls(size, float(dates.days[0]), float(dates.days[-1]), year_length)

    @property
    def labels(self) -> list[str]:
        return [f"{DRIFT}_{term + 1}" for term in range(self.size)]

    def terms(self, days: np.ndarray, year_length: float) -> np.ndarray:
        """Each has a mean square of about a half, as a harmonic has: (days, size)."""
        if not self.size:
            return np.zeros((len(days), 0))
        days = days * (self.year_length / year_length or 1)
        progress = ((days - self.start) / (self.end - self.start)).clip(0, 1)
        polynomials = legvander(2 * progress - 1, _DEGREE) * np.sqrt(np.arange(_DEGREE + 1) + 0.5)
        cosines = np.cos(np.pi * np.outer(progress, np.arange(_DEGREE + 1, self.size + 1)))
        return np.column_stack([polynomials[:, 1:], cosines])[:, : self.size]


@dataclass(frozen=True, eq=False)
class Cycles:
    """Least squares on harmonics and a drift, over one archive. With no terms, it is inert."""

    names: Sequence[str]
    centre: np.ndarray
    """The mean of each term over the archive, (terms,)."""
    inverse: np.ndarray
    """The inverse of their centred sums of products, with the prior's added: (terms, terms)."""
    drift: Drift = field(default_factory=Drift)
    inflation: float = 0.0
    """By how much the errors' persistence multiplies a term's variance, or zero if not known."""
    usual_variance: float = 0.0
    """The mean over the archive of `inflation` times `leverage`."""
    gappy: GappyTerms | None = None
    """Of the innovations, if they have gaps."""

    @classmethod
    def over(cls, names: Sequence[str], dates: Dates, drift_terms: int = 0) -> "Cycles":
        drift = Drift.over(dates, drift_terms)
        terms = np.column_stack(
            [_harmonics(names, dates), drift.terms(dates.days, dates.year_length)]
        )
        centred = terms - terms.mean(axis=0)
        products = centred.T @ centred + PRIOR_DATES * np.eye(terms.shape[1])
        return cls(tuple(names), terms.mean(axis=0), np.linalg.inv(products), drift)

    def __len__(self) -> int:
        return len(self.centre)

    @property
    def labels(self) -> list[str]:
        harmonics = [f"{name}_{wave}" for name, wave in product(self.names, _WAVES)]
        return [*harmonics, *self.drift.labels]

    @property
    def is_drift(self) -> np.ndarray:
        """Whether each term is of the drift."""
        return np.arange(len(self)) >= len(self) - self.drift.size

    def can_place(self, dates: Dates) -> bool:
        is_dated = bool(self.names or self.drift.year_length)
        return not dates.timeless and is_dated == (dates.calendar != "steps")

    def terms(self, dates: Dates) -> np.ndarray:
        """The centred terms, (dates, terms). Dates that cannot be placed get the average, zero."""
        if not self.can_place(dates):
            return np.zeros((len(dates), len(self)))
        drift = self.drift.terms(dates.days, dates.year_length)
        return np.column_stack([_harmonics(self.names, dates), drift]) - self.centre

    def leverage(self, dates: Dates) -> np.ndarray:
        """The variance of the fitted terms on each date, over that of one independent value."""
        terms = self.terms(dates)
        return np.asarray(((terms @ self.inverse) * terms).sum(axis=1))

    def widening(self, dates: Dates, variances: np.ndarray) -> np.ndarray:
        """Each site's deviation about the fitted terms, over that on a usual date: (dates, sites).

        The `variances` are those on a usual date.
        """
        added = np.outer(self.inflation * self.leverage(dates), np.ones(len(variances)))
        if self.gappy:
            added = np.maximum(added, self.gappy.variances(self.terms(dates)) / variances)
        return np.sqrt((1 + added) / (1 + self.usual_variance))

    def amplitudes(self, values: Series, dates: Dates) -> np.ndarray:
        """The terms' coefficients in series that have no gaps, (terms, series)."""
        if not len(self):
            return np.zeros((0, len(first_row(values))))
        origin = first_row(values)
        products = summed(lambda rows, terms: terms.T @ (rows - origin), values, self.terms(dates))
        return np.asarray(self.inverse @ products)

    def with_gaps(self, values: np.ndarray, dates: Dates, layers: Iterable[np.ndarray]) -> "Cycles":
        """With the coefficients of series that may have gaps. Only a layer's sites share any."""
        sites = values.shape[1]
        size = len(self)
        whole = GappyTerms(
            np.zeros((sites, size)), np.zeros((sites, size)), np.zeros((sites, size, size))
        )
        groups = np.minimum(np.arange(size), size - self.drift.size) // 2  # A harmonic is a pair.
        terms = self.terms(dates)
        for members in layers:
            part = GappyTerms.of(
                values[:, members], terms, groups, PRIOR_DATES, self.inflation or 1
            )
            for array, of_layer in zip(whole, part, strict=True):
                array[members] = of_layer
        is_complete = np.isfinite(values).all(axis=0)
        whole.coefficients[is_complete] = self.amplitudes(values[:, is_complete], dates).T
        whole.covariance[is_complete] = 0
        return replace(self, gappy=whole)

    def check_reach(self, dates: Dates) -> None:
        """Refuse the dates on which the cycles are less certain than one observation."""
        if self.names and not self.can_place(dates):
            raise InputError(_NO_DATES)
        unseen = self.leverage(dates) > 1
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


def candidates(dates: Dates, required: Sequence[str] = ()) -> Cycles:
    """All the terms that these dates can show, and any cycles that are `required`."""
    names = [name for name in CYCLES if name in (*required, *resolved_cycles(dates))]
    most = len(dates) / DATES_A_TERM
    if "seasonal" in names:
        most = min(most, max(2, 2 * np.ptp(dates.days) / dates.year_length / _SHORTEST_DRIFT))
    return Cycles.over(names, dates, max(size for size in DRIFT_SIZES if size <= max(most, 1)))


def _harmonics(names: Sequence[str], dates: Dates) -> np.ndarray:
    """The harmonics, (dates, terms), whose phase is zero at the start of 1970."""
    columns = [x for name in names for x in waves(name, dates.days, dates.year_length).values()]
    return np.reshape(columns, (len(columns), len(dates))).T


def waves(name: str, days: np.ndarray, year_length: float) -> dict[str, np.ndarray]:
    """The harmonics of one cycle, by their labels."""
    phase = days / (year_length if name == "seasonal" else 1.0) % 1
    return {f"{name}_{label}": wave(2 * np.pi * n * phase) for label, (wave, n) in _WAVES.items()}
