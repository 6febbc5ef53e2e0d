"""Sparse bases for the effects in the model: smooth ones, and those of names.

With standard normal coefficients, each gives a variance of one wherever its row is complete.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.points import Points

_REACH = 2.5
_NEAREST = 12
_CANDIDATES = 20_000


class Knots(NamedTuple):
    """Wendland's functions, after Nychka et al. (2015). They vanish far from all observations."""

    places: list
    """Cartesian."""
    radius: float

    @classmethod
    def over(cls, places: np.ndarray, counts: Sequence[int]) -> list["Knots"]:
        """Evenly spread among these distinct places: one set for each count that they can fill."""
        places = places[:: 1 + len(places) // _CANDIDATES]
        counts = [count for count in counts if count < len(places)]
        if not counts:
            return []
        flat = Points(Geometry(("",) * places.shape[1]), places)
        order, gaps = flat.maximin(counts[-1] + 1)
        return [cls(places[order[:n]].tolist(), _REACH * float(gaps[n])) for n in counts if gaps[n]]

    def at(self, places: np.ndarray) -> csr_array:
        """The basis functions at these places, (places, knots). A NaN place has an empty row."""
        count = min(_NEAREST, len(self.places) - 1)
        known = np.isfinite(places).all(axis=1)
        distance, knot = KDTree(self.places).query(np.nan_to_num(places), count + 1)
        # Less that of the first knot left out, so that no function ends in a step.
        r = (distance / self.radius).clip(max=1)
        weights = (1 - r) ** 4 * (4 * r + 1)
        weights = known[:, None] * (weights[:, :-1] - weights[:, -1:] * (count == _NEAREST))
        weights /= np.linalg.norm(weights, axis=1, keepdims=True).clip(0.6)
        return _by_row(weights, knot[:, :-1], len(self.places))

    def weights(self, places: np.ndarray) -> csr_array:
        """Shepard's interpolation weights, which fall to zero at the first knot left out."""
        count = min(_NEAREST // 2, len(self.places) - 1)
        distance, knot = KDTree(self.places).query(places, count + 1)
        weights = 1 / (distance + self.radius / _REACH)
        weights = (weights[:, :-1] - (1 - 1e-6) * weights[:, -1:]) ** 2
        return _by_row(weights / weights.sum(axis=1, keepdims=True), knot[:, :-1], len(self.places))


def of_names(names: np.ndarray, known: Sequence) -> csr_array:
    """The indicator matrix, (names, known). A name that is not known has an empty row."""
    column = pd.Index(known, dtype=object).get_indexer(pd.Index(names, dtype=object))
    return _by_row(1.0 * (column >= 0)[:, None], column.clip(0)[:, None], len(known))


def times(basis: csr_array, regressors: np.ndarray) -> csr_array:
    """Each function times each regressor, (rows, functions times regressors)."""
    count = regressors.shape[1]
    rows = np.repeat(np.arange(len(regressors)), np.diff(basis.indptr))
    entries = (basis.data[:, None] * regressors[rows]).ravel()
    columns = (count * basis.indices[:, None] + np.arange(count, dtype="i4")).ravel()
    return csr_array(
        (entries, columns, count * basis.indptr), (len(regressors), count * basis.shape[1])
    )


def unspanned(basis: csr_array) -> np.ndarray:
    """The share of an effect's prior variance that the basis lacks, in each row."""
    return np.asarray(1 - basis.power(2).sum(axis=1)).clip(0)


def _by_row(entries: np.ndarray, columns: np.ndarray, width: int) -> csr_array:
    used = entries != 0
    ends = np.r_[0, used.sum(axis=1).cumsum()].astype("i4")
    return csr_array((entries[used], columns[used].astype("i4"), ends), (len(entries), width))
