"""Turn a table's dates, however they are spelled, into times in UTC."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NoReturn
from zoneinfo import ZoneInfo

import cftime
import numpy as np
import pandas as pd
from dateutil import parser

from bayes_reperr.archive.io.tables.table import Table

_OFFSETS = {
    "UTC": 0,
    "GMT": 0,
    "Z": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
}
"""In hours. Most other abbreviations mean different things in different countries."""
_NUMERIC = r"(?<![\d:./-])(\d{1,2})[./ -] ?(\d{1,2})[./ -] ?(\d{4}|\d{2})(?![\d:])"
_COMPACT = r"^(\d{4})(\d{2})(\d{2})(?:[T _]?(\d{2})(\d{2})?(\d{2})?)?(?=$|[Z+ -])"
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def read_times(table: Table, calendar: str) -> np.ndarray:
    """The time of each row, as values of `Dates` in the forecast's calendar."""
    if calendar == "steps":
        steps = table.numbers("time")
        table.refuse(steps.isna(), "time", "is missing")
        return steps.to_numpy()
    codes, distinct = pd.factorize(_written(table))
    text = _year_first(pd.Series(distinct, dtype=object), table, codes)
    zone = ZoneInfo(table.options.timezone) if table.options.timezone else UTC
    times = []
    for index, written in enumerate(text):
        try:
            times.append(_in_360_days(written) if calendar == "360_day" else _parse(written, zone))
        except (ValueError, OverflowError) as error:
            problem = f"is not a date ({error}). Write it as 1996-02-28 12:00, or with +01:00."
            table.refuse(codes == index, "time", problem)
    return np.array(times, dtype=object if calendar == "360_day" else "datetime64[s]")[codes]


def _written(table: Table) -> pd.Series:
    """The date, joined with the time of day if that has a column of its own."""
    dates = table.text("time")
    if not table.has("hour") or table.text("hour").name == dates.name:
        return dates
    clock = table.text("hour")
    if clock.str.contains(r"\d[-/.]\d+[-/.]\d").all():  # Whole times, which say more than a date.
        return clock if _is_plain_date(table) else dates
    table.refuse(clock == "", "hour", "is missing")
    clock = clock.str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    if clock.str.fullmatch(r"\d{1,4}").all():
        clock = clock + "00" if clock.str.len().max() <= 2 else clock
        clock = clock.str.zfill(4).str.replace(r"(\d\d)$", r":\1", regex=True)
    return dates.str.replace(r"[T ]00:00(:00)?$", "", regex=True) + " " + clock


def _is_plain_date(table: Table) -> bool:
    return (
        "time" not in table.options.columns and "valid" not in str(table.text("time").name).lower()
    )


def _year_first(text: pd.Series, table: Table, codes: np.ndarray) -> pd.Series:
    """Rewrite 28/02/1996 and 1996022812 in ISO order. One order holds for the whole column."""
    text = text.str.lstrip("'").str.replace(r"^(\d{8,})\.0$", r"\1", regex=True)
    text = text.str.replace(
        _COMPACT, lambda m: "{}-{}-{} {}:{}:{}".format(*m.groups("00")), regex=True
    )
    text = text.str.replace(r"^(\d{4}) (\d\d?) (\d\d?)\b", r"\1-\2-\3", regex=True)
    text = text.str.replace(r" (\d\d?)\.(\d\d)$", r" \1:\2", regex=True)
    parts = text.str.extract(_NUMERIC).astype(float)
    if parts[0].isna().all():
        return text
    order = table.options.date_order
    if order is None:
        shown = [name for name, i in (("dmy", 0), ("mdy", 1)) if (parts[i] > 12).any()]
        # With a two-digit year, the year may come first too.
        if len(shown) != 1 or ((parts[2] <= 31).all() and shown == ["dmy"]):
            problem = (
                "could have its day and month either way. Settle it with --date-order dmy or mdy."
            )
            table.refuse(parts[0].notna().to_numpy()[codes], "time", problem)
        order = shown[0]

    def iso(found: re.Match[str]) -> str:
        year, month, day = (int(found[order.index(letter) + 1]) for letter in "ymd")
        if year < 100:
            year += 2000 if year < 50 else 1900
        return f"{year}-{month:02}-{day:02}"

    return text.str.replace(_NUMERIC, iso, regex=True)


def _parse(text: str, zone: tzinfo) -> datetime:
    if serial := re.fullmatch(r"(\d{5}(?:[.,]\d+)?)( .*)?", text):
        time = _SPREADSHEET_EPOCH + timedelta(
            minutes=round(1440 * float(serial[1].replace(",", ".")))
        )
        text = f"{time.date()}{serial[2]}" if serial[2] else str(time)
    text, next_day = re.subn(r"(?<=[T ])24(?=:00(:00)?(?![:\d]))", "00", text)
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        time = _parse_words(text)
    time = (time + timedelta(days=next_day, seconds=0.5)).replace(microsecond=0)
    return time.replace(tzinfo=time.tzinfo or zone).astimezone(UTC).replace(tzinfo=None)


def _parse_words(text: str) -> datetime:
    """dateutil makes up a missing year or day, and reads UTC+1 as an hour behind; not so here."""

    def offset(name: str | None, seconds: int | None) -> int | None:
        return (
            seconds if name is None else 3600 * _OFFSETS[name] if name in _OFFSETS else _fail(name)
        )

    text = re.sub(r"(UTC|GMT) ?(?=[+-]\d)", "", text)
    text = re.sub(r"(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일]", r"\1-\2-\3", text)
    if not (re.search(r"\d{4}[./-]\d\d?[./-]\d", text) or re.search(_MONTHS, text, re.I)):
        raise ValueError("the order of its year, month and day is not clear")
    first, second = (
        parser.parse(text, default=datetime(2000 + n, n, n), tzinfos=offset) for n in (4, 8)
    )
    if first != second:
        raise ValueError("it lacks a year, a month or a day")
    return first


def _fail(zone: str) -> NoReturn:
    raise ValueError(f"the time zone {zone} is ambiguous")


def _in_360_days(text: str) -> cftime.datetime:
    if not re.fullmatch(r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d){0,2})?Z?", text):
        raise ValueError("a 360-day calendar takes no time zone or month name")
    year, month, day, hour, minute, second, *_ = *map(int, re.findall(r"\d+", text)), 0, 0, 0
    return cftime.Datetime360Day(year, month, day, hour, minute, second)
