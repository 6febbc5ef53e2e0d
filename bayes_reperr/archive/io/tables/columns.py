"""Find a column in a header, whatever people have called it."""

import re
from collections.abc import Mapping

from bayes_reperr.errors import InputError, listing

USUAL_NAMES = {
    "site": "site station siteid stationid sitename stationname stid stn id name identifier",
    "lat": "lat latitude",
    "lon": "lon longitude long lng",
    "y": "y northing",
    "x": "x easting",
    "instrument_sd": "instrumentsd",
    "time": "validtime validdate obstime datetime datetimeutc timestamp date dateutc timeutc time",
    "hour": "time timeutc hour hourutc",
    "value": "value observation obs observed obsvalue measurement",
    "forecast": "forecast background hofx",
    "elevation": "elevation elev altitude alt height",
    "analysis": "analysis",
    "cycle": "cycle",
    "innovation": "innovation omb ombg omf fgdepar obsminusbackground",
    "residual": "residual oma oman andepar obsminusanalysis",
    "background_sd": "backgroundsd spread priorspread",
    "error_sd": "errorsd obserrorsd obssd",
    "variable": "variable",
    "type": "type obstype",
    "region": "region",
    "units": "units unit",
    "level": "level",
    "channel": "channel",
    "qc": "qc",
    "azimuth": "azimuth",
    "tilt": "tilt elevationangle",
    "nyquist": "nyquist nyquistvelocity",
}
"""For each column, what it may be called, best first, ignoring case, punctuation and units."""


def key_of(header: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(r"[(\[].*?[)\]]", "", header).casefold())


def locate(column: str, header: list[str], given: Mapping[str, str]) -> int | None:
    """The position of a column, by the name `given` for it or else by a usual one."""
    chosen = given.get(column)
    names = (
        [chosen] if chosen else USUAL_NAMES[column].split() if column in USUAL_NAMES else [column]
    )
    if names[0] in header:
        return header.index(names[0])
    keys = [key_of(cell) for cell in header]
    return next((keys.index(key_of(name)) for name in names if key_of(name) in keys), None)


def no_column(name: str, absent: list[str], header: list[str]) -> InputError:
    return InputError(
        f"{name} has no column for {listing(absent)}. Its header seems to be: "
        f"{listing(header, 20)}. Rename the column, or name it with --column {absent[0]}=NAME."
    )
