"""Distance on a sphere, a plane or a line."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

EARTH_RADIUS_KM = 6371.0


def tidied(degrees: np.ndarray) -> np.ndarray:
    """To a tenth of a millimetre, so that the last bits of a conversion cannot break a tie."""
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
            lat, lon = np.radians(points[..., 0]), np.radians(points[..., 1] % 360)
            axes = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            return EARTH_RADIUS_KM * np.stack(axes, axis=-1)
        # The second wrap catches a tiny negative value, whose remainder rounds to the period.
        return points % self.periods % self.periods if self.periods else points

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
