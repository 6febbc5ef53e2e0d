"""Reports that have been corrected at a background, and the units that systems want them in."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_reperr.archive.units import convert, convertible, size_of_unit
from bayes_reperr.errors import InputError
from bayes_reperr.innovations.jedi_names import jedi_name

if TYPE_CHECKING:
    from bayes_reperr.experiments.advice import Advice

_UNITS = {
    r"(?i).*(air|virtual|dewPoint|brightness)Temperature.*": "K",
    r"wind(Eastward|Northward|Speed).*|water\w*Velocity": "m s-1",
    r".*Humidity.*": "1",
    r"(?i).*pressure.*": "Pa",
    r"altimeterSetting": "hPa",
}
"""By JEDI's name. DART's are the same. Their oceans differ, so those are never converted."""
_POWERS = {"observed": 0, "background": 0, "correction": 1, "variance": 2, "advised_variance": 2}
"""Zero marks a value, as against a difference or its square."""


class Corrected(NamedTuple):
    rows: pd.DataFrame
    """Beside each one's time, place, site, variable, level, level_units, elevation and units:

    observed            what was reported
    background          the forecast, plainly interpolated
    correction          the fit's mean less the background, which is to be subtracted
    variance            that of the report's error
    advised_variance    that for a diagonal R
    """
    advice: "Advice"
    source: str
    """The forecast that the corrections were computed from."""

    @property
    def statements(self) -> list[str]:
        return [
            f"Each value is the report less a correction that was computed from {self.source}. It "
            "is not an independent observation: assimilate it only against that background, with "
            "plain interpolation, and export again from the original reports for any other.",
            "The variances are the advised ones for a diagonal R, and are meant for all the "
            f"reports, unthinned. {self.advice.paragraphs[0]} The background's error was "
            f"{self.advice.background}; --background-sd gives your own.",
            "The correlations between places, variables and times are lost, and so is the "
            "correction's slope on the state. `experiment` measures this form as `exported`.",
        ]

    def named(self, names: Mapping[str, str]) -> "Corrected":
        """With each variable's `type` in a system, and in the units that go with that."""
        rows = self.rows.assign(type=self.rows["variable"].map(names))
        for (name, units), own in rows.groupby(["type", "units"]).indices.items():
            if (target := system_units(name)) and units:
                rows.iloc[own] = in_units(rows.iloc[own], units, target)
        return self._replace(rows=rows)


def values(rows: pd.DataFrame) -> pd.Series:
    return rows["observed"] - rows["correction"]


def system_units(name: str) -> str:
    """Those of a DART type or a JEDI variable, or nothing if they are not known."""
    own = jedi_name(name) or ("airTemperature" * name.endswith("AIR_TEMPERATURE"))
    return next((units for pattern, units in _UNITS.items() if re.fullmatch(pattern, own)), "")


def in_units(rows: pd.DataFrame, units: str, target: str) -> pd.DataFrame:
    if not convertible(units, target):
        raise InputError(
            f"The fit is in {units}, and {rows['type'].iloc[0]} is in {target}. Check --obs-type."
        )
    size = size_of_unit(units, target)
    converted = {
        name: rows[name] * size**power
        if power
        else convert(rows[name].to_numpy(), units, target, "")
        for name, power in _POWERS.items()
    }
    return rows.assign(**converted, units=target)


def about_units(rows: pd.DataFrame) -> list[str]:
    found = []
    for name, units in rows[["type", "units"]].drop_duplicates().itertuples(index=False):
        if units and units == system_units(name):
            found.append(f"{name} is in {units}, as the system expects.")
        else:
            own = (
                f"in the fit's {units}" if units else "as it was given, since the fit has no units"
            )
            found.append(f"{name} is {own}. Check that your system expects that.")
    return found


def seconds_since(rows: pd.DataFrame, epoch: str, system: str) -> np.ndarray:
    if "lat" not in rows or rows["time"].dtype.kind != "M":
        raise InputError(
            f"{system} needs latitudes, longitudes and dates of the standard calendar, and this "
            "fit lacks some of those. Use --to csv."
        )
    times = rows["time"].dt.round("s").to_numpy().astype("M8[s]")
    return np.asarray((times - np.datetime64(epoch, "s")).astype(int))


def vertical(rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each row's level in "Pa", in "m", or else as it is, under "". The other two are NaN."""
    found = {units: np.full(len(rows), np.nan) for units in ("Pa", "m", "")}
    for units, own in rows.groupby("level_units").indices.items():
        target = next((x for x in ("Pa", "m") if units and convertible(units, x)), "")
        found[target][own] = convert(rows["level"].to_numpy()[own], units, target or units, "")
    return found
