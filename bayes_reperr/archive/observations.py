"""Observations as one long table, which holds stations and moving platforms alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.observed_variable import ObservedVariable
from bayes_reperr.archive.quantity import Quantity
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.space.points import Points

COVARIATE, REGRESSOR, USUAL = "covariate ", "regressor ", "usual "
"""How the names of those columns begin. A regressor is linear in the forecast or a predictor, and
a usual one is the same of the archive's mean fields."""


class Origin(NamedTuple):
    """What the table of one variable says of itself."""

    source: str
    quantity: Quantity
    units: str

    @property
    def provenance(self) -> dict[str, object]:
        return self.quantity.provenance([self.source], self.units)


@dataclass(frozen=True, eq=False)
class Observations:
    """One row for each observation, or for each that is to be predicted."""

    rows: pd.DataFrame
    """The columns are the axes of the geometry, any covariates and regressors, and these:

    time, day       when it was made, and the same as a number
    window          the day of the forecast's time that is nearest
    variable        its position among the `variables`
    level           NaN for a variable without levels
    site, kind      the names of its platform and of its kind of instrument, which may be empty
    value           in its variable's units, as are instrument_sd, forecast and any spread
    """
    geometry: Geometry
    variables: tuple[Layer, ...]
    origins: tuple[Origin, ...] = ()
    """One for each variable, where a fit is to be made from them."""

    @classmethod
    def stacked(
        cls, parts: Mapping[int, pd.DataFrame], geometry: Geometry, variables: Sequence[Layer]
    ) -> Self:
        """From the rows of some variables, by their positions. The rows keep their index."""
        numbered = [rows.assign(variable=index) for index, rows in parts.items()]
        return cls(pd.concat(numbered), geometry, tuple(variables))

    def of_variable(self, index: int) -> ObservedVariable:
        rows = self.rows[self["variable"] == index] if len(self.variables) > 1 else self.rows
        source, quantity, _ = self.origins[index]
        return ObservedVariable(rows, source, self.variables[index].units, quantity, self.geometry)

    def subject(self, variable: Layer) -> str:
        """What a note calls a variable. The only one needs no name."""
        return variable.variable if len(self.variables) > 1 else ""

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: str) -> np.ndarray:
        return np.asarray(self.rows[column])

    def where(self, kept: np.ndarray) -> Self:
        """The rows chosen by a mask, or by positions."""
        return self.holding(self.rows.iloc[kept])

    def holding(self, rows: pd.DataFrame) -> Self:
        return replace(self, rows=rows.reset_index(drop=True))

    def assign(self, **columns: object) -> Self:
        return replace(self, rows=self.rows.assign(**columns))

    def joined(self, later: "Observations") -> Self:
        return replace(self, rows=pd.concat([self.rows, later.rows], ignore_index=True))

    def named(self, prefix: str) -> list[str]:
        return [str(name) for name in self.rows if str(name).startswith(prefix)]

    @property
    def covariates(self) -> list[str]:
        """The names of the covariates, as the user's tables have them."""
        return [name.removeprefix(COVARIATE) for name in self.named(COVARIATE)]

    @property
    def points(self) -> Points:
        return Points(self.geometry, self.rows[list(self.geometry.names)].to_numpy(dtype=float))

    @property
    def is_placed(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.points.positions).all(axis=1))

    def at_stations_of(self, stations: "Observations") -> Self:
        """Fill in the position of any station that is given by its name alone."""
        axes = list(self.geometry.names)
        places = stations.rows.groupby("site")[axes].last().reindex(self["site"])
        return self.assign(**self.rows[axes].fillna(places.set_axis(self.rows.index)))

    def named_for(self, stations: "Observations", within: float) -> Self:
        """A row without a name takes that of a station of its variable within this distance."""
        names = self["site"].astype(object)
        is_open = (names == "") & self.is_placed
        for members, candidates in zip(self.by_variable, stations.by_variable, strict=True):
            unnamed = members[is_open[members]]
            if len(unnamed) and len(candidates):
                distance, nearest = self.points[unnamed].nearest(stations.points[candidates])
                is_there = distance[:, 0] <= within
                names[unnamed[is_there]] = stations["site"][candidates[nearest[is_there, 0]]]
        return self.assign(site=names)

    def in_windows(self, length: float) -> Self:
        """Assign the rows to windows of this many days, for want of a forecast's times."""
        days = days_of(self["time"])
        return self.assign(day=days, window=length * np.round(days / length))

    def in_busiest_window(self) -> Self:
        return self.where(self["window"] == self.rows["window"].mode()[0])

    @property
    def by_variable(self) -> list[np.ndarray]:
        """The positions of each variable's rows."""
        return [np.flatnonzero(self["variable"] == index) for index in range(len(self.variables))]

    def coordinates(self, dim: str, prefix: str = "") -> dict[str, xr.Variable]:
        """The rows' places; and their variables, levels and units, where those differ."""
        coords = self.points.coordinates(dim)
        variable = self["variable"]
        if len(self.variables) > 1 or self.variables[0].level is not None:
            stated = {layer.level_units for layer in self.variables if layer.level is not None}
            attrs = {"units": stated.pop() or "1"} if len(stated) == 1 else {}
            coords["level"] = xr.Variable(dim, self["level"], attrs)
            for name in ("variable", "units"):
                texts = np.array([getattr(layer, name) for layer in self.variables], dtype=object)
                coords[name] = xr.Variable(dim, texts[variable])
        return {name if name == "units" else prefix + name: coord for name, coord in coords.items()}

    @property
    def dates(self) -> Dates:
        """The time of the first observation in each window."""
        order = np.lexsort((self["day"], self["window"]))
        return Dates(self["time"][order[np.unique(self["window"][order], return_index=True)[1]]])


def days_of(times: np.ndarray) -> np.ndarray:
    """`Dates.days`, for times that repeat."""
    codes, distinct = pd.factorize(times)
    return np.asarray(Dates(np.asarray(distinct)).days[codes])
