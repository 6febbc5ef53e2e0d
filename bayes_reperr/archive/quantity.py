"""What a source says that its values are."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import cf_xarray  # noqa: F401  (registers the .cf accessor)
import xarray as xr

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


def is_vertical(array: xr.DataArray, name: Hashable) -> bool:
    """Whether a dimension or a coordinate is one of levels, by its attributes or its name."""
    standard_name = array[name].attrs.get("standard_name")
    if re.search(_OF_THE_GROUND, f"{name} {standard_name}", re.I):
        return False
    stated = array.cf.coordinates.get("vertical", [])
    return name in stated or bool(re.search(_LEVELS, str(name), re.I))


@dataclass(frozen=True)
class Quantity:
    """Whatever is not stated is empty."""

    variable: str = ""
    standard_name: str = ""
    statistic: str = ""
    """Over time: "point" for an instant, or "mean", "sum" and so on over an interval."""
    level: float | None = None
    level_units: str = ""

    @classmethod
    def of(cls, array: xr.DataArray) -> "Quantity":
        """From the attributes of a variable whose level has been chosen."""
        attrs = array.attrs
        method = re.search(
            r"(?:time\w*|\bt): (?:\w+: )*(\w+)", str(attrs.get("cell_methods")), re.I
        )
        statistic = method[1] if method else _STEP_TYPES.get(attrs.get("GRIB_stepType", ""), "")
        standard_name = str(attrs.get("standard_name", "")).removesuffix("unknown")
        names = [*array.cf.coordinates.get("vertical", []), *array.coords]
        vertical = [array[name] for name in names if is_vertical(array, name)]
        for axis in (one for one in vertical if one.size == 1 and one.dtype.kind in "fiu"):
            level, units = float(axis.item()), str(axis.attrs.get("units", ""))
            return cls(str(array.name or ""), standard_name, statistic, level, units)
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
