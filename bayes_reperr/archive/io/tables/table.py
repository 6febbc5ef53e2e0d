"""The one table reader: find the header and the columns, and turn their text into values."""

import re
import unicodedata
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import NoReturn, TypeAlias
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from bayes_reperr.archive.io.tables import text as table_files
from bayes_reperr.archive.io.tables.columns import USUAL_NAMES, key_of, locate, no_column
from bayes_reperr.archive.io.tables.text import Rows
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing

TableSource: TypeAlias = str | PathLike[str] | pd.DataFrame

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", ".", "missing", "<na>"}
_HEADER_WITHIN, _BATCH = 100, 100_000
_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx"}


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
    """Of times that state none, such as "Europe/Madrid". By default, UTC."""

    def __post_init__(self) -> None:
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"--date-order must be dmy, mdy or ymd, not '{self.date_order}'.")
        if self.timezone and self.timezone not in available_timezones():
            raise InputError(f"--timezone '{self.timezone}' is not a name like Europe/Madrid.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be a point or a comma, not '{self.decimal}'.")
        if unknown := set(self.columns) - set(USUAL_NAMES):
            raise InputError(
                f"--column cannot set '{listing(unknown)}'. Choose from {listing(USUAL_NAMES, 30)}."
            )


@dataclass(frozen=True, eq=False)
class Table:
    """Stripped text under the file's own header, indexed by line number."""

    cells: pd.DataFrame
    name: str
    options: TableOptions

    def has(self, column: str) -> bool:
        return locate(column, list(self.cells), self.options.columns) is not None

    def text(self, column: str) -> pd.Series:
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

    def numbers(self, column: str) -> pd.Series:
        """A column of floats, with NaN for an empty cell, NA or -9999."""
        text = self.text(column)
        codes, distinct = pd.factorize(text)
        written = pd.Series(distinct, dtype=object).str.replace("\u2212", "-")
        absent = written.str.lower().isin(_MISSING)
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
            f"{self.name}, line {bad.index[0]}{more}: {bad.name} '{bad.iloc[0]}' {problem}{remedy}"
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
        for cells in (written, pd.Series(pd.unique(self.cells.to_numpy().ravel()), dtype=object)):
            telling = cells[~cells.str.fullmatch(doubtful)]
            commas = telling.str.fullmatch(r"[+-]?(\d+|\d{1,3}(\.\d{3})+),\d+([eE][+-]?\d+)?").sum()
            points = telling.str.fullmatch(r"[+-]?(\d+|\d{1,3}(,\d{3})+)\.\d+([eE][+-]?\d+)?").sum()
            if commas or points:
                return "," if commas > points else "."
        text = self.text(column)
        problem = "may hold a decimal comma or a thousands separator. Settle it with --decimal."
        self.refuse(text.str.fullmatch(doubtful), column, problem)
        return "."


def source_name(source: TableSource) -> str:
    return "the data frame" if isinstance(source, pd.DataFrame) else str(source)


def is_table(source: object) -> bool:
    """Whether a source that could also be a gridded field is a table."""
    if isinstance(source, str | PathLike):
        return bool(_SUFFIXES & {suffix.lower() for suffix in Path(source).suffixes})
    return isinstance(source, pd.DataFrame)


def read_table(
    source: TableSource,
    required: Sequence[str],
    options: TableOptions,
    notes: Notes,
    otherwise: Sequence[str] = (),
) -> Table:
    """Read a file or a data frame with the `required` standard columns, or `otherwise` those."""
    name = source_name(source)
    closest: tuple[list[str], list[str]] = (list(required), [])
    for rows in map(iter, _candidates(source, options, notes)):
        above = 0
        for _, header in islice(rows, _HEADER_WITHIN):
            absent = [
                column for column in required if locate(column, header, options.columns) is None
            ]
            if not absent or (
                otherwise and None not in (locate(c, header, options.columns) for c in otherwise)
            ):
                notes.add(above, f"lines of {name}", "above the header")
                table = Table(_body(header, rows, name, notes), name, options)
                _note_choices(table, otherwise if absent else required, notes)
                return table
            above += any(header)
            if len(absent) < len(closest[0]) or not any(closest[1]):
                closest = (absent, header)
    raise no_column(name, *closest)


def _candidates(source: TableSource, options: TableOptions, notes: Notes) -> Iterable[Rows]:
    """The rows under each way in which the source might be read."""
    if isinstance(source, pd.DataFrame):
        levels = [level for level in source.index.names if level and level not in source]
        frame = source.reset_index(levels) if levels else source
        parts = (frame.iloc[start : start + _BATCH] for start in range(0, len(frame), _BATCH))
        cells = (
            p.astype(object).where(p.notna(), "").astype(str).to_numpy().tolist() for p in parts
        )
        return [enumerate(chain([list(map(str, frame))], chain.from_iterable(cells)), 1)]
    name, content = str(source), table_files.read_bytes(Path(source).expanduser())
    if table_files.is_workbook(content):
        return table_files.sheets(content, name)
    text, guess = table_files.decode(content, options.encoding, name)
    notes.add(bool(guess), f"encodings of {name}", f"taken as {guess}; see --encoding")
    return table_files.splittings(text, name)


def _note_choices(table: Table, columns: Sequence[str], notes: Notes) -> None:
    """Say which column was taken where several have one of the usual names."""
    for column in (c for c in columns if c not in table.options.columns):
        usual = set(USUAL_NAMES[column].split()) - set(USUAL_NAMES["hour"].split())
        taken = table.text(column).name
        others = [header for header in table.cells if key_of(header) in usual and header != taken]
        why = f"'{taken}' is taken for {column}, and not {listing(others)}; see --column"
        notes.add(len(others), f"columns of {table.name}", why)


def _body(header: list[str], rows: Rows, name: str, notes: Notes) -> pd.DataFrame:
    header = [_clean(cell) for cell in header]
    width = max(i for i, cell in enumerate(header, start=1) if cell)
    body, lines, skipped = list[str](), array("q"), 0
    clean = lru_cache(2**18)(_clean)  # Equal cells then share one string, which saves most memory.
    for line, cells in rows:
        row = list(map(clean, cells))
        if not any(row):
            continue
        if row[:width] == header[:width] or (row[0].startswith("#") and not any(row[1:])):
            skipped += 1
        elif any(row[len(header) :]):
            raise InputError(
                f"{name}, line {line}: {len(row)} cells under a header of {len(header)}. Put "
                "quotation marks around any value that holds the delimiter."
            )
        else:
            body += row if len(row) == width else (row + [""] * width)[:width]
            lines.append(line)
    notes.add(skipped, f"lines of {name}", "comments or repeats of the header")
    if not body:
        raise InputError(f"{name} has a header but no rows.")
    table = np.array(body, dtype=object).reshape(-1, width)
    return pd.DataFrame(table, np.array(lines), header[:width], dtype=object, copy=False)


def _clean(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.replace("\u00a0", " ").replace("\u200b", "")).strip()
