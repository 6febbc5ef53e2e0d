"""Observations that have been corrected at a background, in the form that a system wants."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_reperr.archive.units import convert, size_of_unit
from bayes_reperr.errors import InputError
from bayes_reperr.exports import vertical
from bayes_reperr.exports.quantities import SystemQuantity

if TYPE_CHECKING:
    from bayes_reperr.experiments.advice import Advice


class ObservationType(NamedTuple):
    """A system's name for the observations of one of the fit's variables."""

    name: str
    variable: str
    quantity: SystemQuantity


class Corrected(NamedTuple):
    rows: pd.DataFrame
    """Beside each one's time, place, site, variable, level, level_units, elevation and units:

    observed            the observed value
    background          the forecast, plainly interpolated
    correction          the fit's mean less the background, which is to be subtracted
    variance            that of the observation's error
    advised_variance    that for a diagonal R
    """
    advice: "Advice"
    source: str
    """The forecast that the corrections were computed from."""

    @property
    def statements(self) -> list[str]:
        return [
            "Each value is the observation less a correction that was computed from "
            f"{self.source}. It is not an independent observation: assimilate it only against that "
            "background, with plain interpolation, and export again from the original observations "
            "for any other.",
            "The variances are the advised ones for a diagonal R, and are meant for all the "
            f"observations, unthinned. {self.advice.paragraphs[0]} The background's error was "
            f"{self.advice.background}; --background-sd gives your own.",
            "The correlations between places, variables and times are lost, and so is the "
            "correction's slope on the state. `experiment` measures this form as `exported`.",
        ]

    def for_system(
        self, types: Mapping[str, ObservationType], axes: Mapping[str, vertical.VerticalAxis]
    ) -> "Corrected":
        """With each row's `type`, and that type's units and vertical coordinates.

        Both mappings go by variable.
        """
        parts = []
        for variable, rows in self.rows.groupby("variable"):
            name, _, quantity = types[variable]
            rows = in_system_units(rows.assign(type=name), quantity)
            if not rows["fit_units"].iloc[0]:
                _check_plausible(rows["observed"], types[variable])
            placed = vertical.coordinates(rows, axes[variable], quantity.medium, name)
            parts.append(rows.join(placed).assign(medium=quantity.medium))
        return self._replace(rows=pd.concat(parts).sort_index())


def values(rows: pd.DataFrame) -> pd.Series:
    return rows["observed"] - rows["correction"]


def in_system_units(rows: pd.DataFrame, quantity: SystemQuantity) -> pd.DataFrame:
    """The rows of one variable. Those of a fit without units are taken to be in the system's."""
    fit_units = rows["units"].iloc[0]
    source = quantity.spelt(fit_units or quantity.units)
    target = quantity.spelt(quantity.units)
    size = size_of_unit(source, target)
    return rows.assign(
        observed=convert(rows["observed"].to_numpy(), source, target, "the observations"),
        background=convert(rows["background"].to_numpy(), source, target, "the forecast"),
        correction=rows["correction"] * size,
        variance=rows["variance"] * size**2,
        advised_variance=rows["advised_variance"] * size**2,
        units=quantity.units,
        fit_units=fit_units,
    )


def about_units(rows: pd.DataFrame) -> list[str]:
    distinct = rows[["type", "units", "fit_units"]].drop_duplicates()
    return [
        f"{name} is in {units}. If your system takes it in other units, give --system-units."
        if fit_units
        else f"{name} is as it was given, since the fit has no units. It should be in {units}."
        for name, units, fit_units in distinct.itertuples(index=False)
    ]


def seconds_since(rows: pd.DataFrame, epoch: str, system: str) -> np.ndarray:
    if "lat" not in rows or rows["time"].dtype.kind != "M":
        raise InputError(
            f"{system} needs latitudes, longitudes and dates of the standard calendar, and this "
            "fit lacks some of those. Use --to csv."
        )
    times = rows["time"].dt.round("s").to_numpy().astype("M8[s]")
    return np.asarray((times - np.datetime64(epoch, "s")).astype(int))


def _check_plausible(observed: pd.Series, observation_type: ObservationType) -> None:
    name, _, quantity = observation_type
    lowest, highest = quantity.plausible
    if not lowest <= observed.median() <= highest:
        raise InputError(
            f"{name} is in {quantity.units}, which a usual value of {observed.median():.4g} cannot "
            "be, and the fit has no units to convert from. State them in the forecast or with "
            "--obs-units, and fit again. If your system takes these values as they are, give "
            "--system-units."
        )
