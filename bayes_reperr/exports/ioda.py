"""Write corrected observations as an IODA file."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from bayes_reperr.errors import InputError
from bayes_reperr.exports.corrected import Corrected, about_units, seconds_since, values

TESTED = (
    "`bayes-reperr diagnose` reads the IODA file back. Its layout and the YAML's keys were held "
    "against JEDI's source, but JEDI itself has not been run on them."
)
_PLACE = ("dateTime", "latitude", "longitude", "stationIdentification")
_UNITS = {
    "dateTime": "seconds since 1970-01-01T00:00:00Z",
    "latitude": "degrees_north",
    "longitude": "degrees_east",
    "pressure": "Pa",
    "height": "m",
    "depth": "m",
    "depthBelowWaterSurface": "m",
    "stationElevation": "m",
}
_TYPES: dict[str, str | type] = {
    "dateTime": "i8",
    "sequenceNumber": "i4",
    "stationIdentification": str,
}
_FILL = {"f4": -3.3687953e38, "i4": -2147483643, "i8": -9223372036854775801}
"""JEDI's own marks for a missing value."""


def write(corrected: Corrected, path: Path) -> list[str]:
    rows = corrected.rows
    metadata, location = locations(rows)
    groups = {
        "ObsValue": values(rows),
        "ObsError": np.sqrt(rows["advised_variance"]),
        "PreQC": 0 * rows["observed"],
        "hofx": rows["background"],
        "FittedError": np.sqrt(rows["variance"]),
        "FittedCorrection": rows["correction"],
    }
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"_ioda_layout": "ObsGroup", "_ioda_layout_version": np.int32(0)})
        file.comment = corrected.statements[0]
        file.createDimension("Location", len(metadata))
        _put(file, "Location", np.arange(len(metadata)), "i4")
        for name, column in metadata.dropna(axis=1, how="all").items():
            _put(file, f"MetaData/{name}", column, _TYPES.get(name, "f4"), _UNITS.get(name, ""))
        for (name, units), members in rows.groupby(["type", "units"]).indices.items():
            for group, column in groups.items():
                by_location = np.full(len(metadata), np.nan)
                by_location[location[members]] = np.asarray(column)[members]
                layout = ("i4", "") if group == "PreQC" else ("f4", units)
                _put(file, f"{group}/{name}", by_location, *layout)
    return [*corrected.statements, *about_units(rows)]


def locations(rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The MetaData of each location, and the location of each row.

    The variables that share a time, a place and a level share a location. The locations of one
    window and level share a record, which `sequenceNumber` names.
    """
    if rows["model_level"].notna().any():
        raise InputError(
            "JEDI places an observation by its pressure, height or depth, and these have only a "
            "model level. Use --to dart or --to csv."
        )
    metadata = pd.DataFrame(
        {
            "dateTime": seconds_since(rows, "1970-01-01", "JEDI"),
            "latitude": rows["lat"],
            "longitude": rows["lon"] % 360,
            "stationIdentification": rows["site"],
            "stationElevation": rows["elevation"].astype(float),
            "pressure": rows["pressure"],
            "height": rows["altitude"],
            "depth": rows["depth"],  # UFO's marine operators read this name,
            "depthBelowWaterSurface": rows["depth"],  # and IODA's conventions list this one.
        }
    )
    place = [*(metadata[name] for name in _PLACE), rows["level"]]
    repeat = metadata.groupby([*place, rows["type"]], dropna=False).cumcount()
    location = metadata.groupby([*place, repeat], dropna=False).ngroup().to_numpy()
    records = rows[["window", "level"]].groupby(location).first()
    number = records.groupby(list(records), dropna=False).ngroup()
    return metadata.groupby(location).first().assign(sequenceNumber=number), location


def _put(file: netCDF4.Dataset, name: str, data: object, kind: str | type, units: str = "") -> None:
    variable = file.createVariable(name, kind, "Location", fill_value=_FILL.get(str(kind)))
    array = np.asarray(data, dtype=object if kind is str else None)
    variable[:] = array if kind is str else np.where(np.isnan(array), _FILL[str(kind)], array)
    if units:
        variable.units = units
