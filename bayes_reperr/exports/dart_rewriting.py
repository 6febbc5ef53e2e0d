"""Correct some observations in a user's DART sequence, and change no other byte."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from bayes_reperr.archive.by_variable import for_variable
from bayes_reperr.archive.io.files import readable
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing
from bayes_reperr.exports import dart
from bayes_reperr.exports.corrected import Corrected, ObservationType, about_units, values
from bayes_reperr.exports.dart_types import TYPES
from bayes_reperr.exports.quantities import with_stated_units
from bayes_reperr.innovations.readers import dart_records

_MISSING = -888888


@dataclass(frozen=True, eq=False)
class UsersSequence:
    name: str
    content: bytes
    sequence: dart_records.ObsSequence

    @classmethod
    def of(cls, source: object) -> Self | None:
        """Read the source if it is one file, and that is a sequence; or else return None."""
        paths = source if isinstance(source, list | tuple) else [source]
        for path in (Path(entry).expanduser() for entry in paths if isinstance(entry, str | Path)):
            if not path.is_file():
                continue
            with readable(str(path)), path.open("rb") as file:
                start = file.read(200)
                if not dart_records.is_sequence(start):
                    continue
                content = start + file.read()
            if len(paths) > 1:
                raise InputError(f"{path} is a DART sequence. Rewrite those one at a time.")
            return cls(str(path), content, dart_records.parse(content, str(path)))
        return None

    def types(self, variables: Mapping[str, str], units: str | None) -> list[ObservationType]:
        """The types to correct, from the variable of each and any `units` by variable."""
        names, _, observations = self.sequence
        present = sorted({names.get(obs.kind, "identity") for obs in observations})
        if not variables or variables.keys() - set(present):
            raise InputError(
                f"Say with --obs-type which types of {self.name} the fit is for. It holds: "
                f"{listing(present, 30)}."
            )
        types = []
        for name, variable in variables.items():
            quantity = with_stated_units(TYPES.get(name), for_variable(units, variable))
            if quantity is None:
                raise InputError(
                    f"The units in which DART holds {name} are not known here. Give those of "
                    f"{self.name} with --system-units."
                )
            types.append(ObservationType(name, variable, quantity))
        return types

    def rows(self, types: Sequence[ObservationType], notes: Notes) -> pd.DataFrame:
        """The observations of these types, with `vertical.COORDINATES`, by position in the file."""
        names, copies, observations = self.sequence
        variables = {obs_type.name: obs_type.variable for obs_type in types}
        copy = dart_records.observed_copy(copies)
        if copy is None:
            raise InputError(f"{self.name} has no observed values; only: {listing(copies)}.")
        chosen = {i: obs for i, obs in enumerate(observations) if names.get(obs.kind) in variables}
        if any(len(obs.place) != 4 for obs in chosen.values()):
            raise InputError(f"The observations of {self.name} have no latitudes and longitudes.")
        rows = pd.DataFrame(
            ([names[x.kind], x.values[copy], x.seconds, *x.place] for x in chosen.values()),
            list(chosen),
            ["type", "observed", "seconds", "lon", "lat", "vertical", "code"],
        )
        missing = rows["observed"] == _MISSING
        notes.add(missing.sum(), "observations", "missing")
        rows = rows[~missing]
        vertical = rows["vertical"].mask(rows["vertical"] == _MISSING)
        code = rows["code"]
        return rows[["type", "observed"]].assign(
            time=np.datetime64(dart.EPOCH, "s") + rows["seconds"].to_numpy().astype("m8[s]"),
            lon=np.degrees(rows["lon"]),
            lat=np.degrees(rows["lat"]).clip(-90, 90),
            variable=rows["type"].map(variables),
            at_surface=code.isin([dart.SURFACE, dart.UNDEFINED]),
            elevation=vertical.where(code == dart.SURFACE),
            pressure=vertical.where(code == dart.PRESSURE),
            altitude=vertical.where(code == dart.HEIGHT),
            model_level=vertical.where(code == dart.MODEL_LEVEL),
        )

    def write(self, corrected: Corrected, path: Path) -> list[str]:
        """`corrected` has some of the `rows`, in their units."""
        rows = corrected.rows
        observations = [self.sequence.observations[index] for index in rows.index]
        if repeated := sum(obs.covariance_group == dart.CORRECTED for obs in observations):
            raise InputError(
                f"{repeated} of these observations in {self.name} have been corrected already, by "
                "an earlier export. Export from the original observations."
            )
        numbers = zip(values(rows).tolist(), rows["advised_variance"].tolist(), strict=True)
        revisions = {
            observation.items: dart_records.Revision(value, dart.CORRECTED, variance)
            for observation, (value, variance) in zip(observations, numbers, strict=True)
        }
        path.write_bytes(dart_records.revised(self.content, self.name, revisions))
        kept = (
            f"{len(rows)} of the {len(self.sequence.observations)} observations have a new value "
            f"and variance, and the covariance group {dart.CORRECTED}, which marks them as "
            "corrected. Every other byte is as it was."
        )
        return [kept, *corrected.statements, *about_units(rows), dart.TESTED]
