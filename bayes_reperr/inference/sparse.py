"""Sparse matrices as xarray variables, in coordinate form."""

import xarray as xr
from scipy.sparse import coo_array, csr_array


def to_variables(name: str, matrix: csr_array) -> dict[str, xr.Variable]:
    """`name` holds the entries, and `name`_row and `name`_column their zero-based positions."""
    entries, dim = matrix.tocoo(), f"{name}_entry"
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
