"""Write corrected reports as an IODA file, with the YAML that gives JEDI their errors."""

import json
from collections.abc import Sequence
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from bayes_reperr.experiments.advice import ADVISED, CORRELATED, Advice
from bayes_reperr.exports.corrected import Corrected, about_units, seconds_since, values, vertical

TESTED = (
    "`bayes-reperr diagnose` reads the IODA file back. Its layout and the YAML's keys were held "
    "against JEDI's source, but JEDI itself has not been run on them."
)
_LOCATION = ["dateTime", "latitude", "longitude", "stationIdentification", "level", "repeat"]
_UNITS = {
    "dateTime": "seconds since 1970-01-01T00:00:00Z",
    "latitude": "degrees_north",
    "longitude": "degrees_east",
    "pressure": "Pa",
    "height": "m",
    "stationElevation": "m",
}
_TYPES: dict[str, str | type] = {
    "dateTime": "i8",
    "sequenceNumber": "i4",
    "stationIdentification": str,
}
_FILL = {"f4": -3.3687953e38, "i4": -2147483643, "i8": -9223372036854775801}
"""JEDI's own marks for a missing value."""
_MARKOV_REACH = 20.0
"""In lengths. JEDI cuts the function off after one, unless it is told otherwise."""


def write(found: Corrected, path: Path) -> list[str]:
    """The variables that share a time, a place and a level share a location."""
    rows, levels = found.rows, vertical(found.rows)
    about = pd.DataFrame(
        {
            "dateTime": seconds_since(rows, "1970-01-01", "JEDI"),
            "latitude": rows["lat"],
            "longitude": rows["lon"] % 360,
            "stationIdentification": rows["site"],
            "stationElevation": rows["elevation"].astype(float),
            "pressure": levels["Pa"],
            "height": levels["m"],
            "level": rows["level"],
        }
    )
    about["repeat"] = about.groupby([*_LOCATION[:-1], rows["type"]], dropna=False).cumcount()
    location = about.groupby(_LOCATION, dropna=False).ngroup().to_numpy()
    about = about.groupby(location).first()
    about["sequenceNumber"] = about.groupby(
        [rows["window"].groupby(location).first(), "level"], dropna=False
    ).ngroup()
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
        file.comment = found.statements[0]
        file.createDimension("Location", len(about))
        _put(file, "Location", np.arange(len(about)), "i4")
        for name, column in about.drop(columns=_LOCATION[-2:]).dropna(axis=1, how="all").items():
            _put(file, f"MetaData/{name}", column, _TYPES.get(name, "f4"), _UNITS.get(name, ""))
        for (name, units), own in rows.groupby(["type", "units"]).indices.items():
            for group, column in groups.items():
                spread = np.full(len(about), np.nan)
                spread[location[own]] = np.asarray(column)[own]
                layout = ("i4", "") if group == "PreQC" else ("f4", units)
                _put(file, f"{group}/{name}", spread, *layout)
    lost = "Their levels are neither pressures nor heights, and are lost."
    return [*found.statements, *about_units(rows), *[lost] * np.isfinite(levels[""]).any().item()]


def _put(file: netCDF4.Dataset, name: str, data: object, kind: str | type, units: str = "") -> None:
    variable = file.createVariable(name, kind, "Location", fill_value=_FILL.get(str(kind)))
    array = np.asarray(data, dtype=object if kind is str else None)
    variable[:] = array if kind is str else np.where(np.isnan(array), _FILL[str(kind)], array)
    if units:
        variable.units = units


def diagonal_yaml(file: str, variables: Sequence[str]) -> str:
    return _obs_space(file, variables) + "obs error:\n  covariance model: diagonal\n"


def between_variables_yaml(file: str, variables: Sequence[str], matrix: str) -> str:
    model = f"  covariance model: cross variable covariances\n  input file: {json.dumps(matrix)}\n"
    return _obs_space(file, variables) + "obs error:\n" + model


def between_places_yaml(file: str, variables: Sequence[str], advice: Advice) -> str:
    """With correlations, the errors need no inflation."""
    assert advice.function
    name, length, _ = advice.function
    grouping = "    obsgrouping:\n      group variables: [sequenceNumber]\n"
    lines = [
        "obs error:",
        "  covariance model: within group covariances",
        f"  correlation function: {name}",
        "  distance function: haversine",
        f"  correlation lengthscale: {1000 * length:.1f}",
        *[f"  lengthscale factor for markov correlation limit: {_MARKOV_REACH}"]
        * (name == "markov"),
        "obs filters:",
    ]
    for variable in variables:
        lines += [
            "- filter: Perform Action",
            f"  filter variables: [{{name: {variable}}}]",
            f"  action: {{name: assign error, error function: {{name: FittedError/{variable}}}}}",
        ]
    return (
        f"# {about_the_function(advice)}\n{_obs_space(file, variables, grouping)}"
        + "\n".join(lines)
        + "\n"
    )


def about_the_function(advice: Advice) -> str:
    assert advice.function
    (name, length, misfit), share = advice.function, advice.options["share"]
    better = "it" if share[CORRELATED] > share[ADVISED] else "the diagonal R"
    return (
        f"The {name} function, with a length of {length:.4g} km, misses R_f's correlations by "
        f"{misfit:.3f} (root mean square). It keeps {share[CORRELATED]:.0%} of the full gain, "
        f"against {share[ADVISED]:.0%} for the diagonal R, so prefer {better}."
    )


def _obs_space(file: str, variables: Sequence[str], grouping: str = "") -> str:
    return (
        "obs space:\n  name: corrected reports\n  obsdatain:\n"
        f"    engine: {{type: H5File, obsfile: {json.dumps(file)}}}\n{grouping}"
        f"  simulated variables: [{', '.join(variables)}]\n"
    )
