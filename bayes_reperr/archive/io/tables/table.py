"""A table under its own header, and the turning of its text into numbers."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import NoReturn, TypeAlias
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.io.names import key_of
from bayes_reperr.archive.io.tables.cells import as_text
from bayes_reperr.archive.io.tables.columns import USUAL_NAMES, annotation, locate, no_column
from bayes_reperr.errors import InputError, NoUsableRows, listing

OneTable: TypeAlias = str | PathLike[str] | pd.DataFrame | xr.Dataset
TableSource: TypeAlias = OneTable | Sequence[OneTable]
"""A path, a pattern with wildcards, a data frame, a dataset of stations, or several of them."""

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", ".", "missing", "<na>"}
_PLAIN = re.compile(r"(?:(?:-?[0-9]{1,30}+(?:\.[0-9]*+)?+(?:e[-+]?[0-9]{1,2}+)?+)?+(?:\0|$))*+")
"""Numbers or empty cells, joined by nulls."""


@dataclass(frozen=True)
class TableOptions:
    """Settles what a table cannot say for itself."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """The file's name for any of the standard columns, such as {"site": "WMO number"}."""
    encoding: str | None = None
    decimal: str | None = None
    """The decimal mark, "." or ",", where a number such as 1,234 could be read both ways."""
    date_order: str | None = None
    """One of "dmy", "mdy" or "ymd", for dates such as 01/02/03."""
    timezone: str | None = None
    """The zone of times that state none, such as "Europe/Madrid". By default, UTC."""
    limits_sites: bool = field(default=False, repr=False)
    """Whether reading stops with an error, as soon as a table of one variable has too many."""

    def __post_init__(self) -> None:
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"--date-order must be dmy, mdy or ymd, not '{self.date_order}'.")
        if self.timezone and self.timezone not in available_timezones():
            raise InputError(f"--timezone '{self.timezone}' is not a name like Europe/Madrid.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be a point or a comma, not '{self.decimal}'.")
        if unknown := set(self.columns) - set(USUAL_NAMES):
            raise InputError(
                f"--column cannot set '{listing(unknown)}'. Choose from {listing(USUAL_NAMES, 50)}."
            )


@dataclass(frozen=True, eq=False)
class Table:
    """Stripped text, or a frame's numbers and times, under its own header and by line number."""

    cells: pd.DataFrame
    name: str
    options: TableOptions
    units: Mapping[str, str] = field(default_factory=dict)
    """The units by header, where a row of units or an attribute states them."""
    starts: Mapping[int, str] = field(default_factory=dict)
    """If several files were joined, the number after which the lines of each begin."""

    def __len__(self) -> int:
        return len(self.cells)

    def line(self, number: int) -> str:
        """A row's file, and its line in that file."""
        start = max((start for start in self.starts if start < number), default=0)
        return f"{self.starts.get(start, self.name)}, line {number - start}"

    def lines(self, numbers: Sequence[int] | pd.Index) -> str:
        if self.starts:
            return listing(map(self.line, numbers))
        return f"lines {listing(numbers)}"

    @property
    def files(self) -> pd.Series:
        """The name of each row's file."""
        names = pd.Series(self.starts or {0: self.name}, dtype=object)
        return names.reindex(self.cells.index - 1, method="ffill").set_axis(self.cells.index)

    def where(self, kept: pd.Series | np.ndarray) -> "Table":
        if not kept.any():
            raise NoUsableRows(
                f"{self.name} has no usable rows. Check its values, --start and --end."
            )
        return self if kept.all() else replace(self, cells=self.cells[np.asarray(kept)])

    def taking(self, column: str, header: str) -> "Table":
        """The same table, with the column under this header as a standard one."""
        columns = {**self.options.columns, column: header}
        return replace(self, options=replace(self.options, columns=columns))

    def rewritten(self, text: pd.Series) -> "Table":
        """The same table, with new text in the column of that name."""
        cells = self.cells.copy(deep=False)
        cells[text.name] = text.astype(object)
        return replace(self, cells=cells)

    def header(self, column: str) -> str:
        return str(self.cells_of(column).name)

    def annotation(self, column: str) -> str:
        """What is stated beside a column's name, which is most often its units."""
        header = self.header(column)
        return self.units.get(header) or annotation(header)

    def has(self, column: str) -> bool:
        return locate(column, list(self.cells), self.options.columns) is not None

    def text(self, column: str) -> pd.Series:
        cells = self.cells_of(column)
        return cells if cells.dtype == object else as_text(cells)

    def cells_of(self, column: str) -> pd.Series:
        """A standard column, or any other by its own name."""
        position = locate(column, list(self.cells), self.options.columns)
        if position is None:
            raise no_column(self.name, [column], list(self.cells))
        header = self.cells.columns[position]
        named = self.options.columns.get(column, column) == header
        if (
            sum(
                other == header if named else key_of(other) == key_of(header)
                for other in self.cells
            )
            > 1
        ):
            raise InputError(f"{self.name} has two columns named '{header}'. Rename or remove one.")
        return self.cells.iloc[:, position]

    def plain_numbers(self, column: str) -> pd.Series | None:
        """The quick way to `numbers`, for a column that is written as a program writes them."""
        cells = self.cells_of(column)
        if cells.dtype.kind in "fiu" and not np.isinf(cells).any():
            numbers = cells.to_numpy(dtype=float)
            return pd.Series(np.where(numbers == -9999, np.nan, numbers), cells.index)
        text = self.text(column)
        codes, distinct = pd.factorize(text)
        if self.options.decimal == "," or not _PLAIN.fullmatch("\0".join(distinct)):
            return None
        values = np.array([float(cell or "nan") for cell in distinct])
        return pd.Series(np.where(values == -9999, np.nan, values)[codes], text.index)

    def numbers(self, column: str) -> pd.Series:
        """A column of floats, with NaN for an empty cell, NA or -9999."""
        plain = self.plain_numbers(column)
        if plain is not None:
            return plain
        text = self.text(column)
        codes, distinct = pd.factorize(text)
        written = pd.Series(distinct, dtype=object).str.normalize("NFKC")
        written = written.str.replace("^[\u2212\u2013]", "-", regex=True)
        absent = written.str.lower().isin(MISSING)
        values = pd.to_numeric(self._plain(written.mask(absent, ""), column), errors="coerce")
        self.refuse((~np.isfinite(values) & ~absent).to_numpy()[codes], column, "is not a number")
        return pd.Series(values.mask(values == -9999).to_numpy(dtype=float)[codes], text.index)

    def refuse(self, bad: pd.Series | np.ndarray, column: str, problem: str) -> None:
        """Raise for the first row in a mask, naming its line and value."""
        if bad.any():
            self._raise(self.text(column)[np.asarray(bad)], problem)

    def _raise(self, bad: pd.Series, problem: str) -> NoReturn:
        more = f" (and {len(bad) - 1} more like it)" if len(bad) > 1 else ""
        remedy = "" if problem.endswith(".") else ". Correct or remove that row."
        raise InputError(
            f"{self.line(bad.index[0])}{more}: {bad.name} '{bad.iloc[0]}' {problem}{remedy}"
        )

    def _plain(self, written: pd.Series, column: str) -> pd.Series:
        """Numbers with a decimal point and without thousands separators."""
        written = written.str.replace(r"(?<=\d)[ '\u2019\u202f](?=\d{3}\b)", "", regex=True)
        mark = self.options.decimal or self._decimal_mark(written, column)
        group = re.escape("," if mark == "." else ".")
        grouped = written.str.fullmatch(
            rf"[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+({re.escape(mark)}\d*)?"
        )
        written = written.mask(grouped, written.str.replace(group, "", regex=True))
        return written.str.replace(group, "?", regex=True).str.replace(",", ".")

    def _decimal_mark(self, written: pd.Series, column: str) -> str:
        """Judge by this column first, and by the whole table if all it has is the like of 1,234."""
        if not written.str.contains(",").any():
            return "."
        doubtful = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
        every = pd.unique(
            self.cells.loc[:, (self.cells.dtypes == "O").to_numpy()].to_numpy().ravel()
        )
        for cells in (written, pd.Series(every, dtype=object)):
            telling = cells[~cells.str.fullmatch(doubtful)]
            commas = telling.str.fullmatch(r"[+-]?(\d+|\d{1,3}(\.\d{3})+),\d+([eE][+-]?\d+)?").sum()
            points = telling.str.fullmatch(r"[+-]?(\d+|\d{1,3}(,\d{3})+)\.\d+([eE][+-]?\d+)?").sum()
            if commas or points:
                return "," if commas > points else "."
        text = self.text(column)
        problem = "may hold a decimal comma or a thousands separator. Settle it with --decimal."
        self.refuse(text.str.fullmatch(doubtful), column, problem)
        return "."
