"""All that a fit keeps of its observations: a Gaussian likelihood of its coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Quadratic(NamedTuple):
    """A log likelihood of c' pull - c' (information + root' root) c / 2."""

    information: csr_array
    pull: np.ndarray
    root: np.ndarray
    """A few dense rows."""

    @classmethod
    def total(cls, parts: Sequence["Quadratic"]) -> "Quadratic":
        informations, pulls, roots = zip(*parts, strict=True)
        return cls(sum(informations[1:], informations[0]), np.sum(pulls, axis=0), np.vstack(roots))

    def times(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.information @ values + self.root.T @ (self.root @ values))

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A dense block of the whole information matrix, information + root' root."""
        dense = self.root[:, rows].T @ self.root[:, columns]
        entries = self.information[rows][:, columns].tocoo()
        dense[entries.coords] += entries.data
        return np.asarray(dense)

    def about(self, point: np.ndarray) -> "Quadratic":
        """The quadratic about zero, from sums whose `pull` is the slope at this point."""
        return self._replace(pull=self.pull + self.times(point))

    def within(self, positions: np.ndarray, size: int) -> "Quadratic":
        """The same likelihood for a longer vector, where the coefficients have these positions."""
        rows = np.arange(len(positions))
        spread = csr_array((np.ones(len(rows)), (positions, rows)), (size, len(rows)))
        return Quadratic(
            spread @ self.information @ spread.T, spread @ self.pull, self.root @ spread.T
        )
