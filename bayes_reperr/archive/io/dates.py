"""Dates as files state them, in text or in numbers. Fields and tables share these rules."""

import re
import warnings
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NoReturn

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from dateutil import parser

from bayes_reperr.archive.units import convertible, size_of_unit

ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
"""Offsets in hours. Most other abbreviations mean different things in different countries."""
STARTS = (
    "forecastreferencetime referencetime reftime inittime initdate init initialtime "
    "initializationtime initialisationtime issuetime issuedate issued basetime basedate runtime "
    "rundate run analysistime"
)
"""What the start of a forecast is called, in lower case and without punctuation."""
LEADS_IN_HOURS = "fhr fhour forecasthour fcsthour leadhours leadhour leadtimehours"
LEADS = f"forecastperiod leadtime lead step predictiontimedelta forecaststep {LEADS_IN_HOURS}"

_COMPACT = r"^(\d{4})(\d{2})(\d{2})(?:[T _]?(\d{2}):?(\d{2})?:?(\d{2})?)?(?=$|[Z+ -])"
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"


def in_iso_order(text: str) -> str:
    """Rewrite 1996022812, 19960228.5 and 1996-02-28_12.00.00 with the usual separators."""
    text = re.sub(r"^(\d{8,})\.0*$", r"\1", text.lstrip("'"))
    if fraction := re.fullmatch(r"(\d{8})(\.\d+)", text):
        minutes = round(1440 * float(fraction[2]))
        text = f"{fraction[1]}{minutes // 60:02}{minutes % 60:02}"
    text = re.sub(_COMPACT, lambda m: "{}-{}-{} {}:{}:{}".format(*m.groups("00")), text)
    text = re.sub(r"^(\d{4}) (\d\d?) (\d\d?)\b", r"\1-\2-\3", text)
    text = re.sub(r"^(\d{4}-\d\d-\d\d)[_:]", r"\1 ", text)
    text = re.sub(r" (\d\d)[._](\d\d)[._](\d\d)$", r" \1:\2:\3", text)
    return re.sub(r" (\d\d?)\.(\d\d)$", r" \1:\2", text)


def parse(text: str, calendar: str, zone: tzinfo = UTC) -> datetime | cftime.datetime:
    """A date whose year comes first or whose month is named, in UTC. Raises `ValueError`."""
    if calendar == "360_day":
        return _in_360_days(text)
    text, next_day = re.subn(r"(?<=[T ])24(?=:00(:00)?(?![:\d]))", "00", text)
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        time = _in_words(text)
    time = (time + timedelta(days=next_day, seconds=0.5)).replace(microsecond=0)
    return time.replace(tzinfo=time.tzinfo or zone).astimezone(UTC).replace(tzinfo=None)


def as_array(times: list, calendar: str) -> np.ndarray:
    """The outcomes of `parse`, as values of `Dates`."""
    return np.array(times, dtype=object if calendar == "360_day" else "datetime64[s]")


def since(numbers: np.ndarray, units: str, calendar: str = "standard") -> np.ndarray:
    """Decode the likes of "hours since 1900-01-01". Raises `ValueError`.

    Months and years are those of the calendar. UDUNITS gives each a fixed length, which writers
    of files never mean.
    """
    unit, _, origin = re.sub(r"\s+(since|after)\s+", " since ", units, flags=re.I).partition(
        " since "
    )
    unit = unit.strip().lower()
    if unit.startswith(("month", "year")):
        months = np.asarray(numbers, dtype=float) * (12 if unit.startswith("year") else 1)
        first = cftime.num2date(0, f"days since {origin}", calendar)
        numbers = np.vectorize(lambda count: _days_after(first, count))(months)
        unit = "days"
    elif convertible(unit, "s") and unit not in ("days", "hours") and "second" not in unit:
        numbers = numbers * size_of_unit(unit, "s")
        unit = "seconds"
    stored = xr.Variable("time", np.ravel(numbers), {"units": f"{unit} since {origin}"})
    stored.attrs["calendar"] = calendar
    with warnings.catch_warnings(action="ignore"):  # Of old origins, and of falling back on cftime.
        return xr.coders.CFDatetimeCoder().decode(stored).values.reshape(np.shape(numbers))


def later(times: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Dates of any calendar, each moved on by its own lead."""
    leads = np.round(seconds).astype("m8[s]")
    return np.asarray(times + (leads.astype(object) if times.dtype == object else leads))


def lead_seconds(leads: np.ndarray, units: str) -> np.ndarray:
    """Seconds, from durations or from numbers in `units`. Raises `ValueError` if unclear."""
    if leads.dtype.kind in "OU" and any(re.search(r"[a-z:]", str(x), re.I) for x in leads.flat):
        leads = pd.to_timedelta(leads.ravel()).to_numpy().reshape(leads.shape)
    if leads.dtype.kind == "m":
        return np.asarray(leads / np.timedelta64(1, "s"))
    numbers = leads.astype(float)
    if not numbers.any():
        return numbers
    if re.match(r"month|year", units) or not convertible(units, "s"):
        raise ValueError(f"its units, '{units}', are no fixed time" if units else "it has no units")
    return numbers * size_of_unit(units, "s")


def _days_after(first: cftime.datetime, months: float) -> float:
    def days(whole: int) -> int:
        years, month = divmod(first.month - 1 + whole, 12)
        return (start.replace(year=start.year + years, month=month + 1) - start).days

    start = first.replace(day=1)
    whole = int(np.floor(months))
    return days(whole) + (months - whole) * (days(whole + 1) - days(whole))


def _in_words(text: str) -> datetime:
    """dateutil makes up a missing year or day, and reads UTC+1 as an hour behind; not so here."""

    def offset(name: str | None, seconds: int | None) -> int | None:
        return seconds if name is None else 3600 * ZONES[name] if name in ZONES else _fail(name)

    text = re.sub(r"(UTC|GMT) ?(?=[+-]\d)", "", text)
    text = re.sub(r"^(\d\d?)(:\d\d)?[Zz](\d\d?\D{3}\d{4})$", _from_grads, text)
    text = re.sub(r"(?<=[A-Za-z]\d{4}):", " ", text)  # SAS writes 28FEB1996:12:00:00.
    text = re.sub(r"(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일]", r"\1-\2-\3", text)
    if not (re.search(r"\d{4}[./-]\d\d?[./-]\d", text) or re.search(_MONTHS, text, re.I)):
        raise ValueError("the order of its year, month and day is not clear")
    first, second = (
        parser.parse(text, default=datetime(2000 + n, n, n), tzinfos=offset) for n in (4, 8)
    )
    if first != second:
        raise ValueError("it lacks a year, a month or a day")
    return first


def _from_grads(match: re.Match[str]) -> str:
    """Rewrite a GrADS time, such as 12Z28FEB1996, with the date first."""
    return f"{match[3]} {match[1]}{match[2] or ':00'}Z"


def _fail(zone: str) -> NoReturn:
    raise ValueError(f"the time zone {zone} is ambiguous")


def _in_360_days(text: str) -> cftime.datetime:
    if not re.fullmatch(r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d){0,2})?Z?", text):
        raise ValueError("a 360-day calendar takes no time zone or month name")
    year, month, day, hour, minute, second, *_ = *map(int, re.findall(r"\d+", text)), 0, 0, 0
    return cftime.Datetime360Day(year, month, day, hour, minute, second)
