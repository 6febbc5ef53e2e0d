"""Turn observations into the model's matrices and marks, in units of their own typical sizes."""

import json
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.sparse import block_diag, csr_array, hstack, vstack
from scipy.spatial import KDTree

from bayes_reperr.archive.forecasts.sampling import OWN
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.series.cycles import Drift
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.layers import Layer, vertical_coordinate
from bayes_reperr.inference.families.registry import FEATURES
from bayes_reperr.models.anywhere import time_terms
from bayes_reperr.models.anywhere.basis import Knots
from bayes_reperr.models.anywhere.effects import BROAD, FINE, SHADOW, Effects
from bayes_reperr.models.anywhere.kernel import ASPECTS, Marks, shared_count
from bayes_reperr.stored_names import from_stored, to_stored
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
    """The design matrices of some observations."""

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
    """The usual distance to the nearest observation in one window."""
    duration: float
    height: list[float]
    """The vertical coordinate of a variable without levels, and a typical difference in it."""
    drift: Drift = field(default_factory=Drift)

    @classmethod
    def of(
        cls,
        observations: Observations,
        innovations: np.ndarray,
        features: Sequence[str],
        cycles: Sequence[str],
    ) -> Self:
        cycles, drift = time_terms.possible(observations.dates, cycles)
        in_time = time_terms.columns(observations.where(np.arange(1)), cycles, drift)
        observations = _with_derived(observations, cycles, drift)
        share = 1 / len(observations.variables)
        columns = [f"feature {name}" for name in dict.fromkeys([*FEATURES, *features])]
        effects = [
            Effects.of(observations.where(members), innovations[members], columns, in_time, share)
            for members in observations.by_variable
        ]
        windows, counts = np.unique(observations["window"], return_counts=True)
        places = observations.geometry.cartesian(observations.points.positions)
        extent = float(np.linalg.norm(places.std(axis=0))) or 1.0
        busiest = np.unique(places[observations["window"] == windows[counts.argmax()]], axis=0)
        spacing = float(np.median(KDTree(busiest).query(busiest, [2])[0]).clip(max=extent))
        heights = _heights(observations)
        low, high = np.nanpercentile(heights, [0, 100]) if np.isfinite(heights).any() else (0, 0)
        pressures = any(
            vertical_coordinate(np.ones(1), layer.level_units)[0] == 0
            for layer in observations.variables
        )
        height = [float(high if pressures else low), float(high - low) / 5 or 1.0]
        sizes = float(np.sqrt(spacing * extent)) / 2, spacing, float(np.median(np.diff(windows)))
        return cls(
            observations.geometry, observations.variables, effects, cycles, *sizes, height, drift
        )

    def extended(self, observations: Observations) -> Self:
        by_variable = zip(self.effects, observations.by_variable, strict=True)
        return replace(
            self,
            effects=[
                effects.extended(observations.where(members), 1 / len(self.effects))
                for effects, members in by_variable
            ],
        )

    @cached_property
    def groups(self) -> dict[str, list[Group]]:
        """The groups of coefficients, by part. The covariance's end with the shared ones."""
        columns = dict.fromkeys([*self.geometry.names, "window"], 0.0) | {"site": "", "kind": ""}
        none = Observations(pd.DataFrame(columns, [0]), self.geometry, self.variables)
        effects = [list(of_variable.at(none)) for of_variable in self.effects]
        by_part = {}
        for part, aspects in PARTS.items():
            sized = [
                (aspect, variable, effect.name, effect.basis.shape[1], effect.sd)
                for aspect in aspects
                for variable, of_variable in enumerate(effects)
                for effect in of_variable
                if effect.aspect == aspect and effect.basis.shape[1]
            ]
            sized += (
                [("shared", 0, "", shared_count(len(effects)), 1.5)] if part == "covariance" else []
            )
            ends = np.cumsum([0, *(size for *_, size, _ in sized)]).tolist()
            by_part[part] = [
                Group(*entry[:3], slice(*ends[i : i + 2]), entry[4])
                for i, entry in enumerate(sized)
            ]
        return by_part

    def columns(self, aspect: str) -> slice:
        """Where an aspect's coefficients, or the shared ones, lie in their part's vector."""
        slices = [
            g.columns for groups in self.groups.values() for g in groups if g.aspect == aspect
        ]
        return slice(slices[0].start, slices[-1].stop) if slices else slice(0, 0)

    def label(self, group: Group) -> str:
        variable = self.variables[group.variable].variable * (len(self.variables) > 1)
        return f"{variable} {group.aspect}: {group.name}".strip()

    def each(self, name: str, observations: Observations) -> np.ndarray:
        """A constant, such as the "unit", of each observation's variable."""
        return np.array([getattr(effects, name) for effects in self.effects])[
            observations["variable"]
        ]

    def matrices(self, observations: Observations, *, typical: bool = False) -> Matrices:
        observations = _with_derived(observations, self.cycles, self.drift)
        unseen = {}
        aspects = (*PARTS["bias"], *ASPECTS)
        blocks = {aspect: list[csr_array]() for aspect in aspects}
        for variable, rows in enumerate(observations.by_variable):
            effects = list(self.effects[variable].at(observations.where(rows), typical=typical))
            for aspect in aspects:
                of_aspect = [
                    effect
                    for effect in effects
                    if effect.aspect == aspect and effect.basis.shape[1]
                ]
                blocks[aspect].append(
                    hstack(
                        [csr_array((len(rows), 0)), *(effect.basis for effect in of_aspect)],
                        format="csr",
                    )
                )
                for effect in (effect for effect in of_aspect if effect.unseen is not None):
                    unseen[aspect, variable, effect.name] = rows, np.asarray(effect.unseen)
        if len(self.variables) == 1:
            return Matrices({aspect: parts[0] for aspect, parts in blocks.items()}, unseen)
        order = np.argsort(np.concatenate(observations.by_variable))
        return Matrices({a: block_diag(parts, "csr")[order] for a, parts in blocks.items()}, unseen)

    def bases(self, observations: Observations) -> dict[str, csr_array]:
        """The bases of `matrices`, for any number of observations."""

        def of_run(rows: np.ndarray) -> dict[str, csr_array]:
            return {
                name: _compact(x)
                for name, x in self.matrices(observations.where(rows)).bases.items()
            }

        runs = np.array_split(np.arange(len(observations)), 1 + len(observations) // _ROWS_AT_ONCE)
        parts = list(in_parallel(of_run, runs))
        return {name: vstack([part.pop(name) for part in parts], "csr") for name in list(parts[0])}

    def bias(self, bases: Mapping[str, csr_array], coefficients: np.ndarray) -> np.ndarray:
        """The bias of these coefficients, in each variable's `unit` and about its `centre`."""
        return np.sum(
            [bases[aspect] @ coefficients[self.columns(aspect)] for aspect in (BROAD, FINE)], axis=0
        )

    def marks(self, observations: Observations) -> Marks:
        """What the kernel needs to know of each observation.

        Unnamed observations that have a local part share it with those at the same place.
        """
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
        return json.dumps(self, default=to_stored)

    @classmethod
    def from_json(cls, text: str) -> Self:
        content = json.loads(text)
        names, periods, units = content["geometry"].values()
        for effects in content["effects"]:
            effects["knots"] = [Knots(*knots) for knots in effects["knots"]]
            effects["curves"] = {name: Knots(*knots) for name, knots in effects["curves"].items()}
        records = {
            "drift": Drift(*content.get("drift", ())),
            "geometry": Geometry(tuple(names), tuple(periods), units),
            "variables": tuple(from_stored(Layer, fields) for fields in content["variables"]),
            "effects": [from_stored(Effects, effects) for effects in content["effects"]],
        }
        return from_stored(cls, content | records)


def _with_derived(observations: Observations, cycles: Sequence[str], drift: Drift) -> Observations:
    """With the features that a covariance may depend on, and the terms in time."""
    columns = observations.rows.reindex(columns=[*OWN, "spread"])
    derived = {
        "feature level": columns[OWN[0]],
        "feature gradient": np.sqrt(np.hypot(columns[OWN[3]], columns[OWN[4]])),
        "feature spread": np.sqrt(columns["spread"]),
    }
    in_time = time_terms.columns(observations, cycles, drift).values()
    return observations.assign(**derived, **ChainMap(*in_time))


def _compact(basis: csr_array) -> csr_array:
    return csr_array(
        (basis.data, basis.indices.astype("i4"), basis.indptr.astype("i4")), basis.shape
    )


def _heights(observations: Observations) -> np.ndarray:
    heights = np.full(len(observations), np.nan)
    for variable, members in zip(observations.variables, observations.by_variable, strict=True):
        heights[members] = vertical_coordinate(observations["level"][members], variable.level_units)
    return heights
