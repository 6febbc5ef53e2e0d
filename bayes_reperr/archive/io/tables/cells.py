"""The cells of a table as text, whatever their types."""

import numpy as np
import pandas as pd


def as_text(column: pd.Series) -> pd.Series:
    """A column as text, in which a missing value is empty."""
    is_mixed = column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) != "string"
    if column.dtype == object and not is_mixed:
        return column
    codes, distinct = pd.factorize(column.map(_plain) if is_mixed else column)
    values = distinct.to_numpy() if column.dtype.kind == "f" else distinct
    text = np.array([*map(str, values), ""], dtype=object)[codes]
    return pd.Series(text, column.index, object, column.name)


def all_as_text(cells: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([as_text(column) for _, column in cells.items()], axis=1)


def _plain(cell: object) -> object:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return cell if pd.api.types.is_scalar(cell) else str(cell)
