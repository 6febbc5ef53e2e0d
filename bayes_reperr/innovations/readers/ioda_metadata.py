"""Where, when and by what instrument an IODA file's variable was observed."""

import re
from dataclasses import dataclass

import netCDF4
import numpy as np
import pandas as pd

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.units import convert
from bayes_reperr.errors import InputError, listing
from bayes_reperr.innovations.readers.netcdf import numbers, text
from bayes_reperr.innovations.table import codes

Variables = dict[str, netCDF4.Variable]

_PRESSURES = ("pressure", "air_pressure")
_HEIGHTS = (
    "height",
    "altitude",
    "obs_height",
    "height_above_mean_sea_level",
    "geometric_height",
    "aircraft_altitude",
    "geopotentialHeight",
    "geopotential_height",
    "flightLevel",
)
_VERTICAL = {
    **dict.fromkeys(_PRESSURES, ("Pa", "hPa")),
    **dict.fromkeys(("depth", "depthBelowWaterSurface", "ocean_depth"), ("m", "m")),
    "depthBelowSoilSurface": ("m", "m"),
    **dict.fromkeys(("waterPressure", "ocean_pressure"), ("Pa", "dbar")),
    **dict.fromkeys(("impactHeightRO", "impact_height", *_HEIGHTS), ("m", "m")),
    **dict.fromkeys(("impactParameterRO", "impact_parameter"), ("m", "m")),
    "referenceLevel": ("model level", "model level"),
}
"""The units of each coordinate if it states none, and those of the table. The first known wins."""
_ELEVATIONS = ("stationElevation", "station_elevation", "station_altitude", "station_height")
_SATELLITES = ("satelliteIdentifier", "satellite_identifier", "satellite_id", "occulting_sat_id")
_CHANNELS = ("sensorChannelNumber", "sensor_channel", "sensor_chan", "channel_number")
_AT_SURFACE = re.compile(r"surface|station|At\d+M$", re.IGNORECASE)
_TALLEST_MAST = 20


@dataclass(frozen=True)
class Metadata:
    """A file's MetaData, with one value for each value of `observed`."""

    file: netCDF4.Dataset
    about: Variables
    observed: netCDF4.Variable
    name: str
    notes: Notes

    def rows(self, variable: str, measured: Variables) -> pd.DataFrame:
        """`measured` has the other observed values, of which one may be the vertical coordinate."""
        if not {"latitude", "longitude"} <= self.about.keys():
            raise InputError(
                f"{self.name} looks like an IODA file, but has no latitude and longitude."
            )
        rows = pd.DataFrame({"lat": self._first("latitude"), "lon": self._first("longitude")})
        for label in self.about.keys() & {"stationIdentification", "station_id"}:
            rows["site"] = self._spread(self.about[label], text(self.about[label]))
        rows["time"] = self._times()
        rows["cycle"] = self._cycle()
        rows["channel"] = self._channels()
        by_channel = bool(rows["channel"].notna().any())
        rows["type"] = self._instruments(by_channel)
        rows["level"], rows["level_units"] = self._levels(variable, measured, by_channel)
        return rows

    @property
    def _profiled(self) -> bool:
        """Whether the second dimension counts levels, and not channels."""
        return bool(re.search("lev|lay|depth", "".join(self.observed.dimensions[1:]).lower()))

    def _fits(self, variable: netCDF4.Variable) -> bool:
        shape = self.observed.shape
        return variable.shape in (shape, shape[:1], shape[1:])

    def _spread(self, variable: netCDF4.Variable, values: np.ndarray) -> np.ndarray:
        """Values by location, by channel or level, or by both."""
        leading = variable.dimensions[:1]
        observed = self.observed
        across = leading != observed.dimensions[:1] and leading == observed.dimensions[1:]
        if observed.ndim == 2 and values.shape == observed.shape[:1] and not across:
            values = values[:, None]
        return np.broadcast_to(values, observed.shape).ravel()

    def _first(self, *labels: str) -> np.ndarray:
        for variable in (self.about[label] for label in labels if label in self.about):
            return self._spread(variable, numbers(variable))
        return np.full(self.observed.size, np.nan)

    def _cycle(self) -> np.datetime64:
        stated = str(self.file.date_time) if "date_time" in self.file.ncattrs() else "NaT"
        return pd.to_datetime(stated, format="%Y%m%d%H").to_datetime64().astype("M8[s]")

    def _times(self) -> pd.DatetimeIndex:
        variable = self.about.get("dateTime")
        if variable is not None:
            unit, _, epoch = variable.units.partition(" since ")
            offsets = pd.to_timedelta(self._spread(variable, numbers(variable, 1e12)), unit)
            times = pd.to_datetime(epoch, utc=True) + offsets
        elif (variable := self.about.get("datetime")) is not None:
            times = pd.to_datetime(self._spread(variable, text(variable)), utc=True)
        else:
            times = pd.to_datetime([""] * self.observed.size, utc=True)
        return times.tz_localize(None).as_unit("s")

    def _channels(self) -> np.ndarray:
        observed = self.observed
        stated = [self.about[k] for k in _CHANNELS if k in self.about]
        for variable in stated:
            if variable.dimensions == observed.dimensions:
                return numbers(variable).ravel()
        if observed.ndim == 1 or self._profiled:
            return np.full(observed.size, np.nan)
        locations, count = observed.shape
        for labels in (self.file.variables.get(observed.dimensions[1]), *stated):
            channels = np.empty(0) if labels is None else numbers(labels).ravel()
            if len(set(channels)) == count == len(channels):
                return np.tile(channels, locations)
        self.notes.add(count, f"channels of {self.name}", "without numbers, so counted from 1")
        return np.tile(np.arange(1.0, count + 1), locations)

    def _instruments(self, by_channel: bool) -> pd.Series:
        """The sensor and its satellite. What a location states goes before what the file does."""
        sensor = self._labels(("instrumentIdentifier",) if by_channel else (), "sensor")
        satellite = self._labels(_SATELLITES, "platform", "satellite", "platformCommonName")
        why = "of no named satellite, so pooled with those of any other"
        self.notes.add(by_channel * (satellite == "").sum(), "observations by channel", why)
        why = "of several satellites that the file does not tell apart, so pooled"
        self.notes.add(satellite.str.contains(",").sum(), "observations", why)
        bare = (sensor == "") & satellite.str.isdigit()
        return (sensor + "_" + satellite).str.strip("_").mask(bare, "satellite " + satellite)

    def _labels(self, labels: tuple[str, ...], *attributes: str) -> pd.Series:
        stated = (np.ravel(getattr(self.file, key, "")) for key in attributes)
        whole = next(
            filter(None, (",".join(map(str, attribute)).strip() for attribute in stated)), ""
        )
        names = pd.Series("", range(self.observed.size))
        for variable in (self.about[label] for label in labels if label in self.about):
            written = variable.dtype is str or variable.dtype.kind == "S"
            values = text(variable) if written else codes(numbers(variable))
            names = names.mask(names == "", self._spread(variable, values))
        return names.mask(names == "", whole)

    def _levels(
        self, variable: str, measured: Variables, by_channel: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        level = np.full(self.observed.size, np.nan)
        units = np.full(self.observed.size, "", object)
        coordinates = {k: v for k, v in measured.items() if k != variable} | self.about
        for label in (k for k in _VERTICAL if k in coordinates and self._fits(coordinates[k])):
            if not np.isnan(level).any() or (by_channel and label in _HEIGHTS):
                continue  # A radiance's height is that of the ground, or of its satellite.
            values, unit = self._coordinate(label, coordinates[label])
            new = np.isnan(level) & ~np.isnan(values)
            if label in _HEIGHTS and self._on_the_ground(variable, values):
                why = f"at the surface, so their {label} is not taken as a level"
                self.notes.add(new.sum(), f"observations of {variable}", why)
                continue
            level[new] = values[new]
            units[new] = unit
            why = f"with {label} as their level"
            self.notes.add(
                new.sum() * (label not in _PRESSURES), f"observations of {variable}", why
            )
        if np.isnan(level).all() and self._profiled:
            level = np.resize(np.arange(1.0, self.observed.shape[1] + 1), level.shape)
            units[:] = "level number"
            why = "with no vertical coordinate, so their levels are counted"
            self.notes.add(len(level), f"observations of {variable}", why)
        elif np.isnan(level).all() and not by_channel:
            unknown = self.about.keys() - {*_VERTICAL, *_ELEVATIONS}
            like = sorted(k for k in unknown if re.search("depth|height|alti|lev|pres", k.lower()))
            why = f"without a level, since none is read from {listing(like)}"
            self.notes.add(len(level) * bool(like), f"observations of {variable}", why)
        return level, units

    def _coordinate(self, label: str, variable: netCDF4.Variable) -> tuple[np.ndarray, str]:
        """A pressure must convert. Any other coordinate keeps units that do not."""
        usual, wanted = _VERTICAL[label]
        values = self._spread(variable, numbers(variable))
        units = getattr(variable, "units", usual)
        try:
            return convert(values, units, wanted, f"the {label} in {self.name}"), wanted
        except InputError:
            if label in _PRESSURES:
                raise
            return values, units or wanted

    def _on_the_ground(self, variable: str, heights: np.ndarray) -> bool:
        near = np.abs(heights - self._first(*_ELEVATIONS)) <= _TALLEST_MAST
        return bool(_AT_SURFACE.search(variable) or near.sum() > 0.9 * np.isfinite(heights).sum())
