"""Intervals by the block jackknife: each estimate is made again without each block in turn.

Neighbouring observations share their errors, so resampling single ones would give intervals
far too narrow. Throughout, a leading axis holds the value from all blocks and then the replicates.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayes_reperr.archive.space.geometry import Geometry

PROBABILITY = 0.9
_FEWEST_IN_TIME = 10
_MOST_IN_TIME = 20
_CYCLES_EACH = 20
_HALVINGS = 4
_FEWEST = 4


class Blocks(NamedTuple):
    labels: np.ndarray
    """The block of each row, counted from zero."""
    kind: str

    @property
    def size(self) -> int:
        return int(self.labels.max(initial=0)) + 1

    def replicated(self, values: np.ndarray) -> np.ndarray:
        """The sum over the rows, and then that without each block."""
        return leaving_out(values.sum(), np.bincount(self.labels, values, self.size))


def blocks_of(rows: pd.DataFrame, geometry: Geometry | None) -> Blocks:
    """Runs of cycles if there are enough, or else areas, sites or runs of rows."""
    cycle, cycles = pd.factorize(rows["cycle"], sort=True)
    most = 2**_HALVINGS
    if len(cycles) >= _FEWEST_IN_TIME:
        count = np.clip(len(cycles) // _CYCLES_EACH, _FEWEST_IN_TIME, _MOST_IN_TIME)
        return Blocks(cycle * count // len(cycles), "runs of cycles")
    labels = np.arange(len(rows)) * most // len(rows)
    kind = "runs of rows"
    points = rows[list(geometry.names if geometry else ())].to_numpy(float)
    if geometry and 2 * (placed := np.isfinite(points).all(axis=1)).sum() > len(rows):
        labels[placed] = _areas(geometry.embed(points[placed]))
        kind = "areas"
    elif rows["site"].nunique() > 1:
        labels = pd.factorize(rows["site"], sort=True)[0] % most
        kind = "sets of sites"
    return Blocks(pd.factorize(labels, sort=True)[0], kind)


def leaving_out(total: np.ndarray, removed: np.ndarray) -> np.ndarray:
    return np.concatenate([[total], total - removed])


def with_intervals(replicated: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each estimate as NAME, NAME_lower and NAME_upper. Too few blocks give NaN for the bounds."""
    estimates: dict[str, np.ndarray] = {}
    for name, values in replicated.items():
        count = len(values) - 1
        factor = stdtrit(count - 1, (1 + PROBABILITY) / 2) if count >= _FEWEST else np.nan
        reach = factor * np.sqrt(
            (count - 1) * np.where(np.isinf(values), np.nan, values)[1:].var(axis=0)
        )
        estimates |= {
            name: values[0],
            f"{name}_lower": values[0] - reach,
            f"{name}_upper": values[0] + reach,
        }
    return estimates


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """NaN where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def _areas(places: np.ndarray) -> np.ndarray:
    """Halve each area across its longest side. Observations from one place stay together."""
    labels = np.zeros(len(places), dtype=int)
    for _ in range(_HALVINGS):
        halves = np.zeros(len(places), dtype=bool)
        for label in np.unique(labels):
            inside = places[labels == label]
            along = inside[:, np.ptp(inside, axis=0).argmax()]
            middle = np.median(along)
            halves[labels == label] = along > middle if middle < along.max() else along == middle
        labels = 2 * labels + halves
    return labels
