"""The cells of a data frame. Numbers and times keep their types, and all else becomes text."""

import numpy as np
import pandas as pd

from bayes_reperr.archive.io.tables.body import clean
from bayes_reperr.archive.io.tables.cells import as_text
from bayes_reperr.archive.io.tables.columns import offers
from bayes_reperr.archive.io.tables.text import Rows

_BATCH = 100_000


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """A named index is part of the table, and so is one of times if no column has those."""
    index = frame.index
    if isinstance(index, pd.DatetimeIndex) and not index.name:
        if offers("time", list(map(str, frame)), {}):
            return frame
        return frame.rename_axis("timestamp").reset_index()
    levels = [level for level in index.names if level and level not in frame]
    return frame.reset_index(levels) if levels else frame


def has_types(frame: pd.DataFrame) -> bool:
    """A frame that is all text may still hold lines above its header, or repeats of that."""
    return any(_keeps_its_type(column) for _, column in frame.items())


def typed_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """The cells, indexed by the line that each row has in a file, less empty rows and comments."""
    columns = [
        _typed(column) if _keeps_its_type(column) else _cleaned(column)
        for _, column in frame.items()
    ]
    cells = pd.concat([column.reset_index(drop=True) for column in columns], axis=1)
    cells = cells.set_axis([clean(str(name)) for name in frame], axis=1).set_axis(cells.index + 2)
    is_filled = (cells.notna() & (cells != "")).to_numpy()
    is_kept = is_filled.any(axis=1)
    is_lone = is_kept & ~is_filled[:, 1:].any(axis=1)
    is_kept[is_lone] = ~as_text(cells.iloc[is_lone, 0]).str.startswith("#")
    return cells if is_kept.all() else cells[is_kept]


def rows_as_text(frame: pd.DataFrame) -> Rows:
    """The header and then the rows, each with its line."""
    yield 1, list(map(str, frame))
    for start in range(0, len(frame), _BATCH):
        columns = [
            as_text(column).tolist() for _, column in frame.iloc[start : start + _BATCH].items()
        ]
        yield from enumerate(map(list, zip(*columns, strict=True)), start + 2)


def _keeps_its_type(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiuM"


def _typed(column: pd.Series) -> pd.Series:
    """Single precision is taken as it was meant: 6.1, and not 6.099999904."""
    if column.dtype.kind != "f" or column.dtype.itemsize >= 8:
        return column
    distinct, position = np.unique(column.to_numpy(), return_inverse=True)
    return pd.Series(distinct.astype(str).astype(float)[position], column.index)


def _cleaned(column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(as_text(column))
    cleaned = np.array([clean(cell) for cell in distinct], dtype=object)
    return pd.Series(cleaned[codes], column.index, dtype=object)
