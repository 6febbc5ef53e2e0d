"""What a model must offer in order to be fitted, summarised, stored and reported."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from bayes_reperr.inference.regression.blocks import Block
from bayes_reperr.inference.sampling.target import Parameters, Target
from bayes_reperr.theory import ObservationLaw, TwoAttractors, converse_density, observation_law
from bayes_reperr.theory.linalg import row_norms

Fields = dict[str, np.ndarray | csr_array]
"""Variables of operators.nc, by name."""
LARGEST_TRUTH = 2000
"""With more fine cells, P_t is not stored as a dense matrix."""
LARGEST_MAP = 4_000_000
"""With more entries in S, neither S nor Q is stored as a dense matrix."""


class Draw(Protocol):
    """One complete posterior draw."""

    @property
    def inferred_noise(self) -> np.ndarray | None:
        """The covariance of any noise in the fine values beyond the archive's known noise."""

    def observed_by(self, truth_operator: csr_array) -> ObservationLaw:
        """The distribution of the forecast state, and of H x_t given that state."""


@runtime_checkable
class MapDraw(Draw, Protocol):
    """A draw that has a true attractor and a map."""

    def attractors(self) -> TwoAttractors:
        """The whole joint distribution, in dense matrices."""

    def fields(self, examples: np.ndarray) -> Fields:
        """The map and the truth's mean, with these rows of S."""

    def truth_covariances(self) -> Fields:
        """P_t and what the forecast leaves of it, or what stands in for those. It may be costly."""


@dataclass(frozen=True, eq=False)
class JointDraw:
    """A draw of both attractors, in which P_t = Z Z' is never formed."""

    truth_mean: np.ndarray
    project: Callable[[np.ndarray], np.ndarray]
    """Takes rows A, (any, N), to a square root of A P_t A', such as A Z."""
    map: np.ndarray
    offset: np.ndarray
    noise_root: np.ndarray
    factors: Callable[[], Mapping[str, csr_array]] = dict
    """Gives sparse matrices that stand in for S and P_t where those are too large to store."""
    inferred_noise: np.ndarray | None = None

    def attractors(self) -> TwoAttractors:
        """The joint distribution, with a dense root of P_t."""
        root = self.project(np.eye(len(self.truth_mean)))
        return TwoAttractors(self.truth_mean, root, self.map, self.offset, self.noise_root)

    def fields(self, examples: np.ndarray) -> Fields:
        values: Fields = {
            "S_rows": self.map[examples],
            "map_offset": self.offset,
            "map_noise_sd": row_norms(self.noise_root),
            "truth_mean": self.truth_mean,
        }
        if self.map.size <= LARGEST_MAP:
            values |= {"S": self.map, "Q": self.noise_root @ self.noise_root.T}
        return values

    def truth_covariances(self) -> Fields:
        if len(self.truth_mean) > LARGEST_TRUTH:
            return dict(self.factors())
        attractors = self.attractors()
        Z = attractors.truth_root
        unresolved = converse_density(attractors)[1]
        return {"Pt": Z @ Z.T, "unresolved_sd": row_norms(unresolved)}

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
    def remarks(self) -> Sequence[str]:
        """What to bear in mind of this model on this archive."""

    @property
    def approximations(self) -> Sequence[str]:
        """The approximations that it makes beyond those that `approximations.py` lists."""

    @property
    def targets(self) -> Sequence[Target]:
        """Independent parts of the posterior, for NUTS."""

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> Draw:
        """Complete a NUTS draw with whatever was integrated out."""

    def to_tree(self) -> xr.DataTree:
        """Everything that `draw` needs, for storage."""


@runtime_checkable
class RegressionModel(Model, Protocol):
    """A model of regressions on sums over the dates. Its errors are modelled in time."""

    @property
    def blocks(self) -> Sequence[Block]:
        """The regressions of each target, unless latent values make them vary from draw to draw."""
