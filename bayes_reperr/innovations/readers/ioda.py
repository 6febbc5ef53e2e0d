"""JEDI's IODA files, with groups, or with names such as air_temperature@ObsValue."""

import re
from collections import defaultdict
from collections.abc import Iterator

import netCDF4
import numpy as np
import pandas as pd

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.units import convert
from bayes_reperr.errors import InputError, listing
from bayes_reperr.innovations.readers.netcdf import numbers, text
from bayes_reperr.innovations.table import Innovations, usable

Groups = dict[str, dict[str, netCDF4.Variable]]


def is_ioda(file: netCDF4.Dataset) -> bool:
    return "ObsValue" in _groups(file)


def read(file: netCDF4.Dataset, name: str, notes: Notes) -> Iterator[Innovations]:
    groups = _groups(file)
    places, count = _places(file, groups["MetaData"], name), 0
    for variable, observed in groups["ObsValue"].items():
        own = {group: found[variable] for group, found in groups.items() if variable in found}
        if (departures := _departures(own, name, notes)) is None:
            notes.add(observed.size, f"observations of {name}", f"{variable} has no hofx or ombg")
            continue
        rows = places
        if observed.ndim == 2:
            channels = pd.DataFrame({"channel": _channels(file, groups, observed, name, notes)})
            rows = places.merge(channels, how="cross")
        types = pd.Series(_first(own, "ObsType"), rows.index)
        rows = rows.assign(
            variable=variable,
            type=types.map("{:.0f}".format).where(types.notna(), _instrument(file)),
            units=getattr(observed, "units", ""),
            error_sd=_first(own, "EffectiveError", "EffectiveError0", "ObsError"),
            **departures,
        )
        flags = [group for group in own if re.fullmatch(r"EffectiveQC\d*", group)]
        notes.add(not flags, f"flags of {name}", f"{variable} has no EffectiveQC, so all pass")
        faults = {f"{variable} failed {group}": _first(own, group) != 0 for group in flags}
        kept = usable(name, faults | {"a missing value": rows["innovation"].isna()}, notes)
        members = [_first(own, group)[kept] for group in own if re.fullmatch(r"hofx0_\d+", group)]
        yield Innovations.of(rows[kept], np.transpose(members) if len(members) > 1 else None)
        count += 1
    if not count:
        raise InputError(
            f"{name} has observations but no background: its groups are {listing(groups, 12)}. "
            "Give the file that JEDI writes, with hofx or ombg."
        )


def _groups(file: netCDF4.Dataset) -> Groups:
    groups: Groups = defaultdict(dict, {k: group.variables for k, group in file.groups.items()})
    for label, variable in file.variables.items():
        if "@" in label:
            groups[label.partition("@")[2]][label.partition("@")[0]] = variable
    return groups


def _first(own: dict[str, netCDF4.Variable], *groups: str) -> np.ndarray:
    """From the first of these groups that has the variable, or else NaN."""
    found = next((own[group] for group in groups if group in own), None)
    return np.full(own["ObsValue"].size, np.nan) if found is None else numbers(found).ravel()


def _departures(own: dict[str, netCDF4.Variable], name: str, notes: Notes) -> dict | None:
    """The sign of ombg and oman is held against hofx, where the file has both."""
    backgrounds = "hofx", "hofx0", "hofx_y_mean_xb0"
    if not own.keys() & {"ombg", *backgrounds}:
        return None
    observed = _first(own, "ObsValue")
    direct, stated = observed - _first(own, *backgrounds), _first(own, "ombg")
    sign = -1 if np.nansum(direct * stated) < 0 else 1
    notes.add(sign < 0, f"variables of {name}", "ombg is background minus observation: reversed")
    loops = sorted(group for group in own if re.fullmatch(r"hofx[1-9]", group))
    analysis = _first(own, "hofx_y_mean_xb1", *loops[::-1])
    return {
        "innovation": sign * stated if "ombg" in own else direct,
        "residual": sign * _first(own, "oman") if "oman" in own else observed - analysis,
    }


def _places(file: netCDF4.Dataset, about: dict[str, netCDF4.Variable], name: str) -> pd.DataFrame:
    if not {"latitude", "longitude"} <= about.keys():
        raise InputError(f"{name} looks like an IODA file, but has no latitude and longitude.")
    rows = pd.DataFrame({"lat": numbers(about["latitude"]), "lon": numbers(about["longitude"])})
    for label in about.keys() & {"stationIdentification", "station_id"}:
        rows["site"] = text(about[label])
    for label in about.keys() & {"pressure", "air_pressure"}:
        units = getattr(about[label], "units", "Pa")
        rows["level"] = convert(numbers(about[label]), units, "hPa", f"the pressure in {name}")
        rows["level_units"] = "hPa"
    rows["time"] = _times(about)
    if "date_time" in file.ncattrs():
        rows["cycle"] = pd.to_datetime(str(file.date_time), format="%Y%m%d%H").as_unit("s")
    else:
        rows["cycle"] = rows["time"].median() if rows["time"].count() else pd.Timestamp(0)
    return rows


def _times(about: dict[str, netCDF4.Variable]) -> pd.DatetimeIndex:
    if "dateTime" in about:
        unit, _, epoch = about["dateTime"].units.partition(" since ")
        offsets = pd.to_timedelta(numbers(about["dateTime"], 1e12), unit)
        times = pd.to_datetime(epoch, utc=True) + offsets
    else:
        written = text(about["datetime"]) if "datetime" in about else [""] * about["latitude"].size
        times = pd.to_datetime(written, utc=True)
    return times.tz_localize(None).as_unit("s")


def _channels(
    file: netCDF4.Dataset, groups: Groups, observed: netCDF4.Variable, name: str, notes: Notes
) -> np.ndarray:
    count = observed.shape[1]
    for labels in (
        file.variables.get(observed.dimensions[1]),
        groups["MetaData"].get("sensorChannelNumber"),
    ):
        if labels is not None and len(set(found := numbers(labels).ravel())) == count == len(found):
            return found
    notes.add(count, f"channels of {name}", "without numbers, so counted from 1")
    return np.arange(1, count + 1)


def _instrument(file: netCDF4.Dataset) -> str:
    return "_".join(str(getattr(file, key, "")) for key in ("sensor", "satellite")).strip("_")
