"""Sparse matrices: what the models share, and their storage in coordinate form."""

import numpy as np
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.sparse import coo_array, csr_array, eye_array
from scipy.sparse.linalg import spsolve_triangular

POSITIVE_DEFINITE = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}
"""The settings under which `splu` does the work of a sparse Cholesky factor."""
_MOST_DENSE = 600


def averages(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """Each row takes the mean of the columns that are listed for it."""
    return coo_array((1 / np.bincount(rows)[rows], (rows, columns)), shape).tocsr()


def whitening(coefficients: csr_array, residual_sd: np.ndarray) -> csr_array:
    """From regressions on earlier values, the triangle that gives their standardised residuals."""
    return rows_over(eye_array(len(residual_sd), format="csr") - coefficients, residual_sd)


def rows_over(matrix: csr_array, divisors: np.ndarray) -> csr_array:
    """Divide each row by its divisor, several times faster than a diagonal matrix product."""
    entries = matrix.data / np.repeat(divisors, np.diff(matrix.indptr))
    return csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def columns_over(matrix: csr_array, divisors: np.ndarray) -> csr_array:
    entries = matrix.data / divisors[matrix.indices]
    return csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def over_triangle(rows: np.ndarray, lower: csr_array) -> np.ndarray:
    """`rows` times the inverse of `lower`. A dense solve is quicker for a small triangle."""
    if lower.shape[0] > _MOST_DENSE:
        return spsolve_triangular(lower.T.tocsr(), rows.T, lower=False).T
    return solve_triangular(lower.toarray().T, rows.T, check_finite=False).T


def to_variables(name: str, matrix: csr_array) -> dict[str, xr.Variable]:
    """`name` holds the entries, and `name`_row and `name`_column their zero-based positions."""
    entries = matrix.tocoo()
    dim = f"{name}_entry"
    return {
        name: xr.Variable(dim, entries.data, {"matrix_shape": list(entries.shape)}),
        f"{name}_row": xr.Variable(dim, entries.row),
        f"{name}_column": xr.Variable(dim, entries.col),
    }


def from_variables(name: str, stored: xr.Dataset) -> csr_array:
    positions = stored[f"{name}_row"].values, stored[f"{name}_column"].values
    return coo_array(
        (stored[name].values, positions), tuple(stored[name].attrs["matrix_shape"])
    ).tocsr()
