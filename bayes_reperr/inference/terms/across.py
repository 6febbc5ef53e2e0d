"""Regressors from other layers. Their number is fixed, so the cost is linear in the layers.

Each layer shares out its places among the others by their affinity, which is how strongly they
are correlated. The prior has a level for each pair of variables.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.sampling.records import evenly

_DATES, _POINTS, _RANKS = 1500, 16, 4
"""An affinity is judged on so many dates, at so many points, against their nearest few."""
_LEAST = 1e-3
"""The affinity of a layer that does no better than chance. It gets any places left over."""
_MOST_PAIRS = 200
OTHER = "other "
"""Begins the name of a group of regressors from other layers."""
CHOSEN_ONCE = "the regressors from other layers are chosen once, by their correlation on all dates"


class Pairs(NamedTuple):
    """The levels of a block's prior: of each variable, and of each pair of variables."""

    chosen: np.ndarray
    """The level of each regressor, or -1: (points, k)."""
    names: tuple[str, ...]
    across: np.ndarray
    """Whether each level is of regressors from other layers."""
    other_groups: int
    """How many of the block's last groups hold those."""

    @classmethod
    def of(
        cls,
        variables: np.ndarray,
        fields: np.ndarray,
        groups: Mapping[str, np.ndarray],
        possible: Mapping[str, Collection[str]] | None = None,
    ) -> "Pairs":
        """From the variable of each point, and the field of each column of the table of series.

        `possible` lists each group's fields, if a part of the archive might use others than these.
        Where the pairs are too many to sample, the variables share their level for a field.
        """
        (targets, row), (sources, column) = (
            np.unique(x, return_inverse=True) for x in (variables, fields)
        )
        others = [name for name in groups if name.startswith(OTHER)]
        used = np.zeros((len(others), len(targets), len(sources)), bool)
        for is_used, name in zip(used, others, strict=True):
            points, places = np.nonzero(groups[name] >= 0)
            is_used[row[points], column[groups[name][points, places]]] = True
            is_used[:] |= np.isin(sources, list((possible or {}).get(name, ())))
        names = [f"{target} on its own layer" for target in targets if len(targets) > 1]
        count = len(names)
        of_own = row if names else np.full(len(row), -1)
        if used.sum() > _MOST_PAIRS:
            used = used.max(axis=1, keepdims=True)
            targets = np.array(["any"])
            row = 0 * row
        position = (count + used.cumsum() - 1).reshape(used.shape)
        names += [f"{targets[t]} on {sources[s]}, {others[g]}" for g, t, s in np.argwhere(used)]
        chosen = [
            position[others.index(name), row[:, None], column[group]]
            if name in others
            else of_own[:, None]
            for name, group in groups.items()
        ]
        padded = [
            np.where(group < 0, -1, x) for group, x in zip(groups.values(), chosen, strict=True)
        ]
        return cls(np.hstack(padded), tuple(names), np.arange(len(names)) >= count, len(others))


def sample_of(points: Points) -> np.ndarray:
    """A few points of each layer."""
    return np.concatenate([rows[evenly(_POINTS, len(rows))] for rows in points.by_layer.values()])


def sampled_dates(count: int) -> np.ndarray:
    return evenly(_DATES, count)


def affinity(series: np.ndarray, points: Points, others: np.ndarray, among: Points) -> np.ndarray:
    """The affinity between the layers of two sets of concurrent series, (layers, other layers)."""
    sample = sample_of(points)
    nearest = [
        rows[points[sample].nearest(among[rows], _RANKS)[1]] for rows in among.by_layer.values()
    ]
    return affinity_to(series[:, sample], points[sample], others, nearest)


def affinity_to(
    series: np.ndarray, points: Points, others: np.ndarray, candidates: Sequence[np.ndarray]
) -> np.ndarray:
    """Each layer's affinity to each set of `candidates`, which lists `others` for each point.

    It is the root mean square correlation with the best rank of candidate, less 2 / sqrt(dates).
    """
    dates = sampled_dates(len(series))
    unit_series = _unit(series[dates])
    others = _unit(others[dates])
    r_squared = np.zeros((len(points.by_layer), len(candidates)))
    for position, columns in enumerate(candidates):
        squares = np.einsum("tp,tpj->pj", unit_series, others[:, columns]) ** 2
        r_squared[:, position] = [
            squares[rows].mean(axis=0).max() for rows in points.by_layer.values()
        ]
    return (np.sqrt(r_squared) - 2 / np.sqrt(len(dates))).clip(_LEAST)


def shared_out(affinities: np.ndarray, sizes: Sequence[int], count: int) -> np.ndarray:
    """The source and the rank within it of each place, by the method of highest averages.

    A source whose affinity is zero gets none.
    """
    ranks = np.arange(count)
    claims = (ranks < np.c_[sizes]) * affinities[:, None] / (1 + ranks)
    best = np.argsort(-claims, axis=None, kind="stable")[: min(count, np.count_nonzero(claims))]
    return np.array(np.unravel_index(best, claims.shape))


def across_layers(points: Points, among: Points, affinities: np.ndarray, count: int) -> np.ndarray:
    """For each point, the nearest ones of the layers that its own is akin to, padded with -1."""
    chosen = np.full((len(points), count), -1)
    members = among.by_layer
    sizes = [len(members.get(layer, ())) for layer in range(affinities.shape[1])]
    for layer, rows in points.by_layer.items():
        sources, ranks = shared_out(affinities[layer], sizes, count)
        for source in np.unique(sources):
            places = np.flatnonzero(sources == source)
            in_source = members[source]
            nearest = points[rows].nearest(among[in_source], len(places))[1]
            chosen[np.ix_(rows, places)] = in_source[nearest[:, ranks[places]]]
    return trimmed(chosen)


def trimmed(regressors: np.ndarray) -> np.ndarray:
    """Without the columns that are padding for every point."""
    return regressors[:, (regressors >= 0).any(axis=0)]


def shifted(regressors: np.ndarray, start: int | np.ndarray) -> np.ndarray:
    """As columns of a table in which theirs begin at `start`."""
    return np.where(regressors < 0, -1, start + regressors)


def placed(parts: Sequence[tuple[np.ndarray, np.ndarray]], points: int) -> np.ndarray:
    """Gather (rows, regressors) parts into one array for all the points, padded with -1."""
    whole = np.full((points, max(regressors.shape[1] for _, regressors in parts)), -1)
    for rows, regressors in parts:
        whole[rows, : regressors.shape[1]] = regressors
    return whole


def _unit(series: np.ndarray) -> np.ndarray:
    """Centred and of unit length, with zeros in gaps."""
    centred = np.nan_to_num(series - mean_of_present(series))
    return centred / np.linalg.norm(centred, axis=0).clip(1e-150)
