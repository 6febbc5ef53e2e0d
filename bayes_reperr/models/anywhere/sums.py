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
        """Of the whole information."""
        found = self.root[:, rows].T @ self.root[:, columns]
        own = self.information[rows][:, columns].tocoo()
        found[own.coords] += own.data
        return np.asarray(found)

    def about(self, point: np.ndarray) -> "Quadratic":
        """From sums whose `pull` is the slope at this point."""
        return self._replace(pull=self.pull + self.times(point))

    def within(self, positions: np.ndarray, size: int) -> "Quadratic":
        """For a longer vector, in which the coefficients have these positions."""
        rows = np.arange(len(positions))
        spread = csr_array((np.ones(len(rows)), (positions, rows)), (size, len(rows)))
        return Quadratic(
            spread @ self.information @ spread.T, spread @ self.pull, self.root @ spread.T
        )
