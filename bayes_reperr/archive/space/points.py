"""Where a value belongs: a position, a level and a variable, with one distance and one order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.layers import Layer

_FEW = 2048
"""Up to so many points, a plain search is as quick as a tree."""


@dataclass(frozen=True, eq=False)
class Points:
    """Points, indexed like an array. Distances between them are horizontal."""

    geometry: Geometry
    positions: np.ndarray
    """(points, axes)."""
    layer: np.ndarray | None = None
    """In a joint fit, each point's position among the `layers`."""
    layers: tuple[Layer, ...] = ()

    @classmethod
    def stacked(cls, parts: Sequence["Points"], layers: Sequence[Layer]) -> "Points":
        """The points of each layer in turn."""
        layer = np.arange(len(parts)).repeat(list(map(len, parts)))
        positions = np.concatenate([part.positions for part in parts])
        return cls(parts[0].geometry, positions, layer, tuple(layers))

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: Any) -> "Points":
        layer = None if self.layer is None else self.layer[index]
        return replace(self, positions=self.positions[index], layer=layer)

    @property
    def flat(self) -> "Points":
        """The positions alone."""
        return Points(self.geometry, self.positions)

    @cached_property
    def by_layer(self) -> dict[int, np.ndarray]:
        """The points of each layer that has any. Without layers, they are all of one."""
        if self.layer is None:
            return {0: np.arange(len(self))}
        return {int(index): np.flatnonzero(self.layer == index) for index in np.unique(self.layer)}

    def each(self, name: str) -> np.ndarray:
        """An attribute of each point's layer."""
        return np.array([getattr(layer, name) for layer in self.layers], dtype=object)[self.layer]

    @property
    def extent(self) -> str:
        """The range along each axis in words, for a message."""
        axes = zip(self.geometry.names, self.positions.T, strict=True)
        return ", ".join(f"{name} {axis.min():.5g} to {axis.max():.5g}" for name, axis in axes)

    def distance(self, other: "Points") -> np.ndarray:
        """The distances to `other`, broadcast over the leading axes."""
        return self.geometry.distance(self.positions, other.positions)

    def nearest(self, among: "Points", count: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Distances and indices, (points, count), nearest first; fewer if `among` is short."""
        return self.geometry.nearest(self.positions, among.positions, count)

    def nearest_in_layer(self, among: "Points", count: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """`nearest` within each point's own layer. A short layer is padded with infinity and -1."""
        width = min(count, len(among))
        distance = np.full((len(self), width), np.inf)
        index = np.full((len(self), width), -1)
        for layer in self.by_layer.keys() & among.by_layer.keys():
            rows = self.by_layer[layer]
            members = among.by_layer[layer]
            apart, nearest = self[rows].nearest(among[members], count)
            distance[rows, : nearest.shape[1]] = apart
            index[rows, : nearest.shape[1]] = members[nearest]
        return distance, index

    def maximin(self, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """An order in which each point is as far as can be from all before it, and those distances.

        Every leading part of this order covers the domain evenly (Guinness 2018). `count` stops it
        early. Otherwise, layers come one after the other, each in its own such order.
        """
        if count is None and len(self.by_layer) > 1:
            per_layer = [(rows, *self[rows].maximin()) for rows in self.by_layer.values()]
            orders, spacings = zip(
                *((rows[local], gaps) for rows, local, gaps in per_layer), strict=True
            )
            return np.concatenate(orders), np.concatenate(spacings)
        places = self.geometry.embed(self.positions)
        separation = self.geometry.separation
        order = [int(separation(places, places.mean(axis=0)).argmin())]
        gap = separation(places, places[order[0]])
        spacing = [gap.max()]
        count = count or len(self)
        tree = KDTree(places, boxsize=self.geometry.periods or None) if count > _FEW else None
        for done in range(1, count):
            gap[order[-1]] = -1
            order.append(int(gap.argmax()))
            spacing.append(gap[order[-1]])
            latest = places[order[-1]]
            near = slice(None)
            if tree and done > _FEW / 8:
                near = tree.query_ball_point(latest, spacing[-1], return_sorted=False)
            gap[near] = np.minimum(gap[near], separation(places[near], latest))
        return np.array(order), np.array(spacing)

    def earlier_neighbours(self, count: int) -> np.ndarray:
        """For each point, the nearest ones of its layer that precede it, padded with -1."""
        if len(self.by_layer) > 1:
            longest = max(map(len, self.by_layer.values()))
            stacked = np.full((len(self), min(count, max(longest - 1, 1))), -1)
            for members in self.by_layer.values():
                local = self[members].earlier_neighbours(count)
                stacked[members, : local.shape[1]] = np.where(local < 0, -1, members[local])
            return stacked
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
        """The positions as coordinates along `dim`, with their units; and any several layers."""
        units = {"lat": "degrees_north", "lon": "degrees_east"}
        geometry = self.geometry
        coords = {
            name: xr.Variable(dim, column, {"units": units.get(name, geometry.units or "1")})
            for name, column in zip(geometry.names, self.positions.T, strict=True)
        }
        if len(self.layers) > 1:
            stated = {layer.level_units for layer in self.layers if layer.level is not None}
            attrs = {"units": stated.pop() or "1"} if len(stated) == 1 else {}
            coords["layer"] = xr.Variable(dim, self.layer)
            coords["level"] = xr.Variable(dim, self.each("level").astype(float), attrs)
            texts = ["variable", "units", *(["role"] if self.layers[0].role != "observed" else [])]
            coords |= {name: xr.Variable(dim, self.each(name)) for name in texts}
        return {prefix + name: coord for name, coord in coords.items()}
