"""Find a column in a header, whatever people have called it, and the units that it states."""

import re
from collections.abc import Mapping

from bayes_reperr.archive.io.dates import LEADS, STARTS
from bayes_reperr.archive.io.names import key_of
from bayes_reperr.errors import InputError, listing

USUAL_NAMES = {
    "site": "site station siteid stationid sitename stationname stid stn id name identifier staid "
    "stationsid stnid wmo wmoid icao stationcode sitecode stationnumber numposte",
    "lat": "lat latitude latdd latdeg geobreite",
    "lon": "lon longitude long lng londd londeg geolaenge",
    "y": "y northing",
    "x": "x easting",
    "instrument_sd": "instrumentsd",
    "time": "validtime validdate obstime datetime datetimeutc timestamp date dateutc timeutc time "
    "valid observationtime obsdate datum fecha messdatum yyyymmddhhmm yyyymmddhh yyyymmdd "
    "unixtime epoch localtime timelocal reporttimestamp aaaammjjhh aaaammjj",
    "hour": "time timeutc hour hourutc hh hr hhmm stunde hora uhrzeit",
    "year": "year yyyy yy yr jahr",
    "month": "month mo mon mm monat",
    "day": "day dd dy tag",
    "day_of_year": "dayofyear doy yday jday",
    "minute": "minute minutes",
    "zone": "timezone tz tzcd",
    "start": STARTS,
    "lead": LEADS,
    "value": "value observation obs observed obsvalue measurement observationvalue datavalue",
    "forecast": "forecast background hofx",
    "elevation": "elevation elev altitude alt height",
    "analysis": "analysis",
    "cycle": "cycle",
    "innovation": "innovation omb ombg omf fgdepar obsminusbackground",
    "residual": "residual oma oman andepar obsminusanalysis",
    "background_sd": "backgroundsd spread priorspread",
    "error_sd": "errorsd obserrorsd obssd",
    "variable": "variable element observedvariable",
    "type": "type obstype",
    "kind": "kind instrument sensor instrumenttype platformtype obstype type",
    "platform": "platform platformid callsign",
    "region": "region",
    "units": "units unit uom",
    "level": "level",
    "channel": "channel",
    "qc": "qc qcflag qflag quality qualityflag qualitycode qualitycontrol flag",
    "azimuth": "azimuth",
    "tilt": "tilt elevationangle",
    "nyquist": "nyquist nyquistvelocity",
}
"""For each column, what it may be called, best first, ignoring case, punctuation and units."""

_UNITS_AT_THE_END = re.compile(
    r"(.+?)(?:,? in |[ _,/]+)((?:°|deg(?:rees?)?_?)[cfk]?|celsius|fahrenheit|kelvin|rad(?:ians?)?"
    r"|[hk]?pa|mb|mm|km|ft|kts?|knots|mph|m/s|km/h|[cfkm])",
    re.I,
)


def locate(column: str, header: list[str], aliases: Mapping[str, str]) -> int | None:
    """The position of a column, by its name in `aliases` or else by a usual one."""
    chosen = aliases.get(column)
    names = [chosen] if chosen else USUAL_NAMES.get(column, "").split() or [column]
    if names[0] in header:
        return header.index(names[0])
    bare = (match[1] if (match := _UNITS_AT_THE_END.fullmatch(cell)) else cell for cell in header)
    for keys in (list(map(key_of, cells)) for cells in (header, bare)):
        for key in (key for key in map(key_of, names) if key in keys):
            return keys.index(key)
    return None


def offers(column: str, header: list[str], aliases: Mapping[str, str]) -> bool:
    """Whether a header has a column, or the parts that it can be put together from."""
    ways = [[column]]
    if column == "time" and column not in aliases:
        ways += [["year", "month"], ["year", "day_of_year"], ["start", "lead"]]
    return any(all(locate(part, header, aliases) is not None for part in way) for way in ways)


def annotation(header: str) -> str:
    """What a header adds to its name, as in "T (degC)", "time [CET]" and "value_degF".

    A single letter after a name is not taken for a unit: TA_F has had its gaps filled.
    """
    if bracketed := re.fullmatch(r".*\[(.*)\].*|.*?\(((?:[^()]|\([^()]*\))*)\)[^()]*", header):
        return re.sub(r"^in |^units?[=:] ?", "", (bracketed[1] or bracketed[2] or "").strip())
    match = _UNITS_AT_THE_END.fullmatch(header)
    return match[2] if match and (len(match[2]) > 1 or match[2] == "m") else ""


def no_column(name: str, absent: list[str], header: list[str]) -> InputError:
    listed = (
        " Or give a list of the stations with --sites."
        if "lat" in absent and len(header) > 2
        else ""
    )
    return InputError(
        f"{name} has no column for {listing(absent)}. Its header seems to be: "
        f"{listing(header, 20)}. Rename the column, or name it with --column {absent[0]}=NAME."
        + listed
        * offers("time", header, {})
    )
