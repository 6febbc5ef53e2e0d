"""Series, (dates, cells), that stay in their files and are read a few dates at a time.

Each function takes an array too, and then works at once. Chunks and the order of their sum do not
depend on the cores or the cluster, so neither do the results.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, TypeAlias

import numpy as np

from bayes_reperr.cluster import spread

_CHUNK_VALUES = 2**21
_FEWEST_JOBS = 8
_MOST_JOBS = 64


@dataclass(frozen=True, eq=False)
class Stream:
    read: Callable[[np.ndarray], np.ndarray]
    """Gives the rows at some positions in the source."""
    positions: np.ndarray
    width: int
    """The source's values on one date, which size the chunks."""

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, dates: np.ndarray | slice | list[int]) -> "Stream":
        return replace(self, positions=self.positions[dates])


Series: TypeAlias = np.ndarray | Stream


def mapped(function: Callable[..., np.ndarray], series: Series, *beside: np.ndarray) -> Series:
    """A function that treats each date by itself. It also gets the same rows of `beside`."""
    if not isinstance(series, Stream):
        return function(series, *beside)
    return Stream(partial(_on_rows, function, series, beside), np.arange(len(series)), series.width)


def combined(
    function: Callable[..., np.ndarray], first: Series, others: Iterable[Series]
) -> Series:
    """A function of a series' rows and of an iterator over the same rows of some others."""
    if not isinstance(first, Stream):
        return function(first, others)
    rest = list(others)

    def read(rows: np.ndarray) -> np.ndarray:
        return function(rows_of(first, rows), (rows_of(series, rows) for series in rest))

    return Stream(read, np.arange(len(first)), first.width)


def rows_of(series: Series, dates: np.ndarray) -> np.ndarray:
    return series.read(series.positions[dates]) if isinstance(series, Stream) else series[dates]


def columns(series: Series, kept: np.ndarray) -> Series:
    """The columns at these ascending positions."""
    return mapped(lambda rows: rows if rows.shape[1] == len(kept) else rows[:, kept], series)


def joined(parts: Sequence[Series]) -> Series:
    """Concatenate series along their dates. Either all are streams or none is."""
    streams = [part for part in parts if isinstance(part, Stream)]
    if len(parts) == 1 or not streams:
        return parts[0] if len(parts) == 1 else np.concatenate(list(map(gathered, parts)))
    owner = np.repeat(np.arange(len(streams)), list(map(len, streams)))
    positions = np.concatenate([stream.positions for stream in streams])

    def read(rows: np.ndarray) -> np.ndarray:
        runs = np.split(rows, np.flatnonzero(np.diff(owner[rows])) + 1)
        return np.concatenate([streams[owner[run[0]]].read(positions[run]) for run in runs])

    return Stream(read, np.arange(len(owner)), streams[0].width)


def summed(function: Callable[..., Any], series: Series, *beside: np.ndarray) -> Any:
    """The sum of a function over chunks of dates, in their order."""
    if not isinstance(series, Stream):
        return function(series, *beside)
    of_chunk = partial(_on_rows, function, series, beside)

    def job(rows: np.ndarray) -> Any:
        return reduce(add, map(of_chunk, _cut(rows, len(rows) * series.width / _CHUNK_VALUES)))

    jobs = np.clip(len(series) * series.width / _CHUNK_VALUES, _FEWEST_JOBS, _MOST_JOBS)
    return reduce(add, spread(job, _cut(np.arange(len(series)), jobs)))


def gathered(series: Series) -> np.ndarray:
    """The whole series as an array in memory."""
    if not isinstance(series, Stream):
        return series
    return np.concatenate(summed(lambda rows: [rows], series))


def first_row(series: Series) -> np.ndarray:
    return np.asarray(rows_of(series, np.arange(1))[0])


def some_rows(series: Series) -> np.ndarray:
    """All the rows of an array; or as many as a few chunks hold, from all parts of a stream."""
    if not isinstance(series, Stream):
        return series
    return rows_of(series, np.arange(0, len(series), 1 + len(series) * series.width // 2**24))


def moments(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations. Sums are about the first date, so a large mean is harmless."""
    origin = first_row(series)

    def sums(rows: np.ndarray) -> np.ndarray:
        rows = rows - origin
        return np.array([rows.sum(axis=0), np.einsum("tc,tc->c", rows, rows)])

    mean, square = summed(sums, series) / len(series)
    return origin + mean, np.sqrt((square - mean**2).clip(0))


def _on_rows(
    function: Callable[..., Any], series: Stream, beside: Sequence[np.ndarray], rows: np.ndarray
) -> Any:
    return function(rows_of(series, rows), *(other[rows] for other in beside))


def _cut(rows: np.ndarray, parts: float) -> list[np.ndarray]:
    return np.array_split(rows, min(int(np.ceil(parts)), len(rows)))
