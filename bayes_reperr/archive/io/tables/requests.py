"""From a table to rows with a time, a place, a level, a platform and a kind, but no values."""

from collections.abc import Sequence

import pandas as pd

from bayes_reperr.archive.io.fields.contents import pressure_units
from bayes_reperr.archive.io.tables import places
from bayes_reperr.archive.io.tables.levels import with_levels
from bayes_reperr.archive.io.tables.observations import platforms
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.io.tables.times import read_times
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.layers import Layer, in_level_units
from bayes_reperr.archive.units import convertible
from bayes_reperr.errors import InputError, listing


def requested(
    table: Table,
    column: Sequence[Layer],
    geometry: Geometry,
    calendar: str | None,
    covariates: Sequence[str] | None,
    notes: Notes,
) -> pd.DataFrame:
    """Every row of a table that need have no values; nor any times, if there is no `calendar`."""
    rows = places.site_facts(table, geometry, covariates, notes)
    rows = rows.reindex(columns=list(dict.fromkeys([*rows, *geometry.names, "level"])))
    if column[0].level is not None:
        table, units = with_their_levels(table, column)
        levels = table.numbers("level")
        table.refuse(levels.isna(), "level", "is missing")
        rows["level"] = in_level_units(levels.to_numpy(), units, column[0].level_units)
    rows = rows.assign(site=platforms(table), kind=kinds(table))
    return rows.assign(time=read_times(table, calendar, notes)) if calendar else rows


def kinds(table: Table) -> pd.Series:
    """The kind of each row's instrument, which is empty if the table names none."""
    named = table.has("kind") or "kind" in table.options.columns
    return table.text("kind") if named else pd.Series("", table.cells.index, dtype=object)


def with_their_levels(table: Table, column: Sequence[Layer]) -> tuple[Table, str]:
    """The table with a column `level`, and its units."""
    if not (levelled := with_levels(table, model_units := column[0].level_units)):
        raise InputError(
            f"The forecast has {len(column)} levels ({listing(lev.label for lev in column)}), but "
            f"{table.name} has no column of levels. Choose one with --level, or name the column "
            "with --column level=NAME."
        )
    units = levelled.annotation("level")
    if not units and convertible(model_units, "Pa"):
        units = pressure_units([levelled.numbers("level").max()])
    return levelled, units or model_units
