"""Of the lines under a header, which are rows? Others give units, comments or totals."""

import re
import unicodedata
from array import array
from functools import lru_cache

import numpy as np
import pandas as pd

from bayes_reperr.archive.io.tables.cells import all_as_text
from bayes_reperr.archive.io.tables.table import MISSING
from bayes_reperr.archive.io.tables.text import Rows
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.units import is_unit
from bayes_reperr.errors import InputError, listing

_NUMBER = r"[-+]?\.?\d[\d.,:/ TZ+-]*([eE][-+]?\d+)?"
_VALUE = r"[-+\u2212NSEW]?\.?\d|.*\d:\d\d"
_SCALED = r"1([eE]-?\d+)?|(10*|0\.0*1|1[eE]-?\d+|1/10+|10\^-?\d+) ?[^\d\s.,:/-].*"
_RULE = re.compile(r"(```|~~~)\w*|[-=:+]*(---|===)[-=:+]*|\(\d+ rows\)")
"""What Markdown and database shells draw around a table."""
_SUMMARY = r"(?i)(grand )?(totals?|sum|summe|gesamt|mean|average|count):?"


def read_body(cells: pd.DataFrame, name: str, notes: Notes) -> tuple[pd.DataFrame, dict[str, str]]:
    """The lines that are rows; and by header, any units that stand above them."""
    if not len(cells):
        raise InputError(f"{name} has a header but no rows.")
    cells = _without_totals(cells, name, notes)
    opening = all_as_text(cells.iloc[:100])
    first = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in opening.iloc[0]]
    words = _words_over_numbers(first, opening.iloc[1:])
    if not words:
        return cells, {}
    strange = not any(is_unit(word) or " since " in word for word in words)
    notes.add(strange, f"lines of {name}", f"taken as a row of units: {listing(words)}")
    return cells.iloc[1:], dict(zip(map(str, cells), first, strict=True))


def text_cells(header: list[str], rows: Rows, name: str, notes: Notes) -> pd.DataFrame:
    header = [clean(cell) for cell in header]
    width = max(i for i, cell in enumerate(header, start=1) if cell)
    body = list[str]()
    lines = array("q")
    skipped = 0
    rules = 0
    cached = lru_cache(2**18)(clean)  # Equal cells then share one string, which saves most memory.
    for line, cells in rows:
        row = list(map(cached, cells))
        if not any(row):
            continue
        if row[:width] == header[:width] or (row[0].startswith("#") and not any(row[1:])):
            skipped += 1
        elif not row[0][:1].isalnum() and _RULE.fullmatch("".join(row)):
            rules += 1
        elif any(row[len(header) :]) and any((row := _with_whole_times(row))[len(header) :]):
            raise InputError(
                f"{name}, line {line}: {len(cells)} cells under a header of {len(header)}. Put "
                "quotation marks around any value that holds the delimiter."
            )
        else:
            body += row if len(row) == width else (row + [""] * width)[:width]
            lines.append(line)
    notes.add(skipped, f"lines of {name}", "comments or repeats of the header")
    notes.add(rules, f"lines of {name}", "rules or fences around the table")
    table = np.array(body, dtype=object).reshape(-1, width)
    return pd.DataFrame(table, np.array(lines), header[:width], dtype=object, copy=False)


def _with_whole_times(row: list[str]) -> list[str]:
    """Where spaces part the cells, they also part a date from its time of day."""
    return re.sub(r"(\d[-/.]\d\d?[-/.]\d+)\0(?=\d\d?:\d\d)", r"\1 ", "\0".join(row)).split("\0")


def _without_totals(cells: pd.DataFrame, name: str, notes: Notes) -> pd.DataFrame:
    while len(cells) > 1 and _sums_up(
        last := all_as_text(cells.iloc[-1:]).iloc[0], cells.iloc[:-1]
    ):
        notes.add(1, f"lines of {name}", f"a closing row '{next(filter(None, last))}', left out")
        cells = cells.iloc[:-1]
    return cells


def _sums_up(last: pd.Series, above: pd.DataFrame) -> bool:
    """A spreadsheet's closing row has a label, and either unusual gaps or a column's sum."""
    label = next(filter(None, last))
    if not re.fullmatch(_SUMMARY, label):
        return False
    above = all_as_text(above)
    if label in above.to_numpy():
        return False
    if ((last.to_numpy() == "") & ((above.to_numpy() != "").mean(axis=0) > 0.5)).any():
        return True
    sums = above.apply(pd.to_numeric, errors="coerce").sum(min_count=2)
    return bool(np.isclose(pd.to_numeric(last, errors="coerce"), sums, 1e-4, 0).any())


def _words_over_numbers(first: list[str], below: pd.DataFrame) -> list[str]:
    """The words of a row that holds no number or date, as ERDDAP and data loggers write units.

    1, 1e-3 and 0.1 degC may be values as well as units, so only sure units count beside them.
    """
    numbered = [cell for cell in first if re.match(_VALUE, cell) and " since " not in cell]
    if not all(re.fullmatch(_SCALED, cell) for cell in numbered):
        return []

    def numeric(column: pd.Series) -> bool:
        present = column[~column.str.lower().isin(MISSING)]
        return bool(present.str.fullmatch(_NUMBER).mean() > 0.5)

    return [
        cell
        for i, cell in enumerate(first)
        if cell.lower() not in MISSING
        and not re.fullmatch(_NUMBER, cell)
        and (is_unit(cell) or " since " in cell or (len(cell) > 2 and not numbered))
        and numeric(below.iloc[:, i])
    ]


def clean(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.replace("\u00a0", " ").replace("\u200b", "")).strip()
