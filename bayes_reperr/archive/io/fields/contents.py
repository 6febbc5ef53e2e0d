"""Which variables and levels the files of a source hold, from their headers."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from bayes_reperr.archive.io.fields.selection import fields_of, has_places
from bayes_reperr.archive.io.fields.times import valid_times
from bayes_reperr.archive.io.files import Opened
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.quantity import Quantity, vertical_names
from bayes_reperr.archive.units import convertible, same

_PRESSURES = r"pres|plev|isobaric"
_SURFACE = 10
"""In metres, the highest level that counts as the surface."""
_MOST_HECTOPASCALS = 1100


@dataclass(eq=False)
class Held:
    """What a source has of one variable."""

    files: dict[float | None, list[Opened]] = field(default_factory=dict)
    """The files that hold it, by level."""
    level_units: str = ""
    times: int = 0
    stacked: bool = False
    """Whether any one file has several levels."""
    is_field: bool = False
    """Whether it is among what looks most like a field in some file, unlike a mask beside that."""

    def files_at(self, level: float | None) -> list[Opened] | None:
        """A level in hPa also finds one in Pa. A variable at the surface is at any level."""
        stated = [key for key in self.files if key is not None]
        low = len(stated) == 1 and convertible(self.level_units, "m") and stated[0] <= _SURFACE
        if level is None or low or not stated:
            return list(
                {id(file): file for files in self.files.values() for file in files}.values()
            )
        sought = [level, *([100 * level] if same(self.level_units, "Pa") else [])]
        matches = (key for target in sought for key in stated if np.isclose(key, target, 1e-6, 0))
        return next(map(self.files.get, matches), None)

    @property
    def levels(self) -> list[float]:
        """The levels in ascending order. A variable on a single level counts as having none."""
        stated = sorted(level for level in self.files if level is not None)
        return stated if len(stated) > 1 else []


def contents(files: list[Opened], select: Mapping[str, object]) -> dict[str, Held]:
    """The variables by name. A file that alone has places, as in ICON or MPAS, serves them all."""
    placed = [file for file in files if has_places(file)]
    variables = dict[str, Held]()
    mesh = placed if len(placed) == 1 < len(files) else []
    for file in (file for file in files if not any(file is grid_file for grid_file in mesh)):
        numeric, widest = fields_of(file)
        flags = " ".join(str(array.attrs.get("ancillary_variables", "")) for array in numeric)
        for array in numeric:
            plain = array.ndim > 1 and array.name not in flags.split()
            is_field = any(array is other for other in widest)
            if not (plain or is_field) or _is_deselected(array, numeric, select):
                continue
            held = variables.setdefault(str(array.name or ""), Held())
            levels, units = _levels(array, select)
            for level in levels:
                held.files.setdefault(level, list(mesh)).append(file)
            times = valid_times(array, file.attrs, file.name, Notes()) if held.times < 2 else None
            held.is_field |= is_field
            held.stacked |= len(levels) > 1
            held.level_units = held.level_units or units
            held.times = max(held.times, 0 if times is None else times.size, len(held.files[level]))
    return variables


def _is_deselected(
    array: xr.DataArray, arrays: list[xr.DataArray], select: Mapping[str, object]
) -> bool:
    """A GRIB file may hold a variable on several kinds of level, of which `select` names one."""
    kinds = {key for other in arrays if other.name == array.name for key in other.coords}
    return bool((kinds - set(array.coords)) & set(select))


def pressure_units(levels: list[float]) -> str:
    """The likely units of pressure levels that state none."""
    return "hPa" if max(levels) <= _MOST_HECTOPASCALS else "Pa"


def _levels(array: xr.DataArray, select: Mapping[str, object]) -> tuple[list, str]:
    long = (dim for dim in array.dims if array.sizes[dim] > 1 and dim not in select)
    for axis in (array[dim] for dim in long if dim in vertical_names(array)):
        if axis.dtype.kind in "fiu":
            levels = [float(str(level)) for level in axis.values]  # 0.1, and not 0.100000001.
            named = re.search(_PRESSURES, f"{axis.name} {axis.attrs.get('standard_name')}", re.I)
            usual = pressure_units(levels) if named else ""
            return levels, str(axis.attrs.get("units", usual))
    quantity = Quantity.of(array)
    return [quantity.level], quantity.level_units
