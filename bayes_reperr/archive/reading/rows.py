"""From the table of one variable to its observations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.io.tables.observations import read_observed
from bayes_reperr.archive.io.tables.requests import kinds, with_their_levels
from bayes_reperr.archive.io.tables.selection import at_one_level
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observed_variable import ObservedVariable
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.space.layers import Layer


class VariableRows(NamedTuple):
    observed: ObservedVariable
    """With the columns `level` and `kind` too, but not yet any positions."""
    table: Table
    """The rows that those came from."""
    level_units: str


def read_variable(
    table: Table,
    column: Sequence[Layer],
    calendar: str,
    options: ReadOptions,
    notes: Notes,
    *,
    moving: bool,
) -> VariableRows:
    """`column` has the forecast's levels of the variable. Without any, the table must be of one.

    If the observations may be `moving`, they need no site, and a site may be in several places.
    """
    has_levels = column[0].level is not None
    level_units = ""
    if has_levels:
        table, level_units = with_their_levels(table, column)
    else:
        table = at_one_level(table, options.level, notes)
    observed = read_observed(
        table,
        calendar,
        options.period,
        options.obs_units,
        options.qc_pass,
        notes,
        levelled=has_levels,
        moving=moving,
    )
    rows = observed.rows.assign(level=observed.rows.get("level", np.nan), kind=kinds(table))
    return VariableRows(replace(observed, rows=rows), table, level_units)
