"""What a fit remembers of where its observations came from."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import COVARIATE, Observations
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import listing
from bayes_reperr.models.anywhere.design import Design

_KEYS = ["variable", "site", "kind", "level"]
SAME_PLACE = 0.002
_NEARBY = 0.25
"""As shares of the usual distance between observations."""
_FEWEST_RETURNS = 3
_MOST_PLACES = 50_000


@dataclass(frozen=True, eq=False)
class Platforms:
    latest: Observations
    """The last observation of each platform, and of each kind without names, with no value.

    The column `fixed` marks stations, which have a row for each level that they return to.
    """
    visited: Observations
    """The places of each variable's observations, or a sample of them."""
    spacing: float

    @classmethod
    def of(cls, observations: Observations, design: Design) -> Self:
        axes = list(observations.geometry.names)
        distance = observations.geometry.distance
        rows = observations.rows[
            [*_KEYS, "day", "instrument_sd", *axes, *observations.named(COVARIATE)]
        ]
        last = rows.groupby("site")[axes].transform("last").to_numpy()
        stays = pd.Series(distance(observations.points.positions, last) <= _NEARBY * design.spacing)
        fixed = (stays.groupby(rows["site"]).transform("mean") >= 0.9) & (rows["site"] != "")
        returns = rows.groupby(_KEYS, dropna=False)["day"].transform("size") >= _FEWEST_RETURNS
        fixed &= returns | rows["level"].isna()
        rows = rows.assign(fixed=fixed, level=rows["level"].where(fixed))
        visited = observations.rows[["variable", *axes]].drop_duplicates()
        return cls(
            observations.holding(_last(rows)), observations.holding(_some(visited)), design.spacing
        )

    def extended(self, later: Self) -> Self:
        visited = _some(self.visited.joined(later.visited).rows.drop_duplicates())
        latest = _last(self.latest.joined(later.latest).rows)
        return type(self)(self.latest.holding(latest), self.visited.holding(visited), self.spacing)

    @property
    def stations(self) -> Observations:
        fixed = self.latest.where(self.latest["fixed"])
        return fixed.holding(fixed.rows.drop_duplicates(["variable", "site", "level"], keep="last"))

    def completed(self, observations: Observations, notes: Notes) -> Observations:
        """With the kinds, covariates and instrument errors that the rows lack.

        A row that has a station's name, and is far from it, counts as from a new one.
        """
        site = observations["site"].astype(object)
        stations = self.stations
        if len(stations):
            unplaced = observations.assign(**dict.fromkeys(observations.geometry.names, np.nan))
            home = unplaced.at_stations_of(stations)
            away = observations.points.distance(home.points) > 4 * _NEARBY * self.spacing
            moved = np.unique(site[away])
            notes.add(
                len(moved),
                "stations",
                f"far from the fit's, and so taken for new: {listing(moved)}",
            )
            site[away] += " (moved)"
        columns = ["kind", "instrument_sd", *self.latest.named(COVARIATE)]
        rows = observations.rows.assign(site=site).reindex(
            columns=list(dict.fromkeys([*observations.rows, *columns]))
        )
        named = (
            self.latest.rows[self.latest["site"] != ""]
            .groupby(["variable", "site"])[columns]
            .last()
        )
        remembered = rows[["variable", "site"]].join(named, ["variable", "site"])[columns]
        rows["kind"] = rows["kind"].mask(rows["kind"] == "", remembered["kind"].fillna(""))
        rows = rows.fillna(remembered)
        for keys in (["variable", "kind"], ["variable"]):
            usual = self.latest.rows.groupby(keys)["instrument_sd"].median()
            rows = rows.fillna({"instrument_sd": rows[keys].join(usual, keys)["instrument_sd"]})
        return observations.holding(rows)

    def remoteness(self, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the archive's observations of the same variable, and whether that is far.

        Far is three times as far as all but a hundredth of those lie from the next.
        """
        distance = np.zeros(len(observations))
        far = np.zeros(len(observations), bool)
        for members, known in zip(observations.by_variable, self.visited.by_variable, strict=True):
            places: Points = self.visited.points[known]
            distance[members] = observations.points[members].nearest(places)[0][:, 0]
            gaps = np.percentile(places.nearest(places, 2)[0][:, -1], 99)
            far[members] = distance[members] > 3 * max(gaps, self.spacing)
        return distance, far

    def note_the_remote(self, observations: Observations, what: str, notes: Notes) -> np.ndarray:
        """Caution if any is far from all data, and give the distances."""
        distance, far = self.remoteness(observations)
        if far.any():
            notes.caution(
                f"{far.sum()} {what} are far from all the data of the fit, by up to "
                f"{distance.max():.4g} {observations.geometry.units}. They get the archive's "
                "usual bias and error, with wider intervals that no data can check."
            )
        return distance

    def to_tree(self) -> xr.DataTree:
        parts = {"latest": self.latest, "visited": self.visited}
        return xr.DataTree.from_dict({name: as_dataset(part.rows) for name, part in parts.items()})

    @classmethod
    def from_tree(cls, stored: xr.DataTree, design: Design) -> Self:
        parts = (as_frame(stored.children[name].to_dataset()) for name in ("latest", "visited"))
        latest, visited = (Observations(rows, design.geometry, design.variables) for rows in parts)
        return cls(latest, visited, design.spacing)


def as_dataset(rows: pd.DataFrame) -> xr.Dataset:
    """The columns' names are the user's, which NetCDF may not allow as those of variables."""
    columns = enumerate(rows.items())
    return xr.Dataset(
        {f"column{i}": ("row", np.asarray(x), {"name": name}) for i, (name, x) in columns}
    )


def as_frame(stored: xr.Dataset) -> pd.DataFrame:
    return pd.DataFrame({column.attrs["name"]: column.values for column in stored.values()})


def _last(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.groupby(_KEYS, dropna=False).last().reset_index()


def _some(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.sample(frac=1, random_state=0).groupby("variable").head(_MOST_PLACES)
