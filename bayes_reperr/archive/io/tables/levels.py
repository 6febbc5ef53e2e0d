"""Which column of a table holds its levels, and in what units."""

import pandas as pd

from bayes_reperr.archive.io.fields.contents import pressure_units
from bayes_reperr.archive.io.tables.columns import locate
from bayes_reperr.archive.io.tables.table import MISSING, Table
from bayes_reperr.archive.units import convertible

_PRESSURES = ("plev", "pressure", "pres")
_HEIGHTS = ("height", "altitude", "z")
_LENGTHS = ("depth", *_HEIGHTS)


def with_levels(table: Table, units: str) -> Table | None:
    """The table with a column `level`, for a variable whose levels are in these units, if any."""
    return next(iter(_candidates(table, units)), None)


def with_stated_level(table: Table, chosen: float | None = None) -> Table | None:
    """As `with_levels`, where no forecast says that there are levels, but one may be `chosen`."""
    if table.has("level"):
        return table if _numbers(table) else None
    return next(
        (option for option in _candidates(table, "") if _holds_levels(option, chosen)), None
    )


def varies_at_a_site(levelled: Table) -> bool:
    site = next(filter(levelled.has, ["site", "lat"]), None)
    if site is None:
        return False
    return bool(levelled.text("level").groupby(levelled.text(site)).nunique().max() > 1)


def holds_elevation(levelled: Table) -> bool:
    """Whether the column of levels is also the one that would be read as the elevation."""
    return levelled.has("elevation") and levelled.header("elevation") == levelled.header("level")


def level_units(levelled: Table) -> str:
    """The units that the column of levels states, or else the usual ones for its name."""
    header = levelled.header("level")
    if stated := levelled.annotation("level"):
        return stated
    if any(_is_named(header, name) for name in _PRESSURES):
        return pressure_units([levelled.numbers("level").max()])
    return "m" if any(_is_named(header, name) for name in _LENGTHS) else ""


def is_named_for_levels(header: str) -> bool:
    return any(_is_named(header, name) for name in ("level", "lev", *_PRESSURES, *_LENGTHS))


def _candidates(table: Table, units: str) -> list[Table]:
    if table.has("level"):
        return [table]
    pressures = convertible(units, "Pa")
    lengths = convertible(units, "m")
    names = ["lev", *_PRESSURES * (not lengths), *_LENGTHS * (not pressures)]
    headers = [header for header in table.cells if header != table.options.columns.get("value")]
    named = [header for name in names for header in headers if _is_named(header, name)]
    return [table.taking("level", header) for header in named]


def _holds_levels(candidate: Table, chosen: float | None) -> bool:
    """A column of heights may hold the ground's elevation instead."""
    header = candidate.header("level")
    numbers = _numbers(candidate)
    if not numbers or not any(_is_named(header, name) for name in _HEIGHTS):
        return bool(numbers)
    if chosen is None:
        return not (holds_elevation(candidate) or _is_named(header, "z"))
    return chosen in numbers and (len(numbers) == 1 or varies_at_a_site(candidate))


def _numbers(levelled: Table) -> set[float]:
    """The distinct levels. There are none if some are words, such as "surface"."""
    text = pd.Series(levelled.text("level").unique(), dtype=object)
    text = text[~text.str.lower().isin(MISSING)]
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    return set(numbers) if numbers.notna().all() else set()


def _is_named(header: str, name: str) -> bool:
    return locate("level", [header], {"level": name}) is not None
