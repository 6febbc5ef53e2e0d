"""Where is each row of a table, and what else is known of its site?"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.io.tables.values import screened
from bayes_reperr.archive.limits import check_site_count
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.geometry import SPHERE, Geometry, tidied
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.archive.units import convertible, same, size_of_unit
from bayes_reperr.errors import InputError, listing

NO_INSTRUMENT_SD = "is missing. Fill it in, or give a default with --instrument-sd."
_PART = r"(\d+(?:[.,]\d+)?)"
_SEXAGESIMAL = re.compile(
    rf"([NSEW])? ?([-+])?{_PART}(?:(?:[°º:] ?| ){_PART}(?:(?:['\u2032:] ?| ){_PART})?)?"
    r"[°º'\"\u2032\u2033]* ?([NSEW])?"
)


def geometry_of(table: Table) -> Geometry:
    if table.has("lat") or not table.has("x"):
        return SPHERE
    return Geometry(("y", "x") if table.has("y") else ("x",))


def read_sites(
    table: Table, geometry: Geometry, instrument_sd: float | None, notes: Notes
) -> Sites:
    """A list of sites. `instrument_sd` serves those that have none of their own."""
    rows = once_each(table, site_facts(table, geometry, (), notes), geometry, notes)
    check_site_count(len(rows))
    if instrument_sd is None and rows["instrument_sd"].notna().any():
        table.refuse(instrument_errors(table).isna(), "instrument_sd", NO_INSTRUMENT_SD)
    return Sites(
        rows.index.to_numpy(dtype=object),
        Points(geometry, rows[list(geometry.names)].to_numpy(dtype=float)),
        rows["instrument_sd"].fillna(instrument_sd or 0.0).to_numpy(dtype=float),
    )


def once_each(table: Table, facts: pd.DataFrame, geometry: Geometry, notes: Notes) -> pd.DataFrame:
    """The `site_facts` of a list of sites, by name. Each must have one place."""
    table.refuse(table.text("site") == "", "site", "is empty")
    for axis in geometry.names:
        table.text(axis)
        table.refuse(facts[axis].isna(), axis, "is missing")
    distinct = facts.assign(site=table.text("site")).drop_duplicates()
    notes.add(len(facts) - len(distinct), "duplicate sites", "listed more than once, and kept once")
    conflicting = facts.index.isin(distinct.index[distinct["site"].duplicated()])
    table.refuse(conflicting, "site", "is listed earlier with other values")
    return distinct.set_index("site")


def site_facts(
    table: Table, geometry: Geometry, covariates: Sequence[str] | None, notes: Notes
) -> pd.DataFrame:
    """Each row's instrument error, and whatever the table has of its position and covariates.

    By default, any elevation is the one covariate. Covariates are named "covariate NAME".
    """
    facts = pd.DataFrame({"instrument_sd": instrument_errors(table)})
    for axis in filter(table.has, geometry.names):
        facts[axis] = coordinate(table, axis, geometry)
    for name in filter(table.has, ["elevation"] if covariates is None else covariates):
        try:
            facts[f"covariate {name}"] = screened(table, name, notes)
        except InputError:
            if covariates is not None:
                raise
            notes.add(1, "covariates", f"'{table.header(name)}' is not all numbers, so unused")
    return facts


def places_in(tables: Sequence[Table], geometry: Geometry) -> Points:
    """The positions of all the rows that have one."""
    facts = pd.concat([site_facts(table, geometry, (), Notes()) for table in tables])
    rows = facts.reindex(columns=list(geometry.names)).dropna()
    return Points(geometry, rows.to_numpy(dtype=float))


def instrument_errors(table: Table) -> pd.Series:
    if not table.has("instrument_sd"):
        return pd.Series(np.nan, table.cells.index)
    sd = table.numbers("instrument_sd")
    table.refuse(sd < 0, "instrument_sd", "is negative")
    return sd


def coordinate(table: Table, axis: str, geometry: Geometry) -> pd.Series:
    """Each row's position along an axis, in degrees or in the units of the geometry."""
    stated = table.annotation(axis)
    if not geometry.spherical:
        alike = convertible(stated, geometry.units)
        return table.numbers(axis) * (size_of_unit(stated, geometry.units) if alike else 1)
    text = table.cells_of(axis)
    if text.dtype == object and re.search(r"[NSEW°º:]| (?<=\d )\d\d?\b", "\n".join(text.unique())):
        decimal = {cell: _in_degrees(cell, table.options.decimal) for cell in text.unique()}
        table = table.rewritten(text.map(decimal))
    degrees = table.numbers(axis)
    if same(stated.lower(), "radian"):
        degrees = tidied(np.degrees(degrees))
    elif re.fullmatch(r"(°|deg(rees?)?)?[ _]?(W|west|S|south)", stated, re.I):
        degrees = -degrees
    limit = 90 if axis == "lat" else 360
    table.refuse(degrees.abs() > limit, axis, f"is not between -{limit} and {limit}")
    return degrees


def from_list(names: pd.Series, listed: pd.DataFrame, source: str, notes: Notes) -> pd.DataFrame:
    """The row of `once_each` for each name, or NaN."""
    as_listed = respelled(names, listed.index, source, notes)
    if not as_listed.isin(listed.index).any():
        raise InputError(
            f"The sites of the observations ({listing(names.unique(), 3)}) are none of those in "
            f"{source} ({listing(listed.index, 3)}). Spell them alike."
        )
    return listed.reindex(as_listed).set_axis(names.index)


def respelled(names: pd.Series, known: pd.Index, source: str, notes: Notes) -> pd.Series:
    """The names as `source` spells them, if that differs only in case or in leading zeros."""

    def bare(name: str) -> str:
        return re.sub(r"^0*(\d+)(\.0)?$", r"\1", name).casefold()

    by_bare_name = pd.Series(known, known.map(bare))
    by_bare_name = by_bare_name[~by_bare_name.index.duplicated(keep=False)]
    spelling = {
        name: name if name in known else by_bare_name.get(bare(name), name)
        for name in names.unique()
    }
    changes = [f"{name} as {spelt}" for name, spelt in spelling.items() if spelt != name]
    why = f"found in {source} by another spelling: {listing(changes, 3)}"
    notes.add(len(changes), "sites", why)
    return names.map(spelling).astype(object)


def _in_degrees(cell: str, mark: str | None) -> str:
    """Decimal degrees from the likes of 41.8N, 6°44'W and -006:44:00. Other text is unchanged."""
    match = _SEXAGESIMAL.fullmatch(cell)
    if not match:
        return cell
    before, sign, *parts, after = match.groups("")
    numbers = [float(part.replace(",", ".") or 0) for part in parts]
    if max(numbers[1:]) > 60 or (sign == "-" and before + after):
        return cell
    degrees = numbers[0] + numbers[1] / 60 + numbers[2] / 3600
    negative = sign == "-" or before + after in ("S", "W")
    return f"{-degrees if negative else degrees:.10f}".replace(".", mark or ".")
