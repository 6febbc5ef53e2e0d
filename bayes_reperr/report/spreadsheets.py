"""The operators as CSV files that are safe to open in a spreadsheet."""

import csv
import re
from pathlib import Path

import pandas as pd
import xarray as xr

from bayes_reperr.inference.quantities import QUANTITIES

GROSS_PROBABILITY = "gross_probability.csv"
_INDEX = "contents.csv"
_BYTE_ORDER_MARKS = "\xef\xbb\xbf\xff\xfe"
_TABLES = {
    "site": "sites",
    "coarse_cell": "coarse_cells",
    "fine_cell": "fine_cells",
    "term": "terms",
    "wavenumber": "wavenumbers",
}
_FACTORS = {
    "Hf_sparse": ("site", "coarse_cell"),
    "HGp_sparse": ("site", "coarse_cell"),
    "truth_whitening": ("fine_cell", "fine_cell"),
    "map_left": ("coarse_cell", "coarse_cell"),
    "map_right": ("coarse_cell", "fine_cell"),
}
"""The rows and columns of the sparse matrices that are not between sites."""
_OPERATOR = re.compile(
    rf"({'|'.join([*QUANTITIES, *_FACTORS, 'bias'])})(_(map|lower|upper|exact|whitening|\d+))*"
)
"""The name of anything that the index lists."""
_MAPS = "maps.csv"
_LEFT_OUT = ("Pt", "S_rows")
_DESCRIBED = ("units", "long_name")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_all(operators: xr.Dataset, folder: Path) -> None:
    """A file for each matrix, a table for the vectors along each dimension, and their index."""
    contents = []
    for name, array in operators.items():
        if str(name).removesuffix("_lower").removesuffix("_upper") in _LEFT_OUT:
            continue
        if "map_layer" in array.dims:
            contents.append((name, _MAPS, *map(array.attrs.get, _DESCRIBED)))
            continue
        if array.ndim == 3:
            for lag, matrix in zip(array["lag"].values, array, strict=True):
                file = f"{name}_{lag}.csv"
                write_matrix(matrix, folder / file)
                contents.append((f"{name}_{lag}", file, *map(array.attrs.get, _DESCRIBED)))
            continue
        if array.ndim == 2:
            file = f"{name}.csv"
            write_matrix(array, folder / file)
        elif array.dims[0] in _TABLES:
            file = f"{_TABLES[str(array.dims[0])]}.csv"
        elif f"{name}_row" in operators:
            file = f"{name}.csv"
            write_factor(operators, str(name), folder / file)
        else:
            continue
        contents.append((name, file, *map(array.attrs.get, _DESCRIBED)))
    if maps := [name for name, array in operators.items() if "map_layer" in array.dims]:
        write_table(operators[maps].to_dataframe().reset_index(), folder / _MAPS)
    for dim in _TABLES.keys() & operators.sizes:
        columns = {str(n): a.values for n, a in operators.coords.items() if a.dims == (dim,)}
        columns |= {str(n): a.values for n, a in operators.items() if a.dims == (dim,)}
        table = pd.DataFrame({dim: operators[dim].values} | columns)
        write_table(table, folder / f"{_TABLES[dim]}.csv")
    write_table(
        pd.DataFrame(contents, columns=["name", "file", "units", "meaning"]), folder / _INDEX
    )


def own_files(folder: Path) -> set[str]:
    """The files of an earlier export, even if a spreadsheet has since saved its index.

    A row of the index counts only if it names one of the operators, and the file that we give it.
    """
    index = folder / _INDEX
    if not index.is_file():
        return set()
    text = index.read_text(encoding="latin-1").replace("\0", "")
    if not re.match(r"\W*name\W+file\W+units\W+meaning\b", text.lstrip(_BYTE_ORDER_MARKS)):
        return set()
    tables = {_MAPS, *(f"{table}.csv" for table in _TABLES.values())}
    listed = {
        file
        for name, file in re.findall(r"^\W*(\w+)\W+(\w+\.csv)", text, re.MULTILINE)
        if _OPERATOR.fullmatch(name) and file in (f"{name}.csv", *tables)
    }
    return listed | {_INDEX, GROSS_PROBABILITY} if listed else set()


def write_matrix(matrix: xr.DataArray, path: Path) -> None:
    rows, columns = (matrix[dim] for dim in matrix.dims)
    table = pd.DataFrame(matrix.values, columns=columns.values)
    table.insert(0, str(rows.name), rows.values, allow_duplicates=True)
    write_table(table, path)


def write_factor(operators: xr.Dataset, name: str, path: Path) -> None:
    """A line for each entry of a sparse matrix."""
    ends = {
        end: operators[dim].values[operators[f"{name}_{end}"]]
        for end, dim in zip(("row", "column"), _FACTORS.get(name, ("site", "site")), strict=True)
    }
    write_table(pd.DataFrame(ends | {name: operators[name].values}), path)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Text is quoted, and the byte-order mark tells spreadsheets that it is UTF-8."""
    inert = table.map(_inert).rename(columns=_inert)
    inert.to_csv(path, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC)


def _inert(cell: object) -> object:
    """An apostrophe stops a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
