"""Distance on a sphere, a plane or a line, and the orderings built on it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

EARTH_RADIUS_KM = 6371.0
_FEW = 2048
"""Up to so many points, a plain search is as quick as a tree."""


@dataclass(frozen=True)
class Geometry:
    """The space that points, (count, len(names)), lie in."""

    names: tuple[str, ...]
    """("lat", "lon") in degrees, ("y", "x") or ("x",)."""
    periods: tuple[float, ...] = ()
    """The length of each axis of a periodic plane or line."""
    units: str = ""
    """The units of distance."""

    @property
    def spherical(self) -> bool:
        return self.names == ("lat", "lon")

    def embed(self, points: np.ndarray) -> np.ndarray:
        """Cartesian positions. On the sphere, distances between them are chords in kilometres."""
        if self.spherical:
            lat, lon = np.radians(points[..., 0]), np.radians(points[..., 1] % 360)
            axes = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            return EARTH_RADIUS_KM * np.stack(axes, axis=-1)
        # The second wrap catches a tiny negative value, whose remainder rounds to the period.
        return points % self.periods % self.periods if self.periods else points

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The distance between points, broadcast over the leading axes."""
        return self._separation(self.embed(a), self.embed(b))

    def nearest(
        self, points: np.ndarray, among: np.ndarray, count: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Distances and indices, (len(points), count), nearest first; fewer if `among` is short."""
        tree = KDTree(self.embed(among), boxsize=self.periods or None)
        return tree.query(self.embed(points), k=range(1, min(count, len(among)) + 1))

    def maximin(
        self, points: np.ndarray, count: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """An order in which each point is as far as can be from all before it, and those distances.

        Every leading part of this order covers the domain evenly (Guinness 2018). `count` stops it
        early.
        """
        places = self.embed(points)
        order = [int(self._separation(places, places.mean(axis=0)).argmin())]
        gap = self._separation(places, places[order[0]])
        spacing = [gap.max()]
        count = count or len(points)
        tree = KDTree(places, boxsize=self.periods or None) if count > _FEW else None
        for done in range(1, count):
            gap[order[-1]] = -1
            order.append(int(gap.argmax()))
            spacing.append(gap[order[-1]])
            latest, near = places[order[-1]], slice(None)
            if tree and done > _FEW / 8:
                near = tree.query_ball_point(latest, spacing[-1], return_sorted=False)
            gap[near] = np.minimum(gap[near], self._separation(places[near], latest))
        return np.array(order), np.array(spacing)

    def earlier_neighbours(self, points: np.ndarray, count: int) -> np.ndarray:
        """For each point, the nearest ones that precede it, padded with -1: (points, count)."""
        places = self.embed(points)
        neighbours = np.full((len(points), min(count, max(len(points) - 1, 1))), -1)
        for i in range(1, min(len(points), _FEW)):
            neighbours[i, : min(count, i)] = self._nearest_before(places, i, count)
        start = _FEW
        while start < len(points):
            rows = np.arange(start, start := min(start + start // 2, len(points)))
            near = self.nearest(points[rows], points[:start], 3 * count)[1]
            later = near >= rows[:, None]
            first = np.argsort(later, axis=1, kind="stable")[:, :count]
            neighbours[rows] = np.take_along_axis(near, first, axis=1)
            for i in rows[(~later).sum(axis=1) < count]:
                neighbours[i] = self._nearest_before(places, i, count)
        return neighbours

    def _nearest_before(self, places: np.ndarray, i: int, count: int) -> np.ndarray:
        distance = self._separation(places[:i], places[i])
        near = np.argpartition(distance, min(count, i) - 1)[:count]
        return near[np.lexsort((near, distance[near]))]

    def _separation(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        gap = np.abs(a - b)
        if self.periods:
            gap = np.minimum(gap, self.periods - gap)
        return np.sqrt(np.einsum("...i,...i->...", gap, gap))
