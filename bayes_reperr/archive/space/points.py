"""Where a value belongs: a position, a level and a variable, with one distance and one order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bayes_reperr.archive.space.geometry import Geometry

_FEW = 2048
"""Up to so many points, a plain search is as quick as a tree."""


@dataclass(frozen=True, eq=False)
class Points:
    """They are indexed like an array. Distances between them are horizontal."""

    geometry: Geometry
    positions: np.ndarray
    """(points, axes)."""
    level: np.ndarray | None = None
    """Of each point, where the source states it. So is `variable`."""
    variable: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: Any) -> "Points":
        arrays = {name: getattr(self, name) for name in ("positions", "level", "variable")}
        return replace(self, **{k: v[index] for k, v in arrays.items() if v is not None})

    @property
    def extent(self) -> str:
        """In words, for a message."""
        axes = zip(self.geometry.names, self.positions.T, strict=True)
        return ", ".join(f"{name} {axis.min():.5g} to {axis.max():.5g}" for name, axis in axes)

    def distance(self, other: "Points") -> np.ndarray:
        """Broadcast over the leading axes."""
        return self.geometry.distance(self.positions, other.positions)

    def nearest(self, among: "Points", count: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Distances and indices, (points, count), nearest first; fewer if `among` is short."""
        return self.geometry.nearest(self.positions, among.positions, count)

    def maximin(self, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """An order in which each point is as far as can be from all before it, and those distances.

        Every leading part of this order covers the domain evenly (Guinness 2018). `count` stops it
        early.
        """
        places, separation = self.geometry.embed(self.positions), self.geometry.separation
        order = [int(separation(places, places.mean(axis=0)).argmin())]
        gap = separation(places, places[order[0]])
        spacing = [gap.max()]
        count = count or len(self)
        tree = KDTree(places, boxsize=self.geometry.periods or None) if count > _FEW else None
        for done in range(1, count):
            gap[order[-1]] = -1
            order.append(int(gap.argmax()))
            spacing.append(gap[order[-1]])
            latest, near = places[order[-1]], slice(None)
            if tree and done > _FEW / 8:
                near = tree.query_ball_point(latest, spacing[-1], return_sorted=False)
            gap[near] = np.minimum(gap[near], separation(places[near], latest))
        return np.array(order), np.array(spacing)

    def earlier_neighbours(self, count: int) -> np.ndarray:
        """For each point, the nearest ones that precede it, padded with -1: (points, count)."""
        places = self.geometry.embed(self.positions)

        def nearest_before(i: int) -> np.ndarray:
            distance = self.geometry.separation(places[:i], places[i])
            near = np.argpartition(distance, min(count, i) - 1)[:count]
            return near[np.lexsort((near, distance[near]))]

        neighbours = np.full((len(self), min(count, max(len(self) - 1, 1))), -1)
        for i in range(1, min(len(self), _FEW)):
            neighbours[i, : min(count, i)] = nearest_before(i)
        start = _FEW
        while start < len(self):
            rows = np.arange(start, start := min(start + start // 2, len(self)))
            near = self[rows].nearest(self[:start], 3 * count)[1]
            later = near >= rows[:, None]
            first = np.argsort(later, axis=1, kind="stable")[:, :count]
            neighbours[rows] = np.take_along_axis(near, first, axis=1)
            for i in rows[(~later).sum(axis=1) < count]:
                neighbours[i] = nearest_before(i)
        return neighbours

    def coordinates(self, dim: str, prefix: str = "") -> dict[str, xr.Variable]:
        """The positions as coordinates along `dim`, with their units."""
        units, geometry = {"lat": "degrees_north", "lon": "degrees_east"}, self.geometry
        return {
            prefix + name: xr.Variable(
                dim, column, {"units": units.get(name, geometry.units or "1")}
            )
            for name, column in zip(geometry.names, self.positions.T, strict=True)
        }
