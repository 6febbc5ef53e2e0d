"""Read a table with one row for each report, or for each forecast of one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_reperr.archive import memory
from bayes_reperr.archive.dates import Dates, match
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.io.tables.times import read_times
from bayes_reperr.archive.notes import OUTSIDE_PERIOD, Notes
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.sites import NO_INSTRUMENT_SD, Sites, site_columns
from bayes_reperr.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class Reports:
    """Sites are in order of name and dates in order of time, whatever the order of the rows."""

    values: np.ndarray
    """(dates, sites), with NaN in gaps."""
    dates: Dates
    sites: Sites
    """Each at its latest position."""
    covariates: np.ndarray
    """(sites, any)."""
    elsewhere: pd.DataFrame
    """The date and site, by position in `values`, and the place of each report made elsewhere."""
    wild: bool = False
    """Whether some are expected to be gross errors."""


def geometry_of(table: Table) -> Geometry:
    if table.has("lat") or not table.has("x"):
        return Geometry(("lat", "lon"), units="km")
    return Geometry(("y", "x") if table.has("y") else ("x",))


def read_rows(
    table: Table, values: pd.Series, calendar: str, period: Sequence[str | None], notes: Notes
) -> tuple[Table, pd.DataFrame]:
    """The rows that hold one value for a site and a time within the period."""
    what = f"rows of {table.name}"
    notes.add(values.isna().sum(), what, "without a value")
    table, values = _rows(table, values.notna()), values.dropna()
    table.refuse(table.text("site") == "", "site", "is empty")
    rows = pd.DataFrame({"site": table.text("site"), "value": values})
    rows["time"] = read_times(table, calendar)
    codes, times = pd.factorize(rows["time"])
    wanted = Dates(np.asarray(times)).within(*period)[codes]
    notes.add((~wanted).sum(), what, OUTSIDE_PERIOD)

    distinct = rows[wanted].drop_duplicates()
    notes.add(wanted.sum() - len(distinct), what, "repeats of an earlier row, kept once")
    conflicting = distinct.duplicated(["site", "time"], keep=False)
    lines = distinct[conflicting].sort_values(["site", "time"]).index
    why = f"conflicting duplicates of a site and time, all left out: lines {listing(lines)}"
    notes.add(len(lines), what, why)
    if len(lines) > len(distinct) / 2:
        raise InputError(
            f"Most rows of {table.name} conflict with another for the same site and time, as on "
            f"lines {listing(lines, 2)}. Keep one variable, level and lead time."
        )
    rows = distinct[~conflicting]
    return _rows(table, table.cells.index.isin(rows.index)), rows


def read_reports(
    table: Table,
    rows: pd.DataFrame,
    geometry: Geometry,
    instrument_sd: float | None,
    covariates: Sequence[str] | None,
    notes: Notes,
) -> Reports:
    """Arrange the outcome of `read_rows`. By default, any elevation is the one covariate."""
    if covariates is None:
        covariates = _elevation(table, notes)
    places = site_columns(table, geometry, instrument_sd).drop(columns="site")
    if places["instrument_sd"].notna().any():
        unknown = places["instrument_sd"].groupby(rows["site"]).transform("count") == 0
        table.refuse(unknown, "instrument_sd", NO_INSTRUMENT_SD)
    rows = rows.join(places).sort_values(["site", "time"])
    rows["date"], times = pd.factorize(rows["time"], sort=True)
    rows["column"], names = pd.factorize(rows["site"], sort=True)
    if len(names) == len(rows) > 1:
        raise InputError(
            f"Every row of {table.name} has a different '{table.text('site').name}'. Name the "
            "column that identifies a site with --column site=NAME."
        )
    memory.require(
        20 * len(times) * len(names),
        f"A table of {len(times)} times and {len(names)} sites",
        "Keep to the forecast's times, or choose a shorter period with --start and --end.",
    )
    values = np.full((len(times), len(names)), np.nan)
    values[rows["date"], rows["column"]] = rows["value"]

    by_site, axes = rows.groupby("column"), list(geometry.names)
    points = by_site[axes].last().to_numpy()
    moves = geometry.distance(rows[axes].to_numpy(), points[rows["column"]])
    moved = rows["site"][moves > 0].unique()
    why = (
        f"each kept as one site at its last position, up to {moves.max():.3g} {geometry.units} away"
    )
    notes.add(len(moved), "sites that move", f"{why}: {listing(moved)}")

    varying = names[by_site["instrument_sd"].nunique() > 1]
    why = f"given its root mean square: {listing(varying)}"
    notes.add(len(varying), "sites whose instrument_sd varies", why)
    sd = np.sqrt((rows["instrument_sd"] ** 2).groupby(rows["column"]).mean().fillna(0).to_numpy())
    known = [table.numbers(name).groupby(rows["column"]).median() for name in covariates]
    return Reports(
        values,
        Dates(np.asarray(times)),
        Sites(np.asarray(names, dtype=object), points, sd),
        np.reshape(known, (len(known), len(names))).T,
        rows.loc[moves > 0, ["date", "column", *axes]],
    )


def forecast_values(table: Table, columns: Sequence[str]) -> pd.Series:
    """The mean of the forecast's columns, such as an ensemble's members, where all are present."""
    if not columns and not table.has("forecast"):
        raise InputError(
            f"{table.name} has no column named forecast. Name one or more with --forecast-columns, "
            f"from: {listing(table.cells, 30)}."
        )
    members = [table.numbers(name) for name in columns or ["forecast"]]
    return pd.concat(members, axis=1).mean(axis=1, skipna=False)


def _arrange(rows: pd.DataFrame, dates: Dates, names: np.ndarray) -> np.ndarray:
    """The values of `read_rows` at these dates and sites."""
    wide = rows.pivot(index="time", columns="site", values="value")
    return wide.reindex(index=dates.values, columns=names).to_numpy(dtype=float)


def for_reports(rows: pd.DataFrame, reports: Reports, *, match_days: bool) -> np.ndarray:
    """The values of `read_rows`, in the shape of the reports."""
    dates, names = Dates(np.unique(rows["time"])), reports.sites.names
    if not rows["site"].isin(names).any():
        raise InputError(
            f"The forecast's sites ({listing(rows['site'].unique(), 3)}) are none of the reports' "
            f"({listing(names, 3)}). Spell them alike."
        )
    values = np.full_like(reports.values, np.nan)
    in_reports, in_forecast = match(reports.dates, dates, by_day=match_days)
    values[in_reports] = _arrange(rows, dates[in_forecast], names)
    return values


def at_known_sites(rows: pd.DataFrame, names: np.ndarray, notes: Notes) -> tuple[Dates, np.ndarray]:
    """Every date of the rows, and their values at a fit's sites."""
    unknown = np.setdiff1d(rows["site"], names)
    notes.add(len(unknown), "sites", f"unknown to the fit, and left out: {listing(unknown)}")
    dates = Dates(np.unique(rows["time"]))
    return dates, _arrange(rows, dates, names)


def _elevation(table: Table, notes: Notes) -> list[str]:
    if not table.has("elevation"):
        return []
    try:
        table.numbers("elevation")
    except InputError:
        notes.add(
            1, "covariates", f"'{table.text('elevation').name}' is not all numbers, so unused"
        )
        return []
    return ["elevation"]


def _rows(table: Table, kept: pd.Series | np.ndarray) -> Table:
    if not kept.any():
        raise InputError(f"{table.name} has no usable rows. Check its values, --start and --end.")
    return table if kept.all() else replace(table, cells=table.cells[kept])
