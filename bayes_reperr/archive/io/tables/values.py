"""A column of measurements: its numbers, and the letters, flags and units that come with them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_reperr.archive.io.codes import is_code, isolated_codes, spelled
from bayes_reperr.archive.io.tables.cells import all_as_text
from bayes_reperr.archive.io.tables.table import MISSING, Table
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.units import convert, is_unit, same, size_of_unit
from bayes_reperr.errors import InputError, listing

_TRACE = ("t", "tr", "trace")
_WITH_SUFFIX = (
    r"^([-+\u2212]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s*[(\[;|]?([^\d\s.,:/()\[\];|+-][^)\]]*?)[)\]]?$"
)
_WITH_CODE = r"^([-+]?\d{3,6}),([0-9A-Z])$"
_FAILED_CODES = ("2", "3", "6", "7")
"""Suspect or erroneous, in NOAA's Integrated Surface Database, whose cells these are."""
_NO_UNIT = r"\d+ ?(m|cm|hPa|h|hr|min)|min|max|mean|avg"
"""What else a header puts in brackets: a height, a level, a period or a statistic."""


class Measured(NamedTuple):
    values: pd.Series
    flags: pd.Series
    """What followed each number, unless it was a unit, which goes in `units`."""
    units: pd.Series


def measured(table: Table, column: str, notes: Notes) -> Measured:
    """Any cell without a digit stands for a missing value, but for a trace, which is zero."""
    plain = table.plain_numbers(column)
    if plain is not None:
        empty = pd.Series("", plain.index, object, table.header(column))
        return Measured(plain, empty, empty)
    text = table.text(column)
    what = f"cells of '{table.header(column)}' in {table.name}"
    codes, distinct = pd.factorize(text)
    cells = pd.Series(distinct, dtype=object)
    counts = np.bincount(codes)
    lettered = ~cells.str.contains(r"\d") | cells.str.fullmatch(r"#[A-Z/0]+[!?]")
    table.refuse(
        lettered.to_numpy()[codes] & lettered.all() & (text != ""), column, "is not a number"
    )
    trace = cells.str.lower().isin(_TRACE) & ~cells.str.match(r"-0*[1-9]\d?(?!\d)").any()
    unusual = lettered & ~trace & ~cells.str.lower().isin(MISSING)
    notes.add(counts[unusual].sum(), what, f"taken as missing: {listing(cells[unusual])}")
    notes.add(counts[trace].sum(), what, "a trace, taken as zero")

    cells = cells.mask(lettered, "").mask(trace, "0")
    if _has_quality_codes(cells[~lettered], table):
        numbers, suffixes = (part for _, part in cells.str.extract(_WITH_CODE).fillna("").items())
        numbers = numbers.mask(numbers.str.fullmatch(r"[-+]?9+"), "")
        notes.add(len(text), what, "split at the comma, into a value and its quality code")
        flags = suffixes.where(suffixes.isin(_FAILED_CODES), "")
        units = cells.str[:0]
    else:
        numbers, flags, units = _split(cells, lettered)

    def by_row(series: pd.Series) -> pd.Series:
        return pd.Series(series.to_numpy(object)[codes], text.index, object, text.name)

    return Measured(table.rewritten(by_row(numbers)).numbers(column), by_row(flags), by_row(units))


def screened(table: Table, column: str, notes: Notes) -> pd.Series:
    """Numbers that have no forecast to be held against, so that a code is known by its isolation.

    99 and 999 are spared, since they are likely heights.
    """
    values = measured(table, column, notes).values
    distinct = np.unique(values.dropna())
    suspect = is_code(distinct) & ~np.isin(distinct, (99, 888, 999))
    codes = distinct[
        isolated_codes(distinct, suspect) | (suspect & np.isin(distinct, _never(distinct)))
    ]
    what = f"cells of '{table.header(column)}' in {table.name}"
    notes.add(values.isin(codes).sum(), what, f"taken as missing: {spelled(codes)}")
    return values.mask(values.isin(codes))


def stated_units(table: Table, column: str, notes: Notes) -> str:
    """The units stated by a header, a row of units or an attribute."""
    stated = table.annotation(column)
    if table.header(column) in table.units and stated.lower() not in MISSING:
        return stated
    if not stated or re.fullmatch(_NO_UNIT, stated, re.I):
        return ""
    notes.add(
        not is_unit(stated), f"headers of {table.name}", f"'{stated}' is not taken for a unit"
    )
    return stated if is_unit(stated) else ""


def in_one_unit(
    values: pd.Series, units: pd.Series, requested: str | None, name: str, notes: Notes
) -> tuple[pd.Series, pd.Series, str]:
    """The values, the factor for their errors, and their units: `requested`, or the commonest."""
    counts = units[units != ""].value_counts()
    size = pd.Series(1.0, values.index)
    target = requested or next(iter(counts.index), "")
    if all(same(unit, counts.index[0]) for unit in counts.index):
        if requested and len(counts) and not same(requested, counts.index[0]):
            notes.caution(
                f"{name} states the units '{counts.index[0]}', but its values are taken to be in "
                f"'{requested}', as --obs-units says. Leave that option out if the file is right."
            )
        return values, size, target
    if not requested and (units == "").any():
        line = units.index[units == ""][0]
        raise InputError(
            f"{name}, line {line}, has no units, and others have {listing(counts.index)}."
        )
    converted = values.copy()
    for unit in (unit for unit in counts.index if not same(unit, target)):
        # A code keeps its digits, so that it is still known for one.
        rows = (units == unit) & ~values.isin(_never(np.unique(values)))
        converted[rows] = convert(values[rows].to_numpy(), unit, target, f"some rows of {name}")
        size[rows] = size_of_unit(unit, target)
        notes.add(rows.sum(), f"rows of {name}", f"converted from {unit} to {target}")
    return converted, size, target


def _never(numbers: np.ndarray) -> np.ndarray:
    """The codes that are hardly ever a measurement: -999 and the like, and 9999.9."""
    return numbers[is_code(numbers) & ((numbers < -900) | ((numbers > 9999) & (numbers % 1 > 0)))]


def _has_quality_codes(cells: pd.Series, table: Table) -> bool:
    """Whether cells such as +0066,1 hold two things. A decimal comma has no padding before it."""
    if table.options.decimal == "," or not len(cells) or not cells.str.match(_WITH_CODE).all():
        return False
    padded = r"(\+|-?0)\d{2,5},[0-9A-Z]"
    return cells.str.len().nunique() == 1 and bool(
        cells.str.fullmatch(padded).any()
        or all_as_text(table.cells.iloc[:1]).iloc[0].str.fullmatch(padded).any()
    )


def _split(cells: pd.Series, lettered: pd.Series) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Numbers, flags and units from the likes of 12.3s, 12.3 (E) and 12.3 °C."""
    numbers, suffixes = (part for _, part in cells.str.extract(_WITH_SUFFIX).fillna("").items())
    everywhere = (suffixes != "")[~lettered].all()
    known = [
        s for s in set(suffixes) if is_unit(s) and (len(s) > 1 or (everywhere and s in "CFK%m"))
    ]
    units = suffixes.isin(known)
    flags = ~units & suffixes.str.fullmatch(r"[A-Za-z*#?]{1,3}")
    return cells.mask(units | flags, numbers), suffixes.where(flags, ""), suffixes.where(units, "")
