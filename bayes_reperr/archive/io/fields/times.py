"""When is each slice of a field valid?"""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.io import dates
from bayes_reperr.archive.io.names import key_of
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing

_VALID = ("validtime", "verificationtime", "forecastvalidtime")
_TIMES = (*_VALID, "time", "times", "xtime", "t", "date", "dates", "datetime", "timestamp")
_ALSO_TIMES = ("timecounter", "oceantime", "timeobs", "obstime", "observationtime")
_PARTS = ("year", "month", "day", "hour", "minute")
_DURATIONS = ("days", "hours", "minutes", "seconds")
_CALENDARS = {"gregorian_proleptic": "proleptic_gregorian", "no_leap": "noleap", "": "standard"}
"""As ROMS and others misspell them."""
_YEAR = 366 * 86400
_DIGITS = r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d(\.\d+|(\d\d){0,3})"
"""A number that can only be a date, such as 2021010106."""


def states_time(array: xr.DataArray) -> bool:
    """Whether a variable says when others are valid, so that it is no field itself."""
    named = _rank(array) < len(_TIMES) and key_of(array.name) != "t"  # Which is a temperature.
    counted = " since " in str(array.attrs.get("units", ""))
    part = array.ndim <= 1 and key_of(array.name) in _PARTS
    return (
        named or counted or part or array.dtype.kind == "M" or _is_start(array) or _is_lead(array)
    )


def valid_times(array: xr.DataArray, attrs: Mapping, name: str, notes: Notes) -> xr.Variable | None:
    """Dates if the file holds any, or else step numbers. `attrs` are the file's own."""
    coords = sorted(array.coords.values(), key=lambda coord: (_rank(coord), not coord.ndim))
    dated = _dated(coords, attrs, name) + _from_parts(array, name)
    starts = [pair for pair in dated if _is_start(pair[0])]
    others = [pair for pair in dated if not _is_start(pair[0]) and _may_be_valid(pair[0], starts)]
    if not dated:
        return _steps(array, coords)
    time, times = (others or starts)[0]
    if _rank(time) > len(_TIMES):
        unused = [
            coord.name for coord, values in others[1:] if coord.ndim and not values.equals(times)
        ]
        why = f"not used, since '{time.name}' is taken as the valid time: {listing(unused)}"
        notes.add(len(unused), f"times of {name}", why)
    lead = next((coord for coord in coords if _is_lead(coord)), None)
    if lead is None or (others and starts) or key_of(time.name) in _VALID:
        return times

    along = lead.ndim and set(lead.dims) <= set(time.dims)
    if others and (along or time.attrs.get("standard_name") == "time"):
        why = f"'{time.name}' is taken as the valid time, so '{lead.name}' is not added"
        notes.add(lead.values.astype(bool).any(), f"leads of {name}", why)
        return times
    try:
        units = lead.attrs.get(
            "units", "h" if key_of(lead.name) in dates.LEADS_IN_HOURS.split() else ""
        )
        seconds = xr.Variable(lead.dims, dates.lead_seconds(lead.values, str(units)))
    except ValueError as error:
        raise InputError(
            f"{name} has the lead '{lead.name}', but {error}. Give it units such as 'hours', or "
            "add a coordinate 'valid_time'."
        ) from None
    why = f"added to '{time.name}', which is taken as the start of each forecast"
    notes.add(np.count_nonzero(np.unique(seconds)), f"leads of {name}", why)
    sizes = {**times.sizes, **seconds.sizes}
    return xr.Variable(sizes, dates.later(*(v.set_dims(sizes).values for v in (times, seconds))))


def pooled_lead(array: xr.DataArray) -> xr.DataArray | None:
    """The coordinate of leads, if there are several. A run of years has forgotten its start."""
    leads = (coord for coord in array.coords.values() if _is_lead(coord) and coord.ndim)
    for lead in (coord for coord in leads if len(np.unique(coord)) > 1):
        with suppress(ValueError):
            if dates.lead_seconds(lead.values, str(lead.attrs.get("units", ""))).max() < _YEAR:
                return lead
    return None


def decoded(array: xr.DataArray, attrs: Mapping, name: str) -> xr.Variable | None:
    """The dates that a variable holds, or None if it holds something else."""
    calendar = str(array.attrs.get("calendar", "standard")).lower()
    calendar = _CALENDARS.get(calendar, calendar)
    units = str(array.attrs.get("units", ""))
    named = _rank(array) < len(_TIMES) or _is_start(array)
    if not re.search(r" (since|after) ", units, re.I) and key_of(array.name) == "xtime":
        units = str(array.attrs.get("description", units))
    if start := attrs.get("SIMULATION_START_DATE"):
        units = units.replace("simulation start", dates.in_iso_order(str(start)))
    try:
        if array.dtype.kind == "M":
            return array.variable
        if array.dtype.kind in "fiu" and re.search(r" (since|after) -?\d", units, re.I):
            return xr.Variable(array.dims, dates.since(array.values, units, calendar))
        if (
            array.dtype == object
            and array.size
            and isinstance(array.values.flat[0], cftime.datetime)
        ):
            return array.variable
        if not array.size or (text := _as_text(array, units, named=named)) is None:
            return None
        times = [dates.parse(dates.in_iso_order(stamp), calendar) for stamp in text]
        return xr.Variable(array.dims, dates.as_array(times, calendar).reshape(array.shape))
    except (ValueError, OverflowError) as error:
        cause = str(error).partition(". Try")[0]
        raise InputError(
            f"The times in '{array.name}' of {name} cannot be read as dates ({cause}). Write them "
            "as 1996-02-28 12:00, or with units such as 'hours since 1996-01-01'."
        ) from None


def _dated(
    coords: list[xr.DataArray], attrs: Mapping, name: str
) -> list[tuple[xr.DataArray, xr.Variable]]:
    """The coordinates that hold dates. After a valid time, unreadable lesser ones are skipped."""
    dated: list[tuple[xr.DataArray, xr.Variable]] = []
    for coord in coords:
        spare = not _is_start(coord) and any(t.ndim and not _is_start(t) for t, _ in dated)
        with suppress(*([InputError] if spare else [])):
            times = decoded(coord, attrs, name)
            if times is not None:
                dated.append((coord, times))
    return dated


def _as_text(array: xr.DataArray, units: str, *, named: bool) -> list[str] | None:
    """Text that holds dates, and numbers whose digits spell them."""
    if array.dtype.kind in "OUST":
        text = [
            (x.decode("latin-1") if isinstance(x, bytes) else str(x)) for x in array.values.flat
        ]
        text = [stamp.strip(" \0") for stamp in text]
        return text if named or all(re.match(r"\d{4}-\d\d-\d\d", stamp) for stamp in text) else None
    spelled = re.search(r"%Y|YYYY", units, re.I)
    if array.dtype.kind not in "fiu" or not (spelled or named):
        return None
    text = [np.format_float_positional(float(x), trim="-") for x in array.values.flat]
    if not spelled:
        return text if all(re.fullmatch(_DIGITS, stamp) for stamp in text) else None
    if re.search(r"%j|YYYY(DDD|JJJ)", units, re.I):
        return pd.to_datetime(text, format="%Y%j").strftime("%Y%m%d").tolist()
    if re.search(r"%d|DD", units, re.I):
        return text
    return [(stamp.partition(".")[0] + "0101")[:8] for stamp in text]  # A month, or a year.


def _from_parts(array: xr.DataArray, name: str) -> list[tuple[xr.DataArray, xr.Variable]]:
    """Dates from coordinates of the year, the month, the day and so on."""
    parts = {key: coord for coord in array.coords.values() if (key := key_of(coord.name)) in _PARTS}
    if not {"year", "month", "day"} <= parts.keys():
        return []
    arrays = xr.broadcast(*parts.values())
    columns = pd.DataFrame(
        {key: coord.values.ravel() for key, coord in zip(parts, arrays, strict=True)}
    )
    times = pd.to_datetime(columns, errors="coerce").to_numpy().reshape(arrays[0].shape)
    return [(arrays[0].rename(f"the date in {name}"), xr.Variable(arrays[0].dims, times))]


def _steps(array: xr.DataArray, coords: list[xr.DataArray]) -> xr.Variable | None:
    """The numbers along a time axis with no dates. A bare dimension is numbered from zero."""
    axes = [*coords, *(array[dim] for dim in array.dims)]
    time = next((axis for axis in axes if _rank(axis) <= len(_TIMES)), None)
    if time is None:
        return None
    units = str(time.attrs.get("units"))
    if time.dtype.kind == "m" or units in _DURATIONS:
        return xr.Variable(time.dims, dates.lead_seconds(time.values, units) / 86400)
    return time.variable


def _rank(array: xr.DataArray) -> int:
    """The lower, the surer that it is the time: by name, then by CF metadata, then not at all."""
    key = key_of(array.name)
    if key in _TIMES or key in _ALSO_TIMES:
        return _TIMES.index(key if key in _TIMES else "time")
    marked = array.attrs.get("standard_name") == "time" or array.attrs.get("axis") == "T"
    return len(_TIMES) + (not marked)


def _may_be_valid(array: xr.DataArray, starts: list) -> bool:
    """A lone date of another kind, such as that of processing, gives way to a start."""
    return bool(_rank(array) <= len(_TIMES) or array.ndim or not starts)


def _is_start(array: xr.DataArray) -> bool:
    return _is(array, "forecast_reference_time", dates.STARTS, r"initial_time\d.*")


def _is_lead(array: xr.DataArray) -> bool:
    lasting = array.dtype.kind == "m" and _rank(array) > len(_TIMES)
    return array.ndim <= 2 and (
        lasting or _is(array, "forecast_period", dates.LEADS, r"forecast_time\d")
    )


def _is(array: xr.DataArray, standard_name: str, names: str, from_ncl: str) -> bool:
    name: Hashable = array.name
    return (
        array.attrs.get("standard_name") == standard_name
        or key_of(name) in names.split()
        or bool(re.fullmatch(from_ncl, str(name)))
    )
