"""Turn observations into the model's matrices and marks, in units of their own typical sizes."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.sparse import block_diag, csr_array, hstack, vstack
from scipy.spatial import KDTree

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.sampling import OWN
from bayes_reperr.archive.observations import REGRESSOR, Observations
from bayes_reperr.archive.series.cycles import waves
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.layers import Layer, vertical_coordinate
from bayes_reperr.inference.families.registry import FEATURES
from bayes_reperr.models.anywhere.basis import Knots
from bayes_reperr.models.anywhere.effects import BROAD, FINE, SHADOW, Effects
from bayes_reperr.models.anywhere.kernel import ASPECTS, Marks, shared_count
from bayes_reperr.threads import in_parallel

PARTS = {"bias": (BROAD, FINE, SHADOW), "covariance": ASPECTS}
"""The two vectors of coefficients, which a Gaussian likelihood keeps apart, and their aspects."""
_ROWS_AT_ONCE = 20_000


class Group(NamedTuple):
    """Where an effect's coefficients lie in their part's vector."""

    aspect: str
    variable: int
    name: str
    columns: slice
    sd: float | None

    @property
    def size(self) -> int:
        return int(self.columns.stop - self.columns.start)


class Matrices(NamedTuple):
    """For some observations."""

    bases: dict[str, csr_array]
    """By aspect, with a column for each of that aspect's coefficients."""
    unseen: dict[tuple[str, int, str], tuple[np.ndarray, np.ndarray]]
    """By aspect, variable and name of an effect: its rows, and their `Effect.unseen`."""


@dataclass(frozen=True, eq=False)
class Design:
    geometry: Geometry
    variables: tuple[Layer, ...]
    effects: list[Effects]
    cycles: list[str]
    distance: float
    spacing: float
    """The usual distance to the nearest report in one window."""
    duration: float
    height: list[float]
    """The vertical coordinate of a variable without levels, and a typical difference in it."""

    @classmethod
    def of(
        cls,
        reports: Observations,
        innovations: np.ndarray,
        features: Sequence[str],
        cycles: Sequence[str],
    ) -> Self:
        reports, share = with_derived(reports, cycles), 1 / len(reports.variables)
        columns = [f"feature {name}" for name in dict.fromkeys([*FEATURES, *features])]
        effects = [
            Effects.of(reports.where(own), innovations[own], columns, share)
            for own in reports.by_variable
        ]
        windows, counts = np.unique(reports["window"], return_counts=True)
        places = reports.geometry.cartesian(reports.points.positions)
        extent = float(np.linalg.norm(places.std(axis=0))) or 1.0
        busiest = np.unique(places[reports["window"] == windows[counts.argmax()]], axis=0)
        spacing = float(np.median(KDTree(busiest).query(busiest, [2])[0]).clip(max=extent))
        heights = _heights(reports)
        low, high = np.nanpercentile(heights, [0, 100]) if np.isfinite(heights).any() else (0, 0)
        pressures = any(
            vertical_coordinate(np.ones(1), one.level_units)[0] == 0 for one in reports.variables
        )
        height = [float(high if pressures else low), float(high - low) / 5 or 1.0]
        sizes = float(np.sqrt(spacing * extent)) / 2, spacing, float(np.median(np.diff(windows)))
        return cls(reports.geometry, reports.variables, effects, list(cycles), *sizes, height)

    def extended(self, observations: Observations) -> Self:
        each = zip(self.effects, observations.by_variable, strict=True)
        return replace(
            self,
            effects=[
                one.extended(observations.where(own), 1 / len(self.effects)) for one, own in each
            ],
        )

    @cached_property
    def groups(self) -> dict[str, list[Group]]:
        """By part. That of the covariance ends with what all observations share."""
        columns = dict.fromkeys([*self.geometry.names, "window"], 0.0) | {"site": "", "kind": ""}
        none = Observations(pd.DataFrame(columns, [0]), self.geometry, self.variables)
        effects = [list(one.at(none)) for one in self.effects]
        found = {}
        for part, aspects in PARTS.items():
            sized = [
                (aspect, variable, one.name, one.basis.shape[1], one.sd)
                for aspect in aspects
                for variable, own in enumerate(effects)
                for one in own
                if one.aspect == aspect and one.basis.shape[1]
            ]
            sized += (
                [("shared", 0, "", shared_count(len(effects)), 1.5)] if part == "covariance" else []
            )
            ends = np.cumsum([0, *(size for *_, size, _ in sized)]).tolist()
            found[part] = [
                Group(*one[:3], slice(*ends[i : i + 2]), one[4]) for i, one in enumerate(sized)
            ]
        return found

    def columns(self, aspect: str) -> slice:
        """Those of an aspect's coefficients, or of the shared ones, in their part's vector."""
        own = [g.columns for groups in self.groups.values() for g in groups if g.aspect == aspect]
        return slice(own[0].start, own[-1].stop) if own else slice(0, 0)

    def label(self, group: Group) -> str:
        variable = self.variables[group.variable].variable * (len(self.variables) > 1)
        return f"{variable} {group.aspect}: {group.name}".strip()

    def each(self, name: str, observations: Observations) -> np.ndarray:
        """A constant, such as the "unit", of each observation's variable."""
        return np.array([getattr(one, name) for one in self.effects])[observations["variable"]]

    def matrices(self, observations: Observations, *, typical: bool = False) -> Matrices:
        observations = with_derived(observations, self.cycles)
        unseen = {}
        aspects = (*PARTS["bias"], *ASPECTS)
        blocks = {aspect: list[csr_array]() for aspect in aspects}
        for variable, rows in enumerate(observations.by_variable):
            effects = list(self.effects[variable].at(observations.where(rows), typical=typical))
            for aspect in aspects:
                own = [one for one in effects if one.aspect == aspect and one.basis.shape[1]]
                blocks[aspect].append(
                    hstack([csr_array((len(rows), 0)), *(one.basis for one in own)], format="csr")
                )
                for one in (one for one in own if one.unseen is not None):
                    unseen[aspect, variable, one.name] = rows, np.asarray(one.unseen)
        if len(self.variables) == 1:
            return Matrices({aspect: own[0] for aspect, own in blocks.items()}, unseen)
        order = np.argsort(np.concatenate(observations.by_variable))
        return Matrices({a: block_diag(own, "csr")[order] for a, own in blocks.items()}, unseen)

    def bases(self, observations: Observations) -> dict[str, csr_array]:
        """Those of `matrices`, for any number of observations."""

        def of_run(rows: np.ndarray) -> dict[str, csr_array]:
            return {
                name: _compact(x)
                for name, x in self.matrices(observations.where(rows)).bases.items()
            }

        runs = np.array_split(np.arange(len(observations)), 1 + len(observations) // _ROWS_AT_ONCE)
        parts = list(in_parallel(of_run, runs))
        return {name: vstack([part.pop(name) for part in parts], "csr") for name in list(parts[0])}

    def bias(self, bases: Mapping[str, csr_array], coefficients: np.ndarray) -> np.ndarray:
        """In each variable's `unit`, and about its `centre`."""
        return np.sum(
            [bases[one] @ coefficients[self.columns(one)] for one in (BROAD, FINE)], axis=0
        )

    def marks(self, observations: Observations) -> Marks:
        """Unnamed observations that have a part of their own share it with those at the same place."""
        rows = observations.rows
        axes = list(self.geometry.names)
        keys = ["day", "site", "kind", "level", *axes]
        repeat = rows.groupby([*keys, "variable"], dropna=False).cumcount().rename("repeat")
        spot = rows.groupby([*keys, repeat], dropna=False).ngroup().to_numpy()
        platform = np.where(rows["site"] == "", -1 - spot, pd.factorize(rows["site"])[0])
        height = np.nan_to_num(_heights(observations) - self.height[0]) / self.height[1]
        return Marks(
            self.geometry.cartesian(observations.points.positions) / self.distance,
            observations["day"] / self.duration,
            height,
            observations["variable"],
            platform,
            spot,
            (np.nan_to_num(observations["instrument_sd"]) / self.each("unit", observations)) ** 2,
        )

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        content = json.loads(text)
        names, periods, units = content["geometry"].values()
        for one in content["effects"]:
            one["knots"] = [Knots(*own) for own in one["knots"]]
            one["curves"] = {name: Knots(*own) for name, own in one["curves"].items()}
        records = {
            "geometry": Geometry(tuple(names), tuple(periods), units),
            "variables": tuple(Layer(**one) for one in content["variables"]),
            "effects": [Effects(**one) for one in content["effects"]],
        }
        return cls(**content | records)


def with_derived(observations: Observations, cycles: Sequence[str]) -> Observations:
    """With the features that a covariance may depend on, and the harmonics of any cycles.

    On the sphere, the daily one follows the local solar time.
    """
    given = observations.rows.reindex(columns=[*OWN, "spread"])
    found = {
        "feature level": given[OWN[0]],
        "feature gradient": np.sqrt(np.hypot(given[OWN[3]], given[OWN[4]])),
        "feature spread": np.sqrt(given["spread"]),
    }
    if "day" not in observations.rows:
        return observations.assign(**found)
    for name in cycles:
        local = observations["day"] + (
            observations["lon"] / 360 if observations.geometry.spherical and name == "daily" else 0
        )
        year = Dates(observations["time"][:1]).year_length
        found |= {REGRESSOR + label: wave for label, wave in waves(name, local, year).items()}
    return observations.assign(**found)


def _compact(basis: csr_array) -> csr_array:
    return csr_array(
        (basis.data, basis.indices.astype("i4"), basis.indptr.astype("i4")), basis.shape
    )


def _heights(observations: Observations) -> np.ndarray:
    found = np.full(len(observations), np.nan)
    for variable, own in zip(observations.variables, observations.by_variable, strict=True):
        found[own] = vertical_coordinate(observations["level"][own], variable.level_units)
    return found
