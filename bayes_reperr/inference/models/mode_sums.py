"""Reduce a fine field to the few numbers that the `spectral` model needs of each date."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayes_reperr.archive.modes import Modes
from bayes_reperr.archive.streams import Series, Stream, first_row, summed

_MOST_SHELLS = 1500


@dataclass(frozen=True, eq=False)
class ModeSums:
    """Of the truth's departures from one of its dates, so that a large mean costs no accuracy."""

    origin: np.ndarray
    total: np.ndarray
    """The sum over dates, (cells,)."""
    squares: np.ndarray
    """Of the amplitudes, (dates, shells)."""
    leading: np.ndarray
    """The amplitudes of the longest waves, (dates, some modes)."""

    def __add__(self, later: "ModeSums") -> "ModeSums":
        squares, leading = np.r_[self.squares, later.squares], np.r_[self.leading, later.leading]
        return ModeSums(self.origin, self.total + later.total, squares, leading)


class ModeSummer:
    """It remembers the first stream, so that a fold need only read the dates that it leaves out."""

    def __init__(self, fine: Modes, coarse: Modes) -> None:
        self.fine, self.coarse, self._shell_of = fine, coarse, shells_of(fine, coarse)
        resolved = coarse.among(fine)
        longest = np.argsort(fine.wavenumbers, kind="stable")[: 4 * len(resolved)]
        self._leading = np.r_[resolved, np.setdiff1d(longest, resolved)]
        self._first: tuple[Stream, ModeSums] | None = None

    def __call__(self, series: Series) -> ModeSums:
        """Among the leading modes, the resolved ones come first."""
        if isinstance(series, Stream) and self._first and series.read is self._first[0].read:
            whole, sums = self._first
            kept, origin = np.isin(whole.positions, series.positions), sums.origin
            if not kept.all() and np.array_equal(whole.positions[kept], series.positions):
                total = sums.total - summed(lambda rows: (rows - origin).sum(axis=0), whole[~kept])
                return ModeSums(origin, total, sums.squares[kept], sums.leading[kept])
        origin = first_row(series)
        sums = summed(lambda rows: self._sums(rows, origin), series)
        if isinstance(series, Stream) and not self._first:
            self._first = series, sums
        return sums

    def by_shell(self, values: np.ndarray) -> np.ndarray:
        """Sums over the modes of each shell."""
        return np.bincount(self._shell_of, values)

    def _sums(self, rows: np.ndarray, origin: np.ndarray) -> ModeSums:
        amplitudes = self.fine.analyse(rows := rows - origin)
        squares = np.array([self.by_shell(one**2) for one in amplitudes])
        return ModeSums(origin, rows.sum(axis=0), squares, amplitudes[:, self._leading])


@lru_cache(maxsize=2)
def shells_of(fine: Modes, coarse: Modes) -> np.ndarray:
    """Group the fine modes by wavenumber: exactly, or to 0.5% where there are too many."""
    log_k = np.log(fine.wavenumbers.clip(1e-3 * fine.wavenumbers[1]))
    key = np.rint(log_k / 1e-9)
    if len(np.unique(key)) > _MOST_SHELLS:
        key = np.rint(log_k / 0.005)
    unresolved = np.ones(len(key))
    unresolved[coarse.among(fine)] = 0
    return np.unique(2 * key + unresolved, return_inverse=True)[1]
