"""Several tables as one, as when each station or each year has a file of its own."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from bayes_reperr.archive.io.tables.cells import all_as_text
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing

_ALIKE = ("time", "hour", "site", "lat", "lon", "y", "x", "value", "forecast", "level", "units")
"""If only some files had one of these, the rows of the others would lose their meaning."""


def joined(tables: Sequence[Table], notes: Notes) -> Table:
    """Lines are counted on from one file to the next. `Table.line` tells them apart again."""
    first = tables[0]
    name = f"{tables[0].name} and {len(tables) - 1} more"
    if len(tables) == 1:
        return first
    parts = []
    starts = {}
    units = dict[str, str]()
    start = 0
    for table in tables:
        _check_alike(first, table, units)
        parts.append(table.cells.set_axis(table.cells.index + start))
        starts[start] = table.name
        start = parts[-1].index[-1]
        units |= table.units
    if any(list(part) != list(first.cells) for part in parts):
        parts = [part.loc[:, part.columns != ""] for part in parts]
        if not all(part.columns.is_unique for part in parts):
            raise InputError(f"The headers of {name} differ, and repeat a name. Make them alike.")
    if not all(part.dtypes.equals(parts[0].dtypes) for part in parts):
        parts = [all_as_text(part) for part in parts]
    cells = pd.concat(parts)
    partial = [header for header in cells if not all(header in part for part in parts)]
    notes.add(len(partial), f"columns of {name}", f"empty for some files: {listing(partial)}")
    return replace(
        first, cells=cells.fillna(dict.fromkeys(partial, "")), name=name, units=units, starts=starts
    )


def _check_alike(first: Table, other: Table, units: dict[str, str]) -> None:
    headers = [{c: t.header(c) for c in _ALIKE if t.has(c)} for t in (first, other)]
    differing = [f"column for {c}" for c in _ALIKE if headers[0].get(c) != headers[1].get(c)]
    differing += [f"units for '{k}'" for k, v in other.units.items() if units.get(k, v) != v]
    if differing:
        raise InputError(
            f"{other.name} does not have the same {differing[0]} as the files before it, from "
            f"{first.name} on. Give all files one header, and state any units that differ in a "
            "column 'units'."
        )
