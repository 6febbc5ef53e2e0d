"""GSI's NetCDF diagnostics, conventional, radiance or ozone.

The file from the first guess (ges) and that from the analysis (anl) have the same layout.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
import pandas as pd

from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing
from bayes_reperr.innovations.readers.netcdf import numbers, text
from bayes_reperr.innovations.table import Innovations, usable

_DEPARTURE = "Obs_Minus_Forecast_adjusted"
_UNITS = {
    **dict.fromkeys(("t", "tv", "rad"), "K"),
    **dict.fromkeys(("u", "v"), "m s-1"),
    **dict.fromkeys(("ozone_layer", "ozone_total"), "DU"),
    "ozone_level": "ppmv",
    "q": "kg kg-1",
    "ps": "hPa",
}
_LIMB_SOUNDERS = re.compile("mls|ompslp|o3lev")
"""They give ozone's mixing ratio at a level. The others give its amount in a layer."""
_CAVEATS = {
    "rad": "their assumed error is from before GSI's step for correlated errors, so it is not the "
    "whole R of an instrument that has an Rcov file",
    "tv": "virtual temperatures, kept apart from the sensible ones, t",
    "ozone_level": "GSI flags even monitored ones as used; check ozinfo",
}
_IDENTITY = ["variable", "type", "site", "lat", "lon", "time", "channel", "height"]
"""Pressure is left out, since at the surface it changes with the analysis."""
_SURFACE_TYPES = [*range(180, 200), *range(280, 300)]
"""PREPBUFR's report types for the mass and the wind at the surface."""
_OWN_NUMBERING = ("gps", "rw", "dw")
"""The type of an occultation, a radar wind or a lidar wind is no report type."""
_LEAST_WEIGHT = 1e-4
"""As a share of the usual inverse error."""


class Diag(NamedTuple):
    name: str
    key: str
    """What the two files of a pair share."""
    rows: pd.DataFrame
    caveats: dict[str, str]
    """By variable."""
    channel_counts: dict[str, int]


def is_diag(file: netCDF4.Dataset) -> bool:
    return any(name.endswith(_DEPARTURE) for name in file.variables)


def read(file: netCDF4.Dataset, name: str) -> Diag:
    radiance = "Channel_Index" in file.variables
    ozone = "Reference_Pressure" in file.variables
    needed = ["Latitude", "Longitude", "QC_Flag" if radiance else "Analysis_Use_Flag"]
    needed += [] if ozone else ["Observation_Class"]
    if lacking := [label for label in needed if label not in file.variables]:
        raise InputError(f"{name} looks like a GSI diagnostic file, but lacks {listing(lacking)}.")
    if "date_time" not in file.ncattrs():
        raise InputError(f"{name} looks like a GSI diagnostic file, but has no date_time.")

    def column(*labels: str) -> np.ndarray:
        stored = next((file[label] for label in labels if label in file.variables), None)
        return np.full(file["Latitude"].size, np.nan) if stored is None else numbers(stored)

    cycle = pd.to_datetime(str(file.date_time), format="%Y%m%d%H").as_unit("s")
    seconds = np.nan_to_num(3600 * column("Time", "Obs_Time")).round().astype("m8[s]")
    rows = pd.DataFrame(
        {
            "variable": "ozone" if ozone else text(file["Observation_Class"]),
            "site": text(file["Station_ID"]) if "Station_ID" in file.variables else "",
            "lat": column("Latitude"),
            "lon": column("Longitude"),
            "height": column("Height", "Reference_Pressure"),
            "time": cycle.to_datetime64() + seconds,
            "cycle": cycle,
            "weight": column("Errinv_Final", "Inverse_Observation_Error"),
        }
    )
    sensor = str(getattr(file, "Satellite_Sensor", "")).strip()
    key = f"{listing(sorted(rows['variable'].unique()))} {sensor} at {cycle}"
    caveats = _CAVEATS
    channel_counts = {}
    if radiance:
        channel_counts[sensor] = int(getattr(file, "Number_of_channels", file["sensor_chan"].size))
        index = column("Channel_Index").astype(int) - 1
        used = (column("QC_Flag") == 0) & (numbers(file["use_flag"])[index] >= 1)
        rows = rows.assign(type=sensor, channel=numbers(file["sensor_chan"])[index], used=used)
    elif ozone:
        pressure = column("Reference_Pressure") / 100
        amounts = np.where(pressure == 0, "ozone_total", "ozone_layer")
        limb = _LIMB_SOUNDERS.search(f"{sensor} {getattr(file, 'Observation_type', '')}".lower())
        rows = rows.assign(
            variable="ozone_level" if limb else amounts,
            type=sensor,
            channel=np.nan,
            level=np.where(pressure > 0, pressure, np.nan),
            level_units="hPa",
            used=(column("Analysis_Use_Flag") >= 1) & (rows["weight"] != 0),
        )
    else:
        types = column("Observation_Type")
        virtual = column("Setup_QC_Mark") == 0
        at_surface = np.isin(types, _SURFACE_TYPES) & ~rows["variable"].isin(_OWN_NUMBERING)
        if "Setup_QC_Mark" not in file.variables:
            caveats = caveats | {"t": "without Setup_QC_Mark, so virtual and sensible are pooled"}
        rows = rows.assign(
            variable=rows["variable"].mask(virtual & (rows["variable"] == "t"), "tv"),
            type=pd.Series(types).map("{:.0f}".format),
            channel=np.nan,
            level=np.where(at_surface, np.nan, column("Pressure")),
            level_units="hPa",
            used=column("Analysis_Use_Flag") == 1,
        )
    parts = [
        rows.assign(
            variable=prefix[:1] or rows["variable"],
            value=column(prefix + "Observation"),
            departure=column(prefix + _DEPARTURE),
        )
        for prefix in ("", "u_", "v_")
        if prefix + _DEPARTURE in file.variables
    ]
    rows = pd.concat(parts, ignore_index=True)
    rows["repeat"] = rows.groupby(_IDENTITY, dropna=False).cumcount()
    return Diag(name, key, rows, caveats, channel_counts)


def paired(diags: Sequence[Diag], notes: Notes) -> Iterator[Innovations]:
    for key in dict.fromkeys(diag.key for diag in diags):
        files = _in_order([diag for diag in diags if diag.key == key], notes)
        name = files[0].name
        rows = files[0].rows.rename(columns={"departure": "innovation"})
        faults = {"not used by GSI": ~rows["used"], "a missing value": rows["innovation"].isna()}
        if len(files) == 2:
            on = [*_IDENTITY, "repeat"]
            after = rows[on].merge(files[1].rows, "left", on)
            rows["residual"] = after["departure"]
            faults["absent from the anl file"] = after["used"].isna()
            faults["not used in the anl file"] = after["used"].eq(False)
            alone = len(files[1].rows) - after["used"].count()
            notes.add(alone, f"observations of {files[1].name}", "absent from the ges file")
        usual = rows["weight"].where(rows["used"]).groupby(rows["type"]).transform("median")
        faults["used, but with next to no weight"] = rows["weight"] <= _LEAST_WEIGHT * usual
        kept = usable(name, faults, notes)
        if len(files) == 2:
            changed = kept & ((rows["value"] - after["value"]).abs() > 1e-6 * rows["value"].abs())
            why = (
                "GSI adjusted the observation itself between ges and anl, which the identities "
                f"take for an increment: type {listing(rows['type'][changed].unique())}"
            )
            notes.add(changed.sum(), f"observations of {name}", why)
        rows = rows[kept]
        for variable, why in files[0].caveats.items():
            notes.add((rows["variable"] == variable).sum(), f"observations of {variable}", why)
        rows = rows.assign(error_sd=1 / rows["weight"], units=rows["variable"].map(_UNITS))
        rows = rows.drop(columns=["height", "weight", "used", "value", "repeat"])
        yield replace(Innovations.of(rows), channel_counts=files[0].channel_counts)


def _in_order(files: list[Diag], notes: Notes) -> list[Diag]:
    """The guess first. Only the names tell them apart, or else the analysis's closer fit."""
    names = [file.name for file in files]
    marks = [re.findall(r"(?<![a-z])(ges|anl)(?![a-z])", Path(n).name.lower())[-1:] for n in names]
    if marks == [["anl"]]:
        raise InputError(f"{names[0]} holds only the analysis. Give its ges file too.")
    if len(files) > 2 or marks in ([["ges"]] * 2, [["anl"]] * 2):
        raise InputError(
            f"{listing(names)} all hold {files[0].key}. Give one ges file and one anl file."
        )
    if len(files) == 1 or any(marks):
        return files[::-1] if marks[0] == ["anl"] or marks[1:] == [["ges"]] else files
    files = sorted(files, key=lambda file: -file.rows.query("used")["departure"].abs().mean())
    notes.add(1, "pairs of GSI files", f"{files[1].name} fits closer, and is taken as the analysis")
    return files
