"""When is each row of a table valid? Its columns may say so in many ways."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from bayes_reperr.archive.io import dates
from bayes_reperr.archive.io.names import key_of
from bayes_reperr.archive.io.tables.cells import as_text
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError

_NUMERIC = r"(?<![\d:./-])(\d{1,2})[./ -] ?(\d{1,2})[./ -] ?(\d{4}|\d{2})(?![\d:])"
_PLAIN_ISO = r"\d{4}-\d\d-\d\d([T ]([01]\d|2[0-3]):\d\d(:\d\d)?)?"
_CLOCK = r"\d\d?(:\d\d){1,2}( ?[AaPp][Mm])?|\d{1,4}"
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_COUNTS = {
    r"(?!\d{4}(0[1-9]|1[0-2])[0-3]\d[0-2]\d)\d{9,10}(\.\d*)?": "seconds since 1970-01-01",
    r"\d{13}(\.0)?": "milliseconds since 1970-01-01",
    r"\d{15,16}": "microseconds since 1970-01-01",
    r"\d{18,19}": "nanoseconds since 1970-01-01",
}
"""What a count of so many digits is, unless they spell a date."""


def read_times(table: Table, calendar: str, notes: Notes) -> np.ndarray:
    """The valid time of each row, in UTC, as values of `Dates` in the forecast's calendar."""
    if calendar == "steps":
        dated = table.text("time").str.contains(r"\d[-/:]\d")
        problem = "is a date, but the forecast's time axis holds step numbers. Give it dates."
        table.refuse(dated, "time", problem)
        steps = table.numbers("time")
        table.refuse(steps.isna(), "time", "is missing")
        return steps.to_numpy()
    if _in_parts(table):
        table = _joined_parts(table)
    elif table.has("start") and table.has("lead") and not _has_own_date(table):
        starts = _times(table.taking("time", table.header("start")), calendar, notes)
        return dates.later(starts, _leads(table, notes))
    if table.has("lead") and not table.has("start") and "valid" not in key_of(table.header("time")):
        time = table.header("time")
        lead = table.header("lead")
        why = f"'{time}' is taken as the valid time; --column start={time} adds '{lead}' to it"
        notes.add(1, f"leads of {table.name}", why)
    return _times(table, calendar, notes)


def _times(table: Table, calendar: str, notes: Notes) -> np.ndarray:
    if calendar != "360_day" and _holds_utc_seconds(table):
        return table.cells_of("time").to_numpy("M8[s]")
    codes, distinct = pd.factorize(_written(table))
    text = _decoded(pd.Series(distinct, dtype=object), table, calendar, notes)
    zone = _zone(table, text, notes)
    if zone is UTC and calendar != "360_day" and text.str.fullmatch(_PLAIN_ISO).all():
        quick = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if quick.notna().all():
            return np.asarray(quick.to_numpy("M8[s]")[codes])
    times = []
    for index, written in enumerate(_year_first(text.map(dates.in_iso_order), table, codes)):
        try:
            times.append(dates.parse(_from_serial(written), calendar, zone))
        except (ValueError, OverflowError) as error:
            problem = f"is not a date ({error}). Write it as 1996-02-28 12:00, or with +01:00."
            table.refuse(codes == index, "time", problem)
    return dates.as_array(times, calendar)[codes]


def _holds_utc_seconds(table: Table) -> bool:
    """Whether the column of times has that type, and nothing else bears on its meaning."""
    times = table.cells_of("time")
    if times.dtype.kind != "M" or table.has("hour") or table.has("zone"):
        return False
    is_whole = bool((times == times.dt.floor("s")).all())
    return is_whole and _zone(table, as_text(times.iloc[:1]), Notes()) is UTC


def by_its_date(table: Table, notes: Notes) -> Table:
    """A column such as OBS_TIME may hold only the time of day, beside a column of dates."""
    if "time" in table.options.columns or not (table.has("time") and table.has("date")):
        return table
    clock = table.text("time").drop_duplicates()
    date = table.header("date")
    if clock.name == date or not clock.str.fullmatch(f"{_CLOCK}|").all():
        return table
    if (clock == "").any():
        notes.add(1, f"columns of {table.name}", f"'{clock.name}' has gaps, and is not used")
    elif not table.has("hour"):
        table = table.taking("hour", str(clock.name))
    return table.taking("time", date)


def _has_own_date(table: Table) -> bool:
    return table.has("time") and table.header("time") != table.header("start")


def _in_parts(table: Table) -> bool:
    """Whether the year and the rest have columns of their own, with at most a clock beside them."""
    if not (table.has("year") and (table.has("month") or table.has("day_of_year"))):
        return False
    if not table.has("time") or "time" in table.options.columns:
        return not table.has("time")
    return bool(table.text("time").drop_duplicates().str.fullmatch(_CLOCK).all())


def _joined_parts(table: Table) -> Table:
    """The table with one more column, which holds the date as text."""

    def whole(column: str) -> pd.Series:
        numbers = table.numbers(column)
        table.refuse(numbers % 1 != 0, column, "is not a whole number")
        return numbers.astype(int)

    headers = list(map(str, table.cells))
    twice = [cell for cell in headers if key_of(cell) == "mm"]
    if len(twice) == 2:  # YY MM DD hh mm
        table = table.taking("month", twice[0]).taking("minute", twice[1])
    year = whole("year")
    year = (year + _century(year)).astype(str).str.zfill(4)
    if table.has("day_of_year") and not table.has("day"):
        day = whole("day_of_year").astype(str).str.zfill(3)
        iso_dates = pd.to_datetime(year + day, format="%Y%j", errors="coerce").dt.strftime(
            "%Y-%m-%d"
        )
        table.refuse(iso_dates.str[:4] != year, "day_of_year", "is not a day of that year")
        written = iso_dates.astype(object)
    else:
        day = whole("day").astype(str).str.zfill(2) if table.has("day") else "01"
        month = table.text("month")
        named = month.str.isalpha().all()
        written = (
            day + " " + month + " " + year
            if named
            else (year + "-" + whole("month").astype(str).str.zfill(2) + "-" + day)
        )
    return table.rewritten(written.rename("the date")).taking("time", "the date")


def _written(table: Table) -> pd.Series:
    """The date, joined with the time of day and the zone if those have columns of their own."""
    text = table.text("time")
    if table.has("hour") and table.header("hour") != text.name:
        clock = table.text("hour")
        if not clock.drop_duplicates().str.contains(r"\d[-/.]\d+[-/.]\d").all():
            day = text.str.replace(r"[T ]00:00(:00)?$|(?<=^\d{8})\.0$", "", regex=True)
            timed = day.str.contains(r"\d:\d|^\d{9,}$")  # Then the hour only repeats a part of it.
            timed |= timed.any() & text.str.contains(":")  # Among other times, midnight is one too.
            text = text.mask(~timed, day + " " + _clock(table)) if not timed.all() else text
        elif "time" not in table.options.columns and "valid" not in key_of(text.name):
            text = clock  # Whole times, which say more than a date.
    return text + " " + table.text("zone") if _has_zones(table) else text


def _clock(table: Table) -> pd.Series:
    """The time of day, from 6, 6.5, 06Z, 0630 or 063000, and any column of minutes."""
    table.refuse(table.text("hour") == "", "hour", "is missing")
    clock = table.text("hour").str.replace(r"^(\d+)(\.0| ?[hZz])$", r"\1", regex=True)
    clock = clock.str.removeprefix("0 days ")  # As pandas writes a duration.
    headers = list(map(str, table.cells))
    after = headers[headers.index(table.header("hour")) + 1 :][:1]
    if after and key_of(after[0]) in ("min", "mn", "mi") and not table.has("minute"):
        table = table.taking("minute", after[0])  # Anywhere else, "min" would be a minimum.
    if not clock.str.fullmatch(r"\d{1,6}|\d\d?\.\d").all():
        return clock
    digits = clock.str.partition(".")[0].str.len().max()
    if digits > 2:
        clock = clock.str.zfill(4 if digits <= 4 else 6)
        return clock.str.replace(r"(\d\d)(?=\d)", r"\1:", regex=True)
    minutes = 60 * clock.astype(float) + (table.numbers("minute") if table.has("minute") else 0)
    table.refuse(minutes.isna(), "hour", "has no minute")
    hours, rest = (
        part.astype(int).astype(str).str.zfill(2) for part in divmod(minutes.round(), 60)
    )
    return hours + ":" + rest


def _has_zones(table: Table) -> bool:
    """Whether a column gives each row's offset. A zone such as Europe/Madrid describes a site."""
    if not table.has("zone") or table.options.timezone or "utc" in table.header("time").lower():
        return False
    return bool(table.text("zone").str.fullmatch(r"[A-Z]{1,4}|(UTC)?[+-]\d\d?(:?\d\d)?").all())


def _decoded(text: pd.Series, table: Table, calendar: str, notes: Notes) -> pd.Series:
    """Times that are counted from an origin, or by the day of the year, as ISO text."""
    units = table.annotation("time")
    if "mjd" in (key_of(units), key_of(table.header("time"))):
        units = "days since 1858-11-17"
    if " since " not in units:
        ordinal = r"(1[89]|2[01])\d\d-?[0-3]\d\d"
        if text.str.fullmatch(ordinal).all():
            days = pd.to_datetime(text.str.replace("-", ""), format="%Y%j", errors="coerce")
            return days.dt.strftime("%Y-%m-%d").astype(object).fillna(text)
        fitting = (unit for k, unit in _COUNTS.items() if text.str.fullmatch(k).mean() > 0.5)
        units = next(fitting, "")
        if not units:
            return text
        notes.add(len(table), f"times of {table.name}", f"taken as {units}")
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    try:
        times = dates.since(numbers.fillna(0).to_numpy(), units, calendar)
    except (ValueError, OverflowError):
        raise InputError(f"The times of {table.name} cannot be read as {units}.") from None
    return text.mask(numbers.notna(), [str(time)[:26] for time in times])


def _zone(table: Table, text: pd.Series, notes: Notes) -> tzinfo:
    """The zone of times that state none: by the option, by their header, or else UTC."""
    if table.options.timezone:
        return ZoneInfo(table.options.timezone)
    for column in filter(table.has, ("time", "hour")):
        header = table.header(column)
        stated = table.annotation(column)
        words = [stated, *re.split(r"[_ ]", header)]
        for word in (word for word in words if "/" in word and word in available_timezones()):
            return ZoneInfo(word)
        if offset := re.search(r"(?:UTC|GMT) ?([+-])(\d\d?):?(\d\d)?", f"{header} {stated}", re.I):
            shift = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return timezone(-shift if offset[1] == "-" else shift)
        for hours in (dates.ZONES[word.upper()] for word in words if word.upper() in dates.ZONES):
            return timezone(timedelta(hours=hours)) if hours else UTC
        local = re.search(
            r"(?i:local)|(?<![A-Z])([A-Z]{1,2}[SD]T|LT)(?![A-Z])", f"{header} {stated}"
        )
        hourly = text.str.contains(r"[ T](?!00?:00)\d\d?:|^\d{8}(?!00)\d\d").any()
        if local and hourly and not text.str.contains(r"(?:Z|[+-]\d\d:?\d\d)$").all():
            raise InputError(
                f"'{header}' in {table.name} is not in UTC. Name its zone with --timezone."
            )
    unused = table.has("zone") and not _has_zones(table)
    notes.add(
        unused, f"time zones of {table.name}", "not used, so times are in UTC; see --timezone"
    )
    return UTC


def _leads(table: Table, notes: Notes) -> np.ndarray:
    """The leads in seconds. A plain number is in the units of its header, or else in hours."""
    text = table.text("lead")
    header = table.header("lead")
    table.refuse(text == "", "lead", "is missing")
    units = table.annotation("lead")
    try:
        timed = text.str.contains(r"[A-Za-z:]").any()
        leads = text.to_numpy() if timed else table.numbers("lead").to_numpy()
        seconds = dates.lead_seconds(leads, units or "h")
    except ValueError as error:
        raise InputError(f"'{header}' in {table.name} is no lead time: {error}") from None
    table.refuse(np.isnan(seconds), "lead", "is missing")
    assumed = "" if units or timed else ", in hours,"
    why = f"'{header}'{assumed} is added to '{table.header('start')}'"
    notes.add(len(np.unique(seconds)), f"leads of {table.name}", why)
    return seconds


def _year_first(text: pd.Series, table: Table, codes: np.ndarray) -> pd.Series:
    """Rewrite 28/02/1996 in ISO order. One order holds for the whole column."""
    parts = text.astype(object).str.extract(_NUMERIC).astype(float)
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

    def iso(match: re.Match[str]) -> str:
        year, month, day = (int(match[order.index(letter) + 1]) for letter in "ymd")
        return f"{year + _century(year)}-{month:02}-{day:02}"

    return text.astype(object).str.replace(_NUMERIC, iso, regex=True)


def _from_serial(text: str) -> str:
    """A spreadsheet's count of days, perhaps with a time of day after it."""
    serial = re.fullmatch(r"(\d{5}(?:[.,]\d+)?)( .*)?", text)
    if not serial:
        return text
    minutes = round(1440 * float(serial[1].replace(",", ".")))
    time = _SPREADSHEET_EPOCH + timedelta(minutes=minutes)
    return f"{time.date()}{serial[2]}" if serial[2] else str(time)


def _century(year: int | pd.Series) -> int | pd.Series:
    """What a year of two digits lacks, to lie between 1950 and 2049."""
    return 1900 * (year < 100) + 100 * (year < 50)
