"""From a table of observations, or of their forecasts, to an `ObservedVariable`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.tables import places, quality, values
from bayes_reperr.archive.io.tables.cells import all_as_text
from bayes_reperr.archive.io.tables.columns import no_column
from bayes_reperr.archive.io.tables.levels import level_units, with_stated_level
from bayes_reperr.archive.io.tables.table import MISSING, Table
from bayes_reperr.archive.io.tables.times import read_times
from bayes_reperr.archive.notes import OUTSIDE_PERIOD, Notes
from bayes_reperr.archive.observed_variable import ObservedVariable
from bayes_reperr.archive.quantity import Quantity
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.units import convert
from bayes_reperr.errors import InputError, listing

Period = tuple[str | None, str | None]
MOST_POSITIONS = 3
"""The most positions of one station, which may be moved once or twice."""


def read_observed(
    table: Table,
    calendar: str,
    period: Period,
    units: str | None,
    passing: Sequence[str],
    notes: Notes,
    *,
    levelled: bool = False,
    moving: bool = False,
) -> ObservedVariable:
    """The values that passed quality control, in the given `units` or else in the table's own.

    If they are `levelled`, a site may have several at one time. If they are `moving`, it may have
    them at several places too, and an observation needs no site.
    """
    parsed = values.measured(table, "value", notes)
    table = _with_a_value(table, parsed.values, notes)
    if levelled:
        levels = table.numbers("level")
        notes.add(levels.isna().sum(), f"rows of {table.name}", "without a level")
        table = table.where(levels.notna())
    table = table.where(quality.passed(table, parsed.flags[table.cells.index], passing, notes))
    numbers = parsed.values[table.cells.index]
    stated = parsed.units[table.cells.index]
    if table.has("units"):
        stated = stated.mask(stated == "", table.text("units"))
    stated = stated.mask(stated == "", values.stated_units(table, "value", notes))
    numbers, size, units = values.in_one_unit(numbers, stated, units, table.name, notes)
    rows = _rows(table, numbers, calendar, period, notes, levelled=levelled, moving=moving)
    rows = rows.assign(instrument_sd=places.instrument_errors(table) * size)
    return ObservedVariable(rows, table.name, units, _quantity(table))


def read_forecasts(
    table: Table, columns: Sequence[str], calendar: str, period: Period, units: str, notes: Notes
) -> ObservedVariable:
    """The mean of some columns, such as an ensemble's members, where all are present.

    Several give a `spread` too. They are converted to `units` if they state their own.
    """
    members, units = read_members(table, columns, units, notes)
    table = _with_a_value(table, members["forecast"], notes)
    rows = _rows(table, members["forecast"][table.cells.index], calendar, period, notes)
    return ObservedVariable(rows.join(members.drop(columns="forecast")), table.name, units)


def read_members(
    table: Table, columns: Sequence[str], units: str, notes: Notes
) -> tuple[pd.DataFrame, str]:
    """Each row's `forecast` and any `spread`, and their units."""
    if not columns and not table.has("forecast"):
        raise InputError(
            f"{table.name} has no column named forecast. Name one or more with --forecast-columns, "
            f"from: {listing(table.cells, 30)}."
        )
    members = []
    for column in columns or ["forecast"]:
        numbers = values.screened(table, column, notes)
        stated = values.stated_units(table, column, notes)
        if table.has("units") and not stated:
            numbers, _, stated = values.in_one_unit(
                numbers, table.text("units"), None, table.name, notes
            )
        units = units or stated
        members.append(
            convert(numbers.to_numpy(), stated or units, units, f"'{column}' in {table.name}")
        )
    forecasts = pd.DataFrame({"forecast": np.mean(members, axis=0)}, table.cells.index)
    if len(members) > 1:
        forecasts["spread"] = np.std(members, axis=0, ddof=1)
    return forecasts, units


def placed(
    observations: ObservedVariable,
    table: Table,
    listed: Table | None,
    geometry: Geometry,
    covariates: Sequence[str] | None,
    instrument_sd: float | None,
    notes: Notes,
    *,
    returning: bool = True,
) -> ObservedVariable:
    """Add each observation's position and covariates. A list of sites outranks the table itself.

    With `returning`, the sites must be observed more than once.
    """
    table = table.where(table.cells.index.isin(observations.rows.index))
    sites = observations.rows["site"]
    facts = places.site_facts(table, geometry, covariates, notes)
    axes = list(geometry.names)
    facts["instrument_sd"] = observations.rows["instrument_sd"]
    if listed is not None:
        known = places.site_facts(listed, geometry, covariates, notes)
        known = places.from_list(
            sites, places.once_each(listed, known, geometry, notes), listed.name, notes
        )
        if set(axes) <= set(facts):
            moved = geometry.distance(facts[axes].to_numpy(), known[axes].to_numpy()) > 0
            why = f"placed as in {listed.name}, and not as in their own rows"
            notes.add(sites[moved].nunique(), "sites", f"{why}: {listing(sites[moved].unique())}")
        facts = known.combine_first(facts)
        lost = sites[facts[axes[0]].isna()].unique()
        notes.add(len(lost), "sites", f"left out, since {listed.name} lacks them: {listing(lost)}")
        facts = facts[~sites.isin(lost)]
    wanted = [*axes, *(f"covariate {name}" for name in covariates or ())]
    if absent := [name.removeprefix("covariate ") for name in wanted if name not in facts]:
        raise no_column(table.name, absent, list(table.cells))

    table = table.where(table.cells.index.isin(facts.index))
    for axis in (axis for axis in axes if facts[axis].isna().any()):  # As under merged cells.
        by_site = facts[axis].groupby(sites)
        facts[axis] = facts[axis].fillna(
            by_site.transform("first").where(by_site.transform("nunique") == 1)
        )
        table.refuse(facts[axis].isna(), axis, "is missing")
    unknown = facts["instrument_sd"].groupby(sites).transform("count") == 0
    if instrument_sd is None and unknown.any() and not unknown.all():
        table.refuse(unknown, "site", f"has an instrument_sd that {places.NO_INSTRUMENT_SD}")
    if instrument_sd is not None:
        facts = facts.fillna({"instrument_sd": instrument_sd})
    rows = observations.rows.drop(columns="instrument_sd").join(facts, how="inner")
    if returning:
        _check_returns(rows, table)
    return replace(observations, rows=rows, geometry=geometry)


def _with_a_value(table: Table, numbers: pd.Series, notes: Notes) -> Table:
    notes.add(numbers.isna().sum(), f"rows of {table.name}", "without a value")
    return table.where(numbers.notna())


def _rows(
    table: Table,
    numbers: pd.Series,
    calendar: str,
    period: Period,
    notes: Notes,
    *,
    levelled: bool = False,
    moving: bool = False,
) -> pd.DataFrame:
    """One value for each site and time within the period, and for each level if `levelled`."""
    what = f"rows of {table.name}"
    rows = pd.DataFrame({"site": platforms(table) if moving else _site_names(table)})
    geometry = places.geometry_of(table)
    rows["value"] = numbers
    axes = list(filter(table.has, geometry.names)) * moving
    rows = rows.assign(**{axis: places.coordinate(table, axis, geometry) for axis in axes})
    rows["time"] = read_times(table, calendar, notes)
    if levelled:
        rows["level"] = table.numbers("level")
    keys = ["site", "time", *(["level"] if levelled else []), *axes]
    codes, times = pd.factorize(rows["time"])
    wanted = Dates(np.asarray(times)).within(*period)[codes]
    notes.add((~wanted).sum(), what, OUTSIDE_PERIOD)
    table.where(wanted)

    distinct = rows[wanted].drop_duplicates()
    notes.add(wanted.sum() - len(distinct), what, "repeats of an earlier row, kept once")
    conflicting = distinct.duplicated(keys, keep=False)
    if moving and conflicting.mean() <= 0.5:  # Two instruments may well meet at one place.
        conflicting &= distinct["site"] != ""
    lines = distinct[conflicting].sort_values(keys).index
    why = f"conflicting duplicates of a site and time, all left out: {table.lines(lines)}"
    notes.add(len(lines), what, why)
    if len(lines) > len(distinct) / 2:
        pair = all_as_text(table.cells.loc[lines[:2]])
        differing = pair.columns[pair.iloc[0] != pair.iloc[1]]
        raise InputError(
            f"Most rows of {table.name} conflict with another for the same site and time. Lines "
            f"{lines[0]} and {lines[1]} differ in {listing(differing)}. Keep one variable, level "
            "and lead time, with --select COLUMN=VALUE."
        )
    return distinct[~conflicting].drop(columns=axes)


def platforms(table: Table) -> pd.Series:
    """The name of each row's station or platform, which is empty if it has none."""
    for column in filter(table.has, ("site", "platform")):
        names = table.text(column)
        return names.mask(names.isin(_placeholders(table, names)), "")
    if "site" in table.options.columns:
        table.text("site")
    return pd.Series("", table.cells.index, dtype=object)


def _placeholders(table: Table, names: pd.Series) -> list[str]:
    """The words such as NA or None that stand for no name.

    One is a station's name if it behaves like a station: it is in one place at a time, and seldom
    moves.
    """
    axes = list(filter(table.has, places.geometry_of(table).names))
    columns = [*axes, "time"] if table.has("time") else axes

    def roams(name: str) -> bool:
        visits = pd.DataFrame({column: table.text(column)[names == name] for column in columns})
        visits = visits[(visits != "").all(axis=1)].drop_duplicates()
        simultaneous = "time" in visits and not visits["time"].is_unique
        return simultaneous or len(visits[axes].drop_duplicates()) > MOST_POSITIONS

    return [name for name in names.unique() if axes and name.lower() in MISSING and roams(name)]


def place_names(positions: np.ndarray) -> np.ndarray:
    """Names made from coordinates, for sites that have no other."""
    distinct, inverse = np.unique(positions, axis=0, return_inverse=True)
    return np.array([" ".join(f"{x:.7g}" for x in place) for place in distinct], dtype=object)[
        inverse
    ]


def _site_names(table: Table) -> pd.Series:
    """Without a column for them, each place is a site, and is named for its coordinates."""
    geometry = places.geometry_of(table)
    if table.has("site") or "site" in table.options.columns or not table.has(geometry.names[0]):
        table.refuse(table.text("site") == "", "site", "is empty")
        return table.text("site")
    columns = [places.coordinate(table, axis, geometry) for axis in geometry.names]
    for axis, column in zip(geometry.names, columns, strict=True):
        table.refuse(column.isna(), axis, "is missing")
    return pd.Series(place_names(np.column_stack(columns)), table.cells.index, dtype=object)


def _check_returns(rows: pd.DataFrame, table: Table) -> None:
    sites = rows["site"].nunique()
    remedy = "or leave out --model to fit observations anywhere."
    if table.has("site") and sites == len(rows) > 1:
        raise InputError(
            f"Every row of {table.name} has a different '{table.header('site')}'. Name the "
            f"column that identifies a site with --column site=NAME, {remedy}"
        )
    if not table.has("site") and 3 * sites > len(rows):
        raise InputError(
            f"{table.name} has {len(rows)} observations at {sites} places, and no column of sites. "
            "This model needs sites that are observed many times. Name their column with --column "
            f"site=NAME, {remedy}"
        )


def _quantity(table: Table) -> Quantity:
    """The table has been cut to one variable by now, but its level may differ between sites."""
    named = table.header("value") if "value" in table.options.columns else ""
    variable = table.text("variable").iloc[0] if table.has("variable") else named
    levelled = with_stated_level(table)
    if levelled is None or levelled.text("level").nunique() > 1:
        return Quantity(variable)
    level = float(levelled.numbers("level").iloc[0])
    return Quantity(variable, level=level, level_units=level_units(levelled))
