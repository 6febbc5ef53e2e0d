"""Which cells of a table are the observations: its column of values, and its variable and level."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_reperr.archive.io.tables.cells import all_as_text, as_text
from bayes_reperr.archive.io.tables.columns import USUAL_NAMES, locate, no_column
from bayes_reperr.archive.io.tables.levels import varies_at_a_site, with_stated_level
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing

_IN_A_NAME = r"(?i)(?<![^\W_]){}(?=$|[\W_]|h\d{{4}})"
"""A site in a file's name, as in obs_03772.csv or NDBC's 41001h2020.txt."""


def with_values(
    table: Table, variables: Sequence[str], sites: Sequence[str], notes: Notes
) -> Table:
    """The table with a column `value`: one named for a variable, or the only one left.

    A table with a column for each of these `sites` is stacked, to give a row per observation.
    """
    headers = [str(header) for header in table.cells]
    valued = table.has("value") or "value" in table.options.columns
    if not (valued or table.has("site")) and (wide := [h for h in headers if h in sites]):
        return _melted(table, wide, notes)
    if sites and not any(map(table.has, ("site", "lat", "x"))):
        table = _named_by_file(table, sites, notes)
    if valued:
        table.cells_of("value")
        return table
    named = [
        i for name in variables if (i := locate("value", headers, {"value": name})) is not None
    ]
    candidates = [headers[i] for i in named] or _unknown(table)
    if not candidates or (len(candidates) > 1 and not named):
        raise no_column(table.name, ["value"], headers)
    notes.add(1, f"columns of {table.name}", f"'{candidates[0]}' is taken for value; see --column")
    return table.taking("value", candidates[0])


def at_one_level(table: Table, level: float | None, notes: Notes) -> Table:
    """The rows of one variable at this level. If none is chosen, no site may have several."""
    # A pressure or a depth may be a measurement, so that only --level makes levels of them.
    levelled = table if table.has("level") else None
    if levelled is None and level is not None:
        levelled = with_stated_level(table, level)
    return table if levelled is None else _one_level(levelled, level, notes)


def _one_level(table: Table, level: float | None, notes: Notes) -> Table:
    levels = table.text("level")
    if levels.nunique() < 2:
        return table
    if level is not None:
        return _rows_with(table, "level", f"{level:.10g}", notes)
    if varies_at_a_site(table):
        raise InputError(
            f"{table.name} has several levels at one site: {listing(levels.unique(), 12)}. "
            "Choose one with --level."
        )
    why = f"'{levels.name}' differs between sites, and is not used: {listing(levels.unique())}"
    notes.add(levels.nunique(), f"levels of {table.name}", why)
    return table


def selected_rows(table: Table, select: Mapping[str, object], notes: Notes) -> Table:
    for column, value in select.items():
        if column in table.cells:
            table = _rows_with(table, column, str(value), notes)
    return table


def refuse_corrected(table: Table) -> None:
    """A fit's bias would be taken from the values of an exported table a second time."""
    is_export = {"observed", "correction", "advised_variance"} <= set(table.cells)
    if is_export and table.header("value") == "value":
        raise InputError(
            f"The values in {table.name} have been corrected already, by an export. Give the "
            "original observations, or take this table's own with --column value=observed."
        )


def files_named(sources: Sequence[Path], name: str) -> list[Path]:
    """The files with this word in their names."""
    return [path for path in sources if re.search(_IN_A_NAME.format(re.escape(name)), path.stem)]


def _rows_with(table: Table, column: str, value: str, notes: Notes) -> Table:
    text = table.text(column)
    held = pd.Series(text.unique(), dtype=object)
    numbers = pd.to_numeric(held.str.replace(",", "."), errors="coerce")
    close = np.isclose(numbers, pd.to_numeric(value, errors="coerce"), rtol=1e-6, atol=0)
    kept = text.isin(held[close | (held == value)])
    if not kept.any():
        raise InputError(
            f"{table.name} has no {text.name} = {value}. Choose from: {listing(held, 20)}."
        )
    notes.add((~kept).sum(), f"rows of {table.name}", f"whose {text.name} is not {value}")
    return table.where(kept)


def _unknown(table: Table) -> list[str]:
    """The columns with no usual name that hold numbers, less any that count the rows."""
    headers = [str(header) for header in table.cells]
    aliases = table.options.columns
    known = {locate(column, headers, aliases) for column in USUAL_NAMES}
    return [
        header
        for i, header in enumerate(headers)
        if i not in known
        and header
        and as_text(table.cells.iloc[:200, i]).str.match(r"[-+]?[\d.]").any()
    ]


def _named_by_file(table: Table, sites: Sequence[str], notes: Notes) -> Table:
    """A file of one station may leave its name to that of the file, or to a list of one."""
    files = table.files
    site_of = {}
    for file in files.unique():
        stem = Path(file).stem
        named = {site for site in sites if re.search(_IN_A_NAME.format(re.escape(site)), stem)}
        named = named or set(sites)
        if len(named) != 1:
            return table
        site_of[file] = named.pop()
    why = f"without a column of sites, and taken for those of {listing(site_of.values())}"
    notes.add(len(site_of), "tables", why)
    return table.rewritten(files.map(site_of).rename("site"))


def _melted(table: Table, wide: list[str], notes: Notes) -> Table:
    """Its rows are numbered anew, since each line now gives several."""
    unlisted = [header for header in _unknown(table) if header not in wide]
    notes.add(
        len(unlisted), f"columns of {table.name}", f"not listed as sites: {listing(unlisted)}"
    )
    kept = [header for header in table.cells if header not in (*wide, *unlisted)]
    is_typed = all(table.cells[header].dtype.kind in "fiu" for header in wide)
    cells = (table.cells if is_typed else all_as_text(table.cells)).melt(
        kept, wide, "site", "value"
    )
    cells = cells.astype({"site": object} if is_typed else object)
    units = {table.units.get(header, "") for header in wide}
    if any(units):
        cells["units"] = cells["site"].map(table.units).astype(object)
    name = f"{table.name} (stacked)"
    return replace(table, cells=cells.set_axis(cells.index + 1), name=name, starts={})
