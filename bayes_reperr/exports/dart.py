"""Write a DART observation sequence, as text."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_reperr.errors import InputError
from bayes_reperr.exports.corrected import Corrected, about_units, seconds_since, values, vertical

TESTED = "pyDARTdiags 0.7.1 reads such files back whole. DART itself has not been run on them."
EPOCH = "1601-01-01"
UNDEFINED, SURFACE, MODEL_LEVEL, PRESSURE, HEIGHT = -2, -1, 1, 2, 3
_LONGEST_TYPE = 31


def check_type(name: str) -> None:
    if not re.fullmatch(rf"[A-Z][A-Z0-9_]{{0,{_LONGEST_TYPE - 1}}}", name):
        raise InputError(
            f"'{name}' is not a type of DART's. Give --obs-type one such as LAND_SFC_TEMPERATURE, "
            "or one for each variable, as in u=SAT_U_WIND_COMPONENT,v=SAT_V_WIND_COMPONENT."
        )


def write(found: Corrected, path: Path) -> list[str]:
    rows = found.rows.sort_values("time", kind="stable")
    days, seconds = np.divmod(seconds_since(rows, EPOCH, "DART"), 86400)
    (kinds, types), (height, code), count = pd.factorize(rows["type"]), _heights(rows), len(rows)
    lon, lat = np.radians(rows["lon"] % 360), np.radians(rows["lat"])
    each = values(rows), lon, lat, height, code, kinds + 1, seconds, days, rows["advised_variance"]

    def lines() -> Iterator[str]:
        yield from (" obs_sequence", "obs_type_definitions", f"{len(types):12}")
        yield from (f"{number:12} {name}" for number, name in enumerate(types, 1))
        yield f"  num_copies: {1:12}  num_qc: {1:12}"
        yield f"  num_obs: {count:12}  max_num_obs: {count:12}"
        yield from ("observation", "Data QC", f"  first: {1:12}  last: {count:12}")
        for number, row in enumerate(zip(*(np.asarray(x).tolist() for x in each), strict=True), 1):
            value, x, y, z, z_code, kind, second, day, variance = row
            links = number - 1 or -1, number + 1 if number < count else -1, -1
            yield from (f" OBS {number:12}", f"   {value!r}", "   0.0")
            yield "".join(f"{link:12}" for link in links)
            yield from ("obdef", "loc3d", f"   {x!r}   {y!r}   {z!r}   {z_code}", "kind")
            yield from (f"{kind:12}", f"{second:6} {day:10}", f"   {variance!r}")

    with path.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(line + "\n" for line in lines())
    unplaced = (
        f"{(code == UNDEFINED).sum()} reports have neither a level nor an elevation, so their "
        "vertical coordinate is undefined. A model that checks a station's height against its own "
        "terrain needs a column `elevation` in the table."
    )
    lost = "The sites' names are lost too, and so are the original values."
    return [*found.statements, lost, *about_units(rows), *[unplaced] * (UNDEFINED in code), TESTED]


def _heights(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """And the codes of their kinds."""
    levels = vertical(rows)
    choices = {PRESSURE: levels["Pa"], HEIGHT: levels["m"], MODEL_LEVEL: levels[""]}
    choices[SURFACE] = rows["elevation"].to_numpy(dtype=float)
    known = list(map(np.isfinite, choices.values()))
    return np.select(known, list(choices.values()), 0.0), np.select(known, list(choices), UNDEFINED)
