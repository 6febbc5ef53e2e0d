"""A table of departures, or of observations beside their background and analysis."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from bayes_reperr.archive.io.codes import without_codes
from bayes_reperr.archive.io.tables.places import coordinate, geometry_of
from bayes_reperr.archive.io.tables.quality import means_good
from bayes_reperr.archive.io.tables.reader import read_table
from bayes_reperr.archive.io.tables.table import Table, TableOptions, TableSource
from bayes_reperr.archive.io.tables.times import read_times
from bayes_reperr.archive.io.tables.values import measured
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing
from bayes_reperr.innovations.table import Innovations, usable

_TEXT = ("variable", "type", "site", "region", "units")
_SIZES = ("background_sd", "error_sd", "nyquist")
_LAST_STEP = 20_000
"""Times that start below this count steps. Spreadsheets' serial dates start above it."""


def read(
    source: TableSource, member_columns: Sequence[str], options: TableOptions, notes: Notes
) -> Innovations:
    table = read_table(source, ["value"], options, notes, otherwise=[["innovation"]])
    members = np.transpose([_values(table, column, notes) for column in member_columns])
    rows = pd.DataFrame(_departures(table, members, notes))
    for column in filter(table.has, _TEXT):
        rows[column] = table.text(column)
    geometry = geometry_of(table)
    axes = geometry.names if all(map(table.has, geometry.names)) else ()
    for column in filter(table.has, (*_SIZES, "level", "channel", "azimuth", "tilt")):
        rows[column] = table.numbers(column)
    for axis in axes:
        rows[axis] = coordinate(table, axis, geometry)
    for column in filter(table.has, _SIZES):
        table.refuse(rows[column] < 0, column, "is negative")
    if "nyquist" in rows:
        table.refuse(rows["nyquist"] == 0, "nyquist", "is zero")
    for column in filter(table.has, ("time", "cycle")):
        rows[column] = _times(table, column, notes)
    timed = "time" in rows or "cycle" in rows
    notes.add(bool(axes) and not timed, f"times of {table.name}", "absent, so it is one cycle")

    identified = timed and (axes or table.has("site"))
    faults = {
        "a quality flag that is not 0": ~means_good(table.text("qc")) if table.has("qc") else False,
        "a missing value": rows["innovation"].isna(),
        "repeats of an earlier row": rows.duplicated() & bool(identified),
    }
    kept = usable(table.name, faults, notes)
    return Innovations.of(rows[kept], members[kept] if len(member_columns) > 1 else None)


def _values(table: Table, column: str, notes: Notes) -> pd.Series:
    """With NaN for letters, and for numbers that carry a flag."""
    parsed = measured(table, column, notes)
    flagged = parsed.flags != ""
    why = f"taken as missing for their flags: {listing(parsed.flags[flagged].unique())}"
    notes.add(flagged.sum(), f"cells of '{table.header(column)}' in {table.name}", why)
    units = parsed.units[parsed.units != ""].unique()
    if len(units) > 1:
        raise InputError(
            f"'{table.header(column)}' in {table.name} mixes {listing(units)}. Give the numbers "
            "alone, with their units in a column 'units'."
        )
    return parsed.values.mask(flagged)


def _departures(table: Table, members: np.ndarray, notes: Notes) -> dict[str, pd.Series]:
    departures = {}
    values = cache(lambda column: _values(table, column, notes))
    for name, other in {"innovation": "forecast", "residual": "analysis"}.items():
        if name == "innovation" and members.size and table.has("value"):
            terms = np.column_stack([values("value"), members])
        elif table.has(name):
            terms = values(name).to_numpy()[:, None]
        elif table.has("value") and table.has(other):
            terms = np.column_stack([values("value"), values(other)])
        else:
            continue
        departures[name] = _difference(terms, table, notes)
    if "innovation" not in departures:
        raise InputError(
            f"{table.name} has no background and no innovation among: {listing(table.cells, 20)}. "
            "Name the members with --forecast-columns, or use --column forecast=NAME."
        )
    return departures


def _difference(terms: np.ndarray, table: Table, notes: Notes) -> pd.Series:
    """The first column less the mean of any others. Each may be a code for a missing value."""
    others = terms[:, 1:].mean(axis=1) if terms.shape[1] > 1 else 0
    values = pd.Series(terms[:, 0] - others, table.cells.index)
    present = np.isfinite(terms)
    suspects = (np.isnan(without_codes(terms, present, Notes())) & present).sum(axis=1)
    variable = table.text("variable") if table.has("variable") else 0 * values.index
    usual = values.abs().where(suspects == 0).groupby(variable).transform("median")
    far = (~(values.abs() <= 15 * usual) | (suspects > 1)).to_numpy()[:, None] & present
    return values.mask(np.isnan(without_codes(terms, far, notes)).any(axis=1))


def _times(table: Table, column: str, notes: Notes) -> np.ndarray:
    named = {**table.options.columns, "time": table.text(column).name}
    if column != "time":  # Alone, so that it is not joined with a time of day.
        cells = table.text(column).to_frame()
        table = replace(table, cells=cells, options=replace(table.options, columns=named))
    try:
        steps = table.numbers("time").min() < _LAST_STEP
    except InputError:
        steps = False
    return read_times(table, "steps" if steps else "standard", notes)
