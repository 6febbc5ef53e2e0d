"""The distribution of some observations as a filter needs it: Gaussian, and linear in the state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.temporal.augmented import AugmentedErrors

Matrix: TypeAlias = np.ndarray | csr_array
_PATCH = 600
_UNLIKE = 1.5


@dataclass(frozen=True, eq=False)
class ObservingSystem:
    """A fixed network, or the moving observations of one time."""

    points: Points
    layer: np.ndarray
    """Only observations of one layer are thinned against each other, or averaged."""
    group: np.ndarray
    """Observations of one group share their inflation. It counts fixed sites, or else variables."""
    interpolation: Matrix
    """H_f."""
    operator: Matrix
    """H G_p."""
    error: np.ndarray
    """R_f, with the fit's own uncertainty."""
    mean_innovation: np.ndarray
    innovation_variance: np.ndarray
    """These two are the archive's, under plain interpolation."""

    def __len__(self) -> int:
        return len(self.layer)

    def on_cells(self, cells: np.ndarray) -> "ObservingSystem":
        """For a state of these cells, which must hold all that the observations see."""
        interpolation = self.interpolation[:, cells]
        return replace(self, interpolation=interpolation, operator=self.operator[:, cells])


class Linearisation(NamedTuple):
    """Some observations at the archive's mean state: y = operator x + offset + error."""

    system: ObservingSystem
    offset: np.ndarray
    instrument_sd: np.ndarray
    cells: Cells
    layers: Sequence[Layer]
    """The layers of the cells."""
    cell_names: np.ndarray | None
    """Where the cells are the sites of a table."""
    climate: np.ndarray
    """The covariance of the state over the archive."""
    groups: pd.DataFrame
    """The `variance` of each group, whether the system holds it or not."""


@dataclass(frozen=True, eq=False)
class Batch:
    """The observations of one time. Every array runs over those alone."""

    system: ObservingSystem
    rows: np.ndarray
    """Their positions in the system."""
    values: np.ndarray
    offset: np.ndarray
    """Their mean is this plus `operator` times the state."""
    size: np.ndarray
    """Their errors' deviations at this time, over the usual ones."""
    seasonal_slopes: Callable[[], np.ndarray] | None = None
    """What this time adds to the system's operator. It is too large to keep for every time."""

    def on_cells(self, cells: np.ndarray) -> "Batch":
        return replace(self, system=self.system.on_cells(cells))

    @property
    def interpolation(self) -> Matrix:
        return self.system.interpolation[self.rows]

    @property
    def operator(self) -> Matrix:
        usual = self.system.operator[self.rows]
        return usual + self.seasonal_slopes()[self.rows] if self.seasonal_slopes else usual

    @property
    def variances(self) -> np.ndarray:
        return self.size**2 * self.system.error.diagonal()[self.rows]

    @property
    def pooled_size(self) -> np.ndarray:
        return pooled(self.size, self.system.layer[self.rows])

    def scaled(self, covariance: np.ndarray) -> np.ndarray:
        """Cut the system's usual covariance to these observations, and scale it to this time."""
        return covariance[np.ix_(self.rows, self.rows)] * np.outer(*2 * [self.pooled_size])


class ByDate(NamedTuple):
    """How some dates differ from a `Linearisation`. Each array is (dates, observations)."""

    shift: np.ndarray
    """What is added to the offset, at the date's usual state."""
    size: np.ndarray
    """What the errors' deviations are multiplied by."""
    terms: np.ndarray
    """The part of the shift that the bias's cycles and drift make, and that R_f is without."""


class Period(NamedTuple):
    """Some dates, with the forecast attractor's state and the observations on each."""

    dates: Dates
    states: np.ndarray
    batches: Sequence[Batch]
    carried: AugmentedErrors | None = None
    """How the errors persist, if the batches share a system and the fit knows that."""

    def on_cells(self, cells: np.ndarray) -> "Period":
        """Without the cells that never have a value, which no observation sees."""
        if len(cells) == self.states.shape[1]:
            return self
        batches = [batch.on_cells(cells) for batch in self.batches]
        return Period(self.dates, self.states[:, cells], batches)

    def last(self, count: int) -> "Period":
        """The last `count` dates, for methods that carry no errors."""
        kept = slice(-count, None)
        return Period(self.dates[kept], self.states[kept], self.batches[kept])


def pooled(sizes: np.ndarray, layer: np.ndarray) -> np.ndarray:
    """The mean over each layer, along the last axis.

    Sizes that differ between close sites would turn a shared error into a local one, and so spoil
    what their correlations tell. A site that is far less sure than the rest keeps its own.
    """
    result = sizes.copy()
    for index in np.unique(layer):
        own = sizes[..., layer == index]
        limit = _UNLIKE * np.median(own, axis=-1, keepdims=True)
        mean = own.clip(max=limit).mean(axis=-1, keepdims=True)
        result[..., layer == index] = np.where(own > limit, own, mean)
    return result


def central_patch(rows: Observations) -> Observations:
    """Of a network too large for dense matrices, those nearest to its middle one."""
    places = rows.geometry.cartesian(rows.points.positions)
    middle = places[np.linalg.norm(places - np.median(places, axis=0), axis=1).argmin()]
    nearest_first = np.argsort(np.linalg.norm(places - middle, axis=1), kind="stable")
    return rows.where(np.sort(nearest_first[:_PATCH]))


def weights_of_cells(cells: Points, variances: np.ndarray) -> tuple[np.ndarray, bool]:
    """The cells' weights in the mean squared error of an analysis, and whether it has no units.

    Only the forecast's own variables count. If their units differ, each layer counts in units of
    its usual variance.
    """
    if not cells.layers:
        return np.full(len(cells), 1 / len(cells)), False
    scored = cells.each("role") == "forecast"
    weights = scored / scored.sum()
    if mixed := len(set(cells.each("units")[scored])) > 1:
        for members in cells.by_layer.values():
            weights[members] /= variances[members].mean() or 1.0
    return weights, mixed


def dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
