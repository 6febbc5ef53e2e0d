"""Distance on a sphere, a plane or a line."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

EARTH_RADIUS_KM = 6371.0


def tidied(degrees: np.ndarray) -> np.ndarray:
    """Round degrees to 0.1 mm, so that the last bits of a conversion cannot break a tie."""
    return np.round(degrees, 9)


@dataclass(frozen=True)
class Geometry:
    """The space that positions, (count, len(names)), lie in."""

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
            lat = np.radians(points[..., 0])
            lon = np.radians(points[..., 1] % 360)
            axes = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            return EARTH_RADIUS_KM * np.stack(axes, axis=-1)
        # The second wrap catches a tiny negative value, whose remainder rounds to the period.
        return points % self.periods % self.periods if self.periods else points

    def cartesian(self, points: np.ndarray) -> np.ndarray:
        """As `embed`, but a periodic axis becomes a circle, so that distances are Euclidean."""
        if not self.periods:
            return self.embed(points)
        radii = np.array(self.periods) / (2 * np.pi)
        return np.hstack([radii * np.cos(points / radii), radii * np.sin(points / radii)])

    def directions(self, points: np.ndarray) -> np.ndarray:
        """Embedded unit vectors along each axis, (axes, points, any). A pole takes its meridian."""
        if not self.spherical:
            return np.eye(len(self.names))[:, None].repeat(len(points), axis=1)
        lat, lon = np.radians(points.T)
        north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
        return np.array([north, [-np.sin(lon), np.cos(lon), 0 * lon]]).swapaxes(1, 2)

    def moved(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Each point after each of some short `steps` along the axes, (steps, points, axes)."""
        if not self.spherical:
            return points + steps[:, None]
        ends = self.embed(points) + np.einsum("sa,apd->spd", steps, self.directions(points))
        x, y, z = np.moveaxis(ends, -1, 0)
        return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], axis=-1))

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The distance between points, broadcast over the leading axes."""
        return self.separation(self.embed(a), self.embed(b))

    def nearest(
        self, points: np.ndarray, among: np.ndarray, count: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Distances and indices, (len(points), count), nearest first; fewer if `among` is short."""
        tree = KDTree(self.embed(among), boxsize=self.periods or None)
        return tree.query(self.embed(points), k=range(1, min(count, len(among)) + 1))

    def separation(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The distance between positions that are already embedded."""
        gap = np.abs(a - b)
        if self.periods:
            gap = np.minimum(gap, self.periods - gap)
        return np.sqrt(np.einsum("...i,...i->...", gap, gap))


SPHERE = Geometry(("lat", "lon"), units="km")
