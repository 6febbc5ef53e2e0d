"""New reports from the sites of a fit."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reports import at_known_sites
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.errors import InputError, listing

_FAR_MOVE = 0.1
"""As a share of the forecast's spacing."""


def check_sites(
    table: Table, known: xr.DataArray, geometry: Geometry, spacing: float, notes: Notes
) -> None:
    """Refuse sites that the fit lacks, and name those that now lie elsewhere."""
    names = table.text("site")
    if unknown := sorted(set(names) - set(known.values)):
        raise InputError(
            f"{table.name} has sites that are unknown to the fit: {listing(unknown)}. Its own are "
            f"{listing(known.values, 3)}. Remove them; or, for a fit to a fine field, list all the "
            "sites with --sites."
        )
    if all(table.has(axis) for axis in geometry.names):
        now = np.column_stack([table.numbers(axis) for axis in geometry.names])
        then = np.column_stack([known[axis].sel(site=names.to_numpy()) for axis in geometry.names])
        moved = names[geometry.distance(now, then) > _FAR_MOVE * spacing].unique()
        notes.add(
            len(moved), "sites that have moved", f"used at the fit's position: {listing(moved)}"
        )


def stated_instrument_sd(table: Table, rows: pd.DataFrame, known: xr.DataArray) -> np.ndarray:
    """That of each of the `rows` of `read_rows`, as (dates, sites), with NaN where none is."""
    sd = table.numbers("instrument_sd") if table.has("instrument_sd") else np.nan * rows["value"]
    table.refuse(sd < 0, "instrument_sd", "is negative")
    return at_known_sites(rows.assign(value=sd), known.values, Notes())[1]
