"""What a model must offer in order to be fitted, summarised, stored and reported."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from bayes_reperr.inference.density import Target
from bayes_reperr.theory import ObservationLaw, TwoAttractors, observation_law

Parameters = Mapping[str, np.ndarray]
"""One draw of what NUTS samples."""


class Draw(Protocol):
    """One complete posterior draw."""

    def observed_by(self, truth_operator: csr_array) -> ObservationLaw:
        """The law of the forecast state, and of H x_t given that state."""


@dataclass(frozen=True, eq=False)
class JointDraw:
    """A draw of both attractors, in which P_t = Z Z' is never formed."""

    truth_mean: np.ndarray
    project: Callable[[np.ndarray], np.ndarray]
    """Takes rows A, (any, N), to a square root of A P_t A', such as A Z."""
    map: np.ndarray
    offset: np.ndarray
    noise_root: np.ndarray
    factors: Mapping[str, csr_array] = field(default_factory=dict)
    """Sparse matrices that stand in for S and P_t where those are too large to store."""

    def attractors(self) -> TwoAttractors:
        """The same law with a dense root of P_t."""
        root = self.project(np.eye(len(self.truth_mean)))
        return TwoAttractors(self.truth_mean, root, self.map, self.offset, self.noise_root)

    def observed_by(self, truth_operator: csr_array) -> ObservationLaw:
        """Only [S x_t, H x_t] matters, so that takes the place of the truth."""
        rows = np.vstack([self.map, truth_operator.toarray()])
        forecast, observed = np.split(np.eye(len(rows)), [len(self.map)])
        root = self.project(rows)
        root = np.transpose(np.linalg.qr(root.T, mode="r")) if root.shape[1] > len(rows) else root
        short = TwoAttractors(rows @ self.truth_mean, root, forecast, self.offset, self.noise_root)
        return observation_law(short, observed)


class Model(Protocol):
    """A model together with what it needs to remember of an archive."""

    @property
    def description(self) -> str:
        """A phrase on the form that was fitted."""

    @property
    def effective_dates(self) -> float:
        """The number of independent dates that the archive is worth."""

    @property
    def targets(self) -> Sequence[Target]:
        """Independent parts of the posterior, for NUTS."""

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> Draw:
        """Complete a NUTS draw with whatever was integrated out."""

    def to_tree(self) -> xr.DataTree:
        """Everything that `draw` needs, for storage."""

    @classmethod
    def from_tree(cls, stored: xr.DataTree) -> Self:
        """The reverse of `to_tree`."""
