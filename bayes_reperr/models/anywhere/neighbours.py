"""Which observations each observation is conditioned on, in Vecchia's (1988) approximation.

Observations are ordered by their window, and within it at random, which serves almost as well as
the maximin order (Guinness 2018). The order of two places is the same in every window.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from bayes_reperr.models.anywhere.kernel import Marks
from bayes_reperr.theory.linalg import Array
from bayes_reperr.threads import in_parallel

_RECENT, _RECENT_OWN = (16, 6, 4), 10
"""How many past observations inform a new one: from each recent window, and from its platform."""
_BATCH = 32
_ROWS_AT_ONCE = 20_000


class Counts(NamedTuple):
    """The numbers of neighbours, by where they come from."""

    alike: int
    """In the same window, and of the same variable."""
    others: int
    """In the same window, and of the other variables."""
    before: int = 0
    """In the window before."""
    own: int = 0
    """The same platform's last ones."""


def search_places(marks: Marks, spacing: float) -> np.ndarray:
    """Coordinates in which a typical step in height counts for the observations' `spacing`."""
    return np.column_stack([marks.place, spacing * marks.height][: 1 + bool(np.ptp(marks.height))])


def ranks(marks: Marks, window: np.ndarray) -> np.ndarray:
    """Each observation's place in the order."""
    place = pd.util.hash_pandas_object(pd.DataFrame(marks.place.round(9)), index=False)
    return np.argsort(np.lexsort((marks.variable, marks.spot, place, window)))


def conditioning(
    marks: Marks, window: np.ndarray, rank: np.ndarray, spacing: float, counts: Counts
) -> np.ndarray:
    """(observations, neighbours and then the observation itself), with -1 for no neighbour."""
    places = search_places(marks, spacing)
    window = np.unique(window, return_inverse=True)[1]
    alike, others, before, same_platform = (
        counts if np.ptp(marks.variable) else (sum(counts[:2]), 0, *counts[2:])
    )
    blocks = np.full((len(rank), sum(counts) + 1), -1, "i4")
    of_alike, of_others, of_before, of_own, itself = np.split(
        blocks, np.cumsum([alike, others, before, same_platform]), axis=1
    )
    for variable in np.unique(marks.variable):
        rows, rest = (
            np.flatnonzero(mask)
            for mask in (marks.variable == variable, marks.variable != variable)
        )
        of_alike[rows] = earlier(places, window, rank, rows, rows, alike)
        of_others[rows] = earlier(places, window, rank, rows, rest, others)
        step = np.unique(window[rows], return_inverse=True)[1]
        last = nearest(places[rows], step - 1, places[rows], step, before)
        of_before[rows] = np.where(last < 0, -1, rows[last])
        order = rows[np.lexsort((rank[rows], marks.platform[rows]))]
        for lag, column in enumerate(of_own.T, start=1):
            same = marks.platform[order[lag:]] == marks.platform[order[:-lag]]
            column[order[lag:]] = np.where(same, order[:-lag], -1)
    itself[:, 0] = np.arange(len(rank))
    return without_repeats(blocks)


def recent(
    marks: Marks, day: np.ndarray, window: np.ndarray, before: np.ndarray, spacing: float
) -> np.ndarray:
    """For each of the last observations, some of the others that precede its day in `before`."""
    old = len(day) - len(before)
    places = search_places(marks, spacing)
    blocks = np.full((len(before), sum(_RECENT) + _RECENT_OWN), -1)
    for variable in np.intersect1d(marks.variable[:old], marks.variable[old:]):
        past, new = (np.flatnonzero(codes == variable) for codes in np.split(marks.variable, [old]))
        step = np.unique(window[past], return_inverse=True)[1]
        bound = before[new]
        by_window = []
        latest = np.searchsorted(pd.Series(day[past]).groupby(step).min(), bound) - 1
        for back, count in enumerate(_RECENT):
            near = nearest(places[old + new], latest - back, places[past], step, 2 * count)
            near = np.where((near >= 0) & (day[past[near]] < bound[:, None]), past[near], -1)
            by_window.append(_first(near, count))
        moment = np.unique(np.r_[day[past], bound], return_inverse=True)[1]
        keys = marks.platform[np.r_[past, old + new]] * len(moment) + moment
        order = np.argsort(keys[: len(past)])
        last = np.searchsorted(keys[order], keys[len(past) :])[:, None] - np.arange(_RECENT_OWN) - 1
        of_platform = past[order[last.clip(0)]]
        same = (last >= 0) & (marks.platform[of_platform] == marks.platform[old + new, None])
        blocks[new] = np.hstack([*by_window, np.where(same, of_platform, -1)])
    return without_repeats(blocks)


def whitening(
    among: Callable[[np.ndarray], np.ndarray], blocks: np.ndarray, width: int
) -> csr_array:
    """A row for each block, which gives its last member's standardised residual given the rest.

    `among` gives the covariances within some blocks.
    """
    blocks = blocks[:, (blocks >= 0).any(axis=0)]
    last = np.eye(blocks.shape[1])[:, -1:]

    def rows(batch: np.ndarray) -> np.ndarray:
        solved = np.linalg.solve(apart(among(batch), batch >= 0), last[None])[..., 0]
        return solved / np.sqrt(solved[:, -1:])

    batches = np.split(blocks, range(_BATCH, len(blocks), _BATCH))
    return by_block(np.concatenate(list(in_parallel(rows, batches))), blocks, width)


def in_runs(group: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of successive groups, few enough at a time to be held in memory."""
    _, member, counts = np.unique(group, return_inverse=True, return_counts=True)
    run = ((counts.cumsum() - counts) // _ROWS_AT_ONCE)[member]
    return (np.flatnonzero(run == index) for index in np.unique(run))


def by_block(entries: np.ndarray, blocks: np.ndarray, width: int) -> csr_array:
    """The sparse matrix with each row's entries in the columns of its block."""
    used = blocks >= 0
    return csr_array(
        (entries[used], blocks[used], np.r_[0, used.sum(axis=1).cumsum()]), (len(blocks), width)
    )


def apart(matrices: Array, present: Array) -> Array:
    """Covariances of blocks, in which the absent members are independent and standard."""
    pairs = present[..., :, None] & present[..., None, :]
    identity = np.eye(present.shape[-1]).reshape((1,) * (present.ndim - 1) + pairs.shape[-2:])
    return matrices * pairs + identity * ~pairs


def nearest(
    places: np.ndarray, group: np.ndarray, among: np.ndarray, their_group: np.ndarray, count: int
) -> np.ndarray:
    """Positions in `among` of the nearest ones in each place's own group, padded with -1."""
    if not (count and len(among) and len(places)):
        return np.full((len(places), count), -1)
    apart = 2 * np.linalg.norm(np.ptp(np.r_[places, among], axis=0)) + 1
    tree = KDTree(np.c_[among, 2 * apart * their_group], balanced_tree=False)
    positions = tree.query(
        np.c_[places, 2 * apart * group],
        range(1, count + 1),
        distance_upper_bound=apart,
        workers=-1,
    )[1]
    return np.where(positions < len(among), positions, -1)


def without_repeats(blocks: np.ndarray) -> np.ndarray:
    """Each row with -1 for any entry that it has had before."""
    order = np.argsort(blocks, axis=1, kind="stable")
    ordered = np.take_along_axis(blocks, order, axis=1)
    ordered[:, 1:][ordered[:, 1:] == ordered[:, :-1]] = -1
    np.put_along_axis(blocks, order, ordered, axis=1)
    return blocks


def _first(near: np.ndarray, count: int) -> np.ndarray:
    return np.take_along_axis(near, np.argsort(near < 0, axis=1, kind="stable")[:, :count], axis=1)


def earlier(
    places: np.ndarray,
    window: np.ndarray,
    rank: np.ndarray,
    rows: np.ndarray,
    among: np.ndarray,
    count: int,
) -> np.ndarray:
    """The nearest observations that precede each row in its window.

    Each round searches the first so many of every window, of which most precede its rows.
    """
    preceding = np.full((len(rows), count), -1, "i4")
    place = rank - pd.Series(rank).groupby(window).transform("min").to_numpy()
    start = 0
    end = 2 * count
    while count and start <= place.max():
        asked = np.flatnonzero((place[rows] >= start) & (place[rows] < end))
        offered = among[place[among] < end]
        if len(offered):
            targets = rows[asked]
            near = nearest(
                places[targets], window[targets], places[offered], window[offered], 2 * count
            )
            near = np.where(
                (near >= 0) & (rank[offered[near]] < rank[targets, None]), offered[near], -1
            )
            preceding[asked] = _first(near, count)
        start = end
        end = end + end // 2
    return preceding
