"""Change the values and the variances in a user's DART sequence, and no other byte."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from bayes_reperr.archive.io.files import readable
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.units import convert, convertible
from bayes_reperr.errors import InputError, listing
from bayes_reperr.exports import dart
from bayes_reperr.exports.corrected import Corrected, about_units, system_units, values
from bayes_reperr.innovations.readers import dart_records

_LEVEL_UNITS = {dart.MODEL_LEVEL: "1", dart.PRESSURE: "Pa", dart.HEIGHT: "m", 4: "1"}
_MISSING = -888888


@dataclass(frozen=True, eq=False)
class UsersSequence:
    name: str
    content: bytes
    sequence: dart_records.ObsSequence

    @classmethod
    def of(cls, source: object) -> Self | None:
        """If the source is one file, and that is a sequence."""
        paths = source if isinstance(source, list | tuple) else [source]
        for path in (Path(one).expanduser() for one in paths if isinstance(one, str | Path)):
            if not path.is_file():
                continue
            with readable(str(path)), path.open("rb") as file:
                if not dart_records.is_sequence(start := file.read(200)):
                    continue
                content = start + file.read()
            if len(paths) > 1:
                raise InputError(f"{path} is a DART sequence. Rewrite those one at a time.")
            return cls(str(path), content, dart_records.parse(content, str(path)))
        return None

    def rows(self, variables: Mapping[str, str], units: str | None, notes: Notes) -> pd.DataFrame:
        """Those of the types that have a variable. The index counts all the observations."""
        types, names, found = self.sequence
        present = sorted({types.get(one.kind, "identity") for one in found})
        if not variables or variables.keys() - set(present):
            raise InputError(
                f"Say with --obs-type which types of {self.name} the fit is for. It holds: "
                f"{listing(present, 30)}."
            )
        if (copy := dart_records.observed_copy(names)) is None:
            raise InputError(f"{self.name} has no observed values; only: {listing(names)}.")
        chosen = {i: one for i, one in enumerate(found) if types.get(one.kind) in variables}
        if any(len(one.place) != 4 for one in chosen.values()):
            raise InputError(f"The observations of {self.name} have no latitudes and longitudes.")
        columns = ["type", "observed", "time", "lon", "lat", "level", "code"]
        each = ([types[x.kind], x.values[copy], x.seconds, *x.place] for x in chosen.values())
        rows = pd.DataFrame(each, list(chosen), columns)
        notes.add((missing := rows["observed"] == _MISSING).sum(), "observations", "missing")
        rows = rows[~missing]
        return rows.assign(
            time=np.datetime64(dart.EPOCH, "s") + rows["time"].to_numpy().astype("m8[s]"),
            lon=np.degrees(rows["lon"]),
            lat=np.degrees(rows["lat"]).clip(-90, 90),
            variable=rows["type"].map(variables),
            units=units or rows["type"].map(system_units),
            elevation=rows["level"].where(
                (rows["code"] == dart.SURFACE) & (rows["level"] != _MISSING)
            ),
            level=rows["level"].where(rows["code"].isin(_LEVEL_UNITS)),
            level_units=rows["code"].map(_LEVEL_UNITS).fillna(""),
        ).drop(columns="code")

    def write(self, found: Corrected, path: Path) -> list[str]:
        """`found` has some of the `rows`, in their units."""
        changes, rows = dict[int, float](), found.rows
        for index, value, variance in zip(
            rows.index, values(rows), rows["advised_variance"], strict=True
        ):
            changes |= zip(self.sequence.observations[index].items, (value, variance), strict=True)
        path.write_bytes(dart_records.replaced(self.content, self.name, changes))
        kept = (
            f"{len(rows)} of the {len(self.sequence.observations)} observations have a new value "
            "and variance. Every other byte is as it was, so nothing in the file says that it has "
            "been corrected: keep the original."
        )
        return [kept, *found.statements, *about_units(rows), dart.TESTED]


def levels_in(rows: pd.DataFrame, units: str) -> np.ndarray:
    """Those that are of the same kind as these units, and NaN for the rest."""
    found = np.full(len(rows), np.nan)
    for own, members in rows.groupby("level_units").indices.items():
        if own and convertible(own, units or "1"):
            found[members] = convert(rows["level"].to_numpy()[members], own, units or "1", "")
    return found
