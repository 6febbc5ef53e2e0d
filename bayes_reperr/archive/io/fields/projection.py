"""Latitudes and longitudes from a CF grid mapping, through pyproj."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayes_reperr.archive.space.geometry import SPHERE, tidied
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.units import convertible, same, size_of_unit
from bayes_reperr.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS

_WELL_KNOWN_TEXT = {"crs_wkt", "spatial_ref"}
_PROJ_STRINGS = ("proj4", "proj4_params", "proj4string", "epsg_code", "esri_pe_string")
_FALSE_ORIGIN = {"false_easting", "false_northing"}
_BEYOND_THE_EARTH = 1e8


def states_projection(array: xr.DataArray) -> bool:
    return array.ndim <= 1 and any(
        key in array.attrs for key in ("grid_mapping_name", *_WELL_KNOWN_TEXT, *_PROJ_STRINGS)
    )


@dataclass(frozen=True, eq=False)
class Projection:
    """A grid mapping, worked out only when needed, since pyproj is slow to start."""

    attrs: Mapping[str, Any]
    units: str
    """The units of the file's x and y."""
    source: str

    @classmethod
    def of(cls, array: xr.DataArray, units: str, source: str) -> "Projection | None":
        """The mapping that a variable names, or else the only one in its file."""
        named = str(array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping", ""))
        mappings = [coord for coord in array.coords.values() if states_projection(coord)]
        mappings = [
            coord for coord in mappings if coord.name == named.partition(":")[0].strip()
        ] or mappings
        return cls(mappings[0].attrs, units, source) if len(mappings) == 1 else None

    def equals(self, other: "Projection") -> bool:
        alike = self.attrs.keys() == other.attrs.keys() and all(
            np.array_equal(value, other.attrs[key]) for key, value in self.attrs.items()
        )
        return (alike and self.units == other.units) or self._crs == other._crs

    def on_sphere(self, points: Points) -> Points:
        """Latitudes and longitudes, with NaN off the Earth, as at a satellite image's corners."""
        from pyproj import Transformer

        y, x = points.positions.T * self._scale(points.geometry.units)
        lon, lat = Transformer.from_crs(self._crs, "EPSG:4326", always_xy=True).transform(x, y)
        positions = np.column_stack([lat, lon])
        return Points(SPHERE, np.where(np.isfinite(positions), tidied(positions), np.nan))

    @cached_property
    def _crs(self) -> "CRS":
        from pyproj import CRS
        from pyproj.exceptions import CRSError

        attrs = dict(self.attrs)
        size = size_of_unit(self.units, "m") if convertible(self.units, "m") else 1
        try:
            # CF has these in the units of x and y, but some files keep metres beside kilometres.
            origin = {k: size * float(attrs[k]) for k in attrs.keys() & _FALSE_ORIGIN}
            attrs |= origin if all(abs(x) < _BEYOND_THE_EARTH for x in origin.values()) else {}
            if attrs.keys() & {"grid_mapping_name", *_WELL_KNOWN_TEXT}:
                return CRS.from_cf(attrs)
            return CRS(next(attrs[key] for key in _PROJ_STRINGS if key in attrs))
        except (CRSError, KeyError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"The grid mapping of {self.source} cannot be used ({cause}). Repair it, or add "
                "'lat' and 'lon' to the file."
            ) from None

    def _scale(self, units: str) -> float:
        """The factor from the file's coordinates to the projection's own."""
        angular = same(units, "radian") or units.lower() in ("microradian", "microradians")
        if not self._crs.is_projected:
            return size_of_unit(units, "degree") if angular else 1.0
        if angular and (height := self.attrs.get("perspective_point_height")):
            return float(height) * size_of_unit(units, "radian")
        metres = self._crs.axis_info[0].unit_conversion_factor
        return size_of_unit(units, "m") / metres if units else 1.0
