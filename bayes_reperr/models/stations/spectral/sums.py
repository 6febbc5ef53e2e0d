"""Reduce a fine field to the few numbers that the `spectral` model needs of each date."""

from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from operator import add

import numpy as np

from bayes_reperr.archive.series.streams import Series, Stream, first_row, summed
from bayes_reperr.archive.space.modes import FourierModes
from bayes_reperr.inference.evaluation.folds import blocks

_MOST_SHELLS = 1500


@dataclass(frozen=True, eq=False)
class ModeSums:
    """Sums of the truth's departures from one date, so that a large mean costs no accuracy."""

    origin: np.ndarray
    total: np.ndarray
    """The sum over dates, (cells,)."""
    squares: np.ndarray
    """The sums of the squared amplitudes, (dates, shells)."""
    leading: np.ndarray
    """The amplitudes of the longest waves, (dates, some modes)."""

    def __add__(self, later: "ModeSums") -> "ModeSums":
        squares = np.r_[self.squares, later.squares]
        leading = np.r_[self.leading, later.leading]
        return ModeSums(self.origin, self.total + later.total, squares, leading)


class ModeSummer:
    """It remembers the first stream by blocks, so that a fold need only read its gaps again."""

    def __init__(self, fine: FourierModes, coarse: FourierModes) -> None:
        self.fine = fine
        self.coarse = coarse
        self._shell_of = shells_of(fine, coarse)
        resolved = coarse.among(fine)
        longest = np.argsort(fine.wavenumbers, kind="stable")[: 4 * len(resolved)]
        leading = np.r_[resolved, np.setdiff1d(longest, resolved)]
        self._long = fine.holding(leading)
        self._leading = np.searchsorted(self._long.among(fine), leading)
        self._shells = self._shell_of[self._long.among(fine)], self._shell_of[fine.carriers]
        self._first: tuple[Stream, list[ModeSums]] | None = None

    def __call__(self, series: Series) -> ModeSums:
        """The sums of a series. Among the leading modes, the resolved ones come first."""
        if isinstance(series, Stream) and self._first and series.read is self._first[0].read:
            positions = self._first[0].positions
            kept = np.isin(positions, series.positions)
            if np.array_equal(positions[kept], series.positions):
                return _restricted(*self._first, kept)
        sums = partial(self._sums, origin=first_row(series))
        if self._first or not isinstance(series, Stream):
            return summed(sums, series)
        self._first = series, [summed(sums, series[block]) for block in blocks(len(series))]
        return reduce(add, self._first[1])

    def by_shell(self, values: np.ndarray) -> np.ndarray:
        """Sums over the modes of each shell."""
        return np.bincount(self._shell_of, values)

    def _sums(self, rows: np.ndarray, origin: np.ndarray) -> ModeSums:
        rows = rows - origin
        amplitudes, energy = self.fine.split(rows, self._long)
        long, short = self._shells
        count = max(map(np.max, self._shells)) + 1
        squares = [
            np.bincount(long, amplitude**2, count) + np.bincount(short, rest, count)
            for amplitude, rest in zip(amplitudes, energy, strict=True)
        ]
        return ModeSums(origin, rows.sum(axis=0), np.array(squares), amplitudes[:, self._leading])


def _restricted(whole: Stream, parts: list[ModeSums], kept: np.ndarray) -> ModeSums:
    """The sums over some dates, from those of each block."""
    touched = [(b, p) for b, p in zip(blocks(len(whole)), parts, strict=True) if kept[b].any()]
    dates = np.concatenate([b for b, _ in touched])
    sums = reduce(add, (p for _, p in touched))
    origin = sums.origin
    total = sums.total
    kept = kept[dates]
    if not kept.all():
        total = total - summed(lambda rows: (rows - origin).sum(axis=0), whole[dates[~kept]])
    return ModeSums(origin, total, sums.squares[kept], sums.leading[kept])


@lru_cache(maxsize=2)
def shells_of(fine: FourierModes, coarse: FourierModes) -> np.ndarray:
    """Group the fine modes by wavenumber: exactly, or to 0.5% where there are too many."""
    log_k = np.log(fine.wavenumbers.clip(1e-3 * fine.wavenumbers[1]))
    key = np.rint(log_k / 1e-9)
    if len(np.unique(key)) > _MOST_SHELLS:
        key = np.rint(log_k / 0.005)
    unresolved = np.ones(len(key))
    unresolved[coarse.among(fine)] = 0
    return np.unique(2 * key + unresolved, return_inverse=True)[1]
