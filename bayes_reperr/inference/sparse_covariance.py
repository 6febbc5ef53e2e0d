"""A covariance between sites that is never formed, but kept as a sparse factor of its inverse."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu, spsolve_triangular

from bayes_reperr.archive import memory
from bayes_reperr.archive.series.gaps import by_pattern
from bayes_reperr.inference import sparse

_COLUMNS = 128
"""How many columns of the factor's inverse to hold at once."""
_BAND = 128


@dataclass(frozen=True, eq=False)
class SparseCovariance:
    """R = (W' W)^-1. But for `solve`, arguments and results are in the sites' own order."""

    triangle: csr_array
    """W, with its rows and columns in the order that makes it lower triangular."""
    rank: np.ndarray
    """Each site's place in that order."""
    known_diagonal: np.ndarray | None = None

    @classmethod
    def of_variances(cls, variances: np.ndarray) -> "SparseCovariance":
        return cls(diags_array(variances**-0.5).tocsr(), np.arange(len(variances)), variances)

    @cached_property
    def whitening(self) -> csr_array:
        return self.triangle[self.rank][:, self.rank]

    @cached_property
    def diagonal(self) -> np.ndarray:
        if self.known_diagonal is not None:
            return self.known_diagonal
        return self.entries(np.arange(len(self.rank))[:, None])[:, 0]

    def entries(self, others: np.ndarray) -> np.ndarray:
        """Each site's covariance with its own row of `others`, (sites, any)."""
        others = self.rank[others[np.argsort(self.rank)]]
        covariances = np.zeros(others.shape)
        for start in range(0, len(covariances), _COLUMNS):
            root = self.solve(np.eye(len(covariances), _COLUMNS, -start), start)
            for column, rows in enumerate(others[start:].T):
                covariances[start:, column] += np.einsum("ij,ij->i", root[start:], root[rows])
        return covariances[self.rank]

    def solve(self, values: np.ndarray, start: int = 0) -> np.ndarray:
        """Overwrite many columns with `triangle`^-1 times them. Rows before `start` are zero.

        SciPy's solver takes the columns one by one, which is several times slower.
        """
        for rows, earlier, inverse in self._bands[start // _BAND :]:
            values[rows] = inverse @ (values[rows] - earlier @ values[: rows.start])
        return values

    @cached_property
    def _bands(self) -> list[tuple[slice, csr_array, np.ndarray]]:
        """Runs of rows, with their entries in earlier columns and the inverse of their own."""
        W = self.triangle
        bands = [slice(start, start + _BAND) for start in range(0, len(self.rank), _BAND)]
        return [(b, W[b, : b.start], dtrtri(W[b, b].toarray(), lower=True)[0]) for b in bands]

    def among(self, sites: np.ndarray) -> np.ndarray:
        """The dense covariance of some sites."""
        ranks = self.rank[sites]
        key = ranks.tobytes()
        if key not in self._blocks:
            self._blocks[key] = self._block(ranks)
        return self._blocks[key].copy()

    def _block(self, ranks: np.ndarray) -> np.ndarray:
        """The covariance of these ranks, from only the sites that their regressions depend on."""
        steps = dijkstra(self._parents, indices=ranks, min_only=True)
        needed = np.flatnonzero(np.isfinite(steps))
        units = 1.0 * (needed[:, None] == ranks)
        root = spsolve_triangular(self.triangle[needed][:, needed].T, units, lower=False)
        return root.T @ root

    @cached_property
    def _blocks(self) -> dict[bytes, np.ndarray]:
        """The blocks that `among` has computed, which a temporal model asks for repeatedly."""
        return {}

    @cached_property
    def _parents(self) -> csr_array:
        return 1.0 * (self.triangle != 0)

    def whitened(self, values: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, float]:
        """Z with Z' Z = values' R^-1 values, and log |R|, both over the present sites alone.

        Marginalising the absent sites is the same as giving them their least-squares values.
        """
        white = self.whitening @ np.where(present[:, None], values, 0)
        log_determinant = -2 * np.log(self.triangle.diagonal()).sum()
        if present.all():
            return white, log_determinant
        absent = self.whitening[:, np.flatnonzero(~present)]
        factor = splu((absent.T @ absent).tocsc(), **sparse.POSITIVE_DEFINITE)
        log_determinant += np.log(np.abs(factor.U.diagonal())).sum()
        return white - absent @ factor.solve(absent.T @ white), log_determinant

    def log_score(self, errors: np.ndarray) -> np.ndarray:
        """The negative log density of each row of (dates, sites), with any NaN marginalised."""
        scores = np.zeros(len(errors))
        for present, dates in by_pattern(errors):
            white, log_determinant = self.whitened(errors[dates].T, present)
            constant = log_determinant + present.sum() * np.log(2 * np.pi)
            scores[dates] = (constant + (white**2).sum(axis=0)) / 2
        return scores

    @classmethod
    def from_operators(cls, operators: xr.Dataset, name: str) -> "SparseCovariance":
        W = sparse.from_variables(f"{name}_whitening", operators)
        rank = operators["site_rank"].values
        order = np.argsort(rank)
        return cls(W[order][:, order], rank, operators[f"{name}_diagonal"].values)


def is_sparse(operators: xr.Dataset) -> bool:
    return "site_rank" in operators


def variances_of(operators: xr.Dataset, name: str) -> np.ndarray:
    """The diagonal of "Rf" or "R_predictive", however it is stored."""
    if is_sparse(operators):
        return operators[f"{name}_diagonal"].values
    return operators[name].values.diagonal()


def covariance_with(operators: xr.Dataset, name: str, others: np.ndarray) -> np.ndarray:
    """Each site's covariance with its own row of `others`, (sites, any), however it is stored."""
    if is_sparse(operators):
        return SparseCovariance.from_operators(operators, name).entries(others)
    return np.take_along_axis(operators[name].values, others, axis=1)


def covariance_among(operators: xr.Dataset, name: str, sites: np.ndarray) -> np.ndarray:
    """A dense block of "Rf" or "R_predictive", however it is stored."""
    if not is_sparse(operators):
        return operators[name].values[np.ix_(sites, sites)]
    memory.require(
        3 * len(sites) * operators.sizes["site"],
        f"A dense {name} between {len(sites)} sites",
        f"Use its sparse factor, {name}_whitening.",
    )
    return SparseCovariance.from_operators(operators, name).among(sites)
