"""Observing sites, from a table or spread over a grid."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_reperr.archive.io.tables.table import Table, TableOptions, TableSource, read_table
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.grid import Cells

NO_INSTRUMENT_SD = "is missing. Fill it in, or give a default with --instrument-sd."
_DEFAULT_SITES = 200


@dataclass(frozen=True, eq=False)
class Sites:
    names: np.ndarray
    points: np.ndarray
    instrument_sd: np.ndarray

    def __len__(self) -> int:
        return len(self.names)


def read_sites(
    source: TableSource,
    geometry: Geometry,
    instrument_sd: float | None,
    options: TableOptions,
    notes: Notes,
) -> Sites:
    """Read a table of sites. `instrument_sd` serves those that have none of their own."""
    table = read_table(source, ["site", *geometry.names], options, notes)
    rows = site_columns(table, geometry, instrument_sd)
    if table.has("instrument_sd") and rows["instrument_sd"].notna().any():
        table.refuse(rows["instrument_sd"].isna(), "instrument_sd", NO_INSTRUMENT_SD)

    distinct = rows.drop_duplicates()
    notes.add(len(rows) - len(distinct), "duplicate sites", "listed more than once, and kept once")
    conflicting = rows.index.isin(distinct.index[distinct["site"].duplicated()])
    table.refuse(conflicting, "site", "is listed earlier with other values")
    return Sites(
        distinct["site"].to_numpy(dtype=object),
        distinct[list(geometry.names)].to_numpy(dtype=float),
        distinct["instrument_sd"].fillna(0.0).to_numpy(dtype=float),
    )


def site_columns(table: Table, geometry: Geometry, instrument_sd: float | None) -> pd.DataFrame:
    """The checked name, position and instrument error of every row."""
    rows = pd.DataFrame({"site": table.text("site")})
    table.refuse(rows["site"] == "", "site", "is empty")
    for name in geometry.names:
        rows[name] = table.numbers(name)
        table.refuse(rows[name].isna(), name, "is missing")
    if geometry.spherical:
        table.refuse(rows["lat"].abs() > 90, "lat", "is not between -90 and 90")
        table.refuse(rows["lon"].abs() > 360, "lon", "is not between -360 and 360")
    rows["instrument_sd"] = table.numbers("instrument_sd") if table.has("instrument_sd") else np.nan
    table.refuse(rows["instrument_sd"] < 0, "instrument_sd", "is negative")
    return rows if instrument_sd is None else rows.fillna({"instrument_sd": instrument_sd})


def spread_sites(fine: Cells, instrument_sd: float | None) -> Sites:
    """Evenly spread fine cells, for a user who names no sites: half of them, and at most 200."""
    count = min(_DEFAULT_SITES, (len(fine) + 1) // 2)
    chosen = np.sort(fine.grid.geometry.maximin(fine.points, count)[0])
    names = np.array([f"cell{i}" for i in fine.index[chosen]], dtype=object)
    return Sites(names, fine.points[chosen], np.full(len(chosen), instrument_sd or 0.0))
