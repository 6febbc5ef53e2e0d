"""A table of departures, or of observations beside their background and analysis."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_reperr.archive.codes import without_codes
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reports import geometry_of
from bayes_reperr.archive.table_dates import read_times
from bayes_reperr.archive.tables import Table, TableOptions, TableSource, read_table
from bayes_reperr.errors import InputError, listing
from bayes_reperr.innovations.table import Innovations, usable

_TEXT = ("variable", "type", "site", "region", "units")
_SIZES = ("background_sd", "error_sd", "nyquist")
_LAST_STEP = 20_000
"""Times that start below this count steps. Spreadsheets' serial dates start above it."""


def read(
    source: TableSource, member_columns: Sequence[str], options: TableOptions, notes: Notes
) -> Innovations:
    table = read_table(source, ["value"], options, notes, otherwise=["innovation"])
    members = np.transpose([table.numbers(column) for column in member_columns])
    rows = pd.DataFrame(_departures(table, members, notes))
    for column in filter(table.has, _TEXT):
        rows[column] = table.text(column)
    geometry = geometry_of(table)
    axes = geometry.names if all(map(table.has, geometry.names)) else ()
    for column in filter(table.has, (*_SIZES, "level", "channel", "azimuth", "tilt", *axes)):
        rows[column] = table.numbers(column)
    for column in filter(table.has, _SIZES):
        table.refuse(rows[column] < 0, column, "is negative")
    if "nyquist" in rows:
        table.refuse(rows["nyquist"] == 0, "nyquist", "is zero")
    if "lat" in rows:
        table.refuse(rows["lat"].abs() > 90, "lat", "is not between -90 and 90")
    if table.has("time"):
        rows["time"] = _times(table)

    identified = table.has("time") and (axes or table.has("site"))
    faults = {
        "a quality flag that is not 0": table.numbers("qc") != 0 if table.has("qc") else False,
        "a missing value": rows["innovation"].isna(),
        "repeats of an earlier row": table.cells.duplicated() & bool(identified),
    }
    kept = usable(table.name, faults, notes)
    return Innovations.of(rows[kept], members[kept] if len(member_columns) > 1 else None)


def _departures(table: Table, members: np.ndarray, notes: Notes) -> dict[str, pd.Series]:
    found = {name: table.numbers(name) for name in ("innovation", "residual") if table.has(name)}
    if table.has("value"):
        value = table.numbers("value")
        if members.size:
            found["innovation"] = value - members.mean(axis=1)
        for name, column in {"innovation": "forecast", "residual": "analysis"}.items():
            if name not in found and table.has(column):
                found[name] = value - table.numbers(column)
    if "innovation" not in found:
        raise InputError(
            f"{table.name} has no background and no innovation among: {listing(table.cells, 20)}. "
            "Name the members with --forecast-columns, or use --column forecast=NAME."
        )
    # Any number that went into a departure may be a code for a missing one.
    written = filter(table.has, ("value", "forecast", "analysis", "innovation", "residual"))
    numbers = np.column_stack([*map(table.numbers, written), *members.T])
    sizes = pd.DataFrame(found).abs().max(axis=1)
    usual = sizes.groupby(table.text("variable") if table.has("variable") else 0 * sizes.index)
    far = (sizes > 15 * usual.transform("median")).to_numpy()[:, None] & np.isfinite(numbers)
    coded = (np.isnan(without_codes(numbers, far, notes)) & far).any(axis=1)
    return {name: values.mask(coded) for name, values in found.items()}


def _times(table: Table) -> np.ndarray:
    try:
        steps = table.numbers("time").min() < _LAST_STEP
    except InputError:
        steps = False
    return read_times(table, "steps" if steps else "standard")
