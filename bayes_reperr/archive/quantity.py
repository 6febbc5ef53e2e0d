"""What a source says that its values are."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import cf_xarray  # noqa: F401  (registers the .cf accessor)
import xarray as xr

from bayes_reperr.archive.units import convertible

Datum: TypeAlias = Literal["ground", "sea", "depth", ""]
"""What a level counts from: upward from the ground or the sea, or downward from the surface."""
_DATUMS: dict[Datum, str] = {
    "depth": r"depth|below",
    "ground": r"ground|(?<![a-z])agl\b|above.?(the.)?surface",
    "sea": r"altitude|sea|geoid|geopotential|(?<![a-z])(alt|a?m?sl)\b",
}
_LEVELS = r"lev|layer|height|depth|alt|pres|isobaric|bottom_top|^z$"
_OF_THE_GROUND = r"\b(surface|station)_(altitude|height|(air_)?pressure)\b"
_STEP_TYPES = {
    "instant": "point",
    "accum": "sum",
    "avg": "mean",
    "max": "maximum",
    "min": "minimum",
}
"""GRIB's words, as CF has them."""


def vertical_names(array: xr.DataArray) -> list[Hashable]:
    """The dimensions and coordinates of levels: first by their attributes, then by their names."""
    stated = array.cf.coordinates.get("vertical", [])
    named = [name for name in (*array.coords, *array.dims) if re.search(_LEVELS, str(name), re.I)]
    return [name for name in dict.fromkeys([*stated, *named]) if not _is_of_the_ground(array[name])]


def _is_of_the_ground(axis: xr.DataArray) -> bool:
    return bool(re.search(_OF_THE_GROUND, f"{axis.name} {axis.attrs.get('standard_name')}", re.I))


def datum_named(words: str) -> Datum:
    """What a name or a description says. As in CF, a plain height is above the ground."""
    for datum, pattern in _DATUMS.items():
        if re.search(pattern, words, re.I):
            return datum
    return "ground" if re.search("height", words, re.I) else ""


def _datum_of(axis: xr.DataArray) -> Datum:
    described = [axis.attrs.get(key, "") for key in ("standard_name", "long_name")]
    is_length = convertible(str(axis.attrs.get("units", "1")), "m")
    if is_length and str(axis.attrs.get("positive")).lower() == "down":
        return "depth"
    return datum_named(str(described[0])) or datum_named(f"{described[1]} {axis.name}")


@dataclass(frozen=True)
class Quantity:
    """A variable as its source describes it. Whatever is not stated is empty."""

    variable: str = ""
    standard_name: str = ""
    statistic: str = ""
    """Over time: "point" for an instant, or "mean", "sum" and so on over an interval."""
    level: float | None = None
    level_units: str = ""
    datum: Datum = ""

    @classmethod
    def of(cls, array: xr.DataArray) -> "Quantity":
        """From the attributes of a variable whose level has been chosen."""
        attrs = array.attrs
        method = re.search(
            r"(?:time\w*|\bt): (?:\w+: )*(\w+)", str(attrs.get("cell_methods")), re.I
        )
        statistic = method[1] if method else _STEP_TYPES.get(attrs.get("GRIB_stepType", ""), "")
        standard_name = str(attrs.get("standard_name", "")).removesuffix("unknown")
        vertical = [array[name] for name in vertical_names(array) if name in array.coords]
        for axis in (coord for coord in vertical if coord.size == 1 and coord.dtype.kind in "fiu"):
            level = float(axis.item())
            units = str(axis.attrs.get("units", ""))
            return cls(
                str(array.name or ""), standard_name, statistic, level, units, _datum_of(axis)
            )
        return cls(str(array.name or ""), standard_name, statistic)

    @property
    def level_in_words(self) -> str:
        return "" if self.level is None else f"{self.level:g} {self.level_units}".strip()

    def provenance(self, sources: Sequence[str], units: str) -> dict[str, object]:
        """What a summary records of a source."""
        return {
            "sources": list(sources),
            "variable": self.variable,
            "units": units,
            "level": self.level_in_words,
            "statistic": self.statistic,
        }
