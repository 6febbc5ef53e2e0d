"""Write a DART observation sequence, as text."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_reperr.errors import InputError
from bayes_reperr.exports.corrected import Corrected, about_units, seconds_since, values
from bayes_reperr.exports.dart_types import TYPES, has_metadata
from bayes_reperr.exports.quantities import SystemQuantity, with_stated_units
from bayes_reperr.exports.translation import suggestion

TESTED = "DART's obs_sequence_tool and pyDARTdiags read such files back whole."
EPOCH = "1601-01-01"
UNDEFINED = -2
SURFACE = -1
MODEL_LEVEL = 1
PRESSURE = 2
HEIGHT = 3
CORRECTED = 2015
"""The covariance group that marks an observation as corrected.

DART reads and copies that number, but makes no use of it. Unlike a label in the header, it stays
with the observation when sequences are merged.
"""
_LONGEST_TYPE = 31
_NO_LINK = -1


def quantity_of(name: str, system_units: str | None) -> SystemQuantity:
    """The quantity of a type, which must be one that can be written from a table."""
    if has_metadata(name):
        raise InputError(
            f"DART reads metadata with each {name}, which a table lacks. Make the sequence with "
            "DART's converter, and give that as --obs."
        )
    is_name = re.fullmatch(rf"[A-Z][A-Z0-9_]{{0,{_LONGEST_TYPE - 1}}}", name)
    quantity = with_stated_units(TYPES.get(name), system_units)
    if not (is_name and quantity):
        raise InputError(
            f"'{name}' is not a type of DART's that is known here.{suggestion(name, TYPES)} Give "
            "--obs-type one such as LAND_SFC_TEMPERATURE, or one for each variable, as in "
            "u=SAT_U_WIND_COMPONENT,v=SAT_V_WIND_COMPONENT. For any other type that your DART "
            "has, give its units with --system-units."
        )
    return quantity


def write(corrected: Corrected, path: Path) -> list[str]:
    rows = corrected.rows.sort_values("time", kind="stable")
    days, seconds = np.divmod(seconds_since(rows, EPOCH, "DART"), 86400)
    type_codes, types = pd.factorize(rows["type"])
    vertical, vertical_codes = _vertical(rows)
    records = pd.DataFrame(
        {
            "value": values(rows),
            "lon": np.radians(rows["lon"] % 360),
            "lat": np.radians(rows["lat"]),
            "vertical": vertical,
            "vertical_code": vertical_codes,
            "kind": type_codes + 1,
            "seconds": seconds,
            "days": days,
            "variance": rows["advised_variance"],
        }
    )
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(line + "\n" for line in _lines(records, list(types)))

    statements = [
        *corrected.statements,
        "The sites' names are lost too, and so are the original values.",
        *about_units(rows),
    ]
    if unplaced := (vertical_codes == UNDEFINED).sum():
        statements.append(
            f"{unplaced} observations are at the surface but have no elevation, so their vertical "
            "coordinate is undefined. A model that holds them against its surface fields needs a "
            "column `elevation` in the table."
        )
    return [*statements, TESTED]


def _lines(records: pd.DataFrame, types: list[str]) -> Iterator[str]:
    count = len(records)
    yield from (" obs_sequence", "obs_type_definitions", f"{len(types):12}")
    yield from (f"{number:12} {name}" for number, name in enumerate(types, 1))
    yield f"  num_copies: {1:12}  num_qc: {1:12}"
    yield f"  num_obs: {count:12}  max_num_obs: {count:12}"
    yield from ("observation", "Data QC", f"  first: {1:12}  last: {count:12}")
    for number, row in enumerate(records.itertuples(index=False), 1):
        previous = number - 1 if number > 1 else _NO_LINK
        following = number + 1 if number < count else _NO_LINK
        yield from (f" OBS {number:12}", f"   {row.value!r}", "   0.0")
        yield f"{previous:12}{following:12}{CORRECTED:12}"
        yield from ("obdef", "loc3d")
        yield f"   {row.lon!r}   {row.lat!r}   {row.vertical!r}   {row.vertical_code}"
        yield from ("kind", f"{row.kind:12}")
        yield from (f"{row.seconds:6} {row.days:10}", f"   {row.variance!r}")


def _vertical(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's vertical coordinate, and the code of its kind."""
    elevation = rows["elevation"].astype(float).mask(rows["medium"] == "water", 0.0)
    choices = {
        SURFACE: elevation.where(rows["at_surface"]),
        PRESSURE: rows["pressure"],
        HEIGHT: rows["altitude"].fillna(rows["depth"]),
        MODEL_LEVEL: rows["model_level"],
    }
    known = [column.notna() for column in choices.values()]
    return np.select(known, list(choices.values()), 0.0), np.select(known, list(choices), UNDEFINED)
