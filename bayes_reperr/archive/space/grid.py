"""The horizontal layout of a field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.points import Points


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell centres, flattened in row-major order."""

    points: Points
    shape: tuple[int, ...]
    rectilinear: bool
    """Whether the points are the product of ascending axes. Longitudes ascend across the seam."""

    @classmethod
    def from_axes(cls, geometry: Geometry, axes: list[np.ndarray]) -> "Grid":
        mesh = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        return cls(Points(geometry, mesh.reshape(-1, len(axes))), mesh.shape[:-1], rectilinear=True)

    @property
    def geometry(self) -> Geometry:
        return self.points.geometry

    @property
    def mesh(self) -> np.ndarray:
        """The positions, (*shape, axes)."""
        return self.points.positions.reshape(*self.shape, -1)

    @cached_property
    def axes(self) -> list[np.ndarray]:
        """The axes of a rectilinear grid, with longitudes unwrapped."""
        axes = [
            np.moveaxis(self.mesh[..., i], i, 0).reshape(n, -1)[:, 0]
            for i, n in enumerate(self.shape)
        ]
        if self.geometry.spherical:
            axes[1] = axes[1][0] + (axes[1] - axes[1][0]) % 360
        return axes

    def unwrapped(self, positions: np.ndarray) -> np.ndarray:
        """The same positions, with longitudes that run on across the seam within this grid."""
        if not self.geometry.spherical:
            return positions
        east = np.unique(self.points.positions[:, 1] % 360)
        gaps = np.diff(east, prepend=east[-1] - 360)
        widest = 0 if gaps.max() < 1.01 * gaps[0] else gaps.argmax()
        west = (east[widest] + 180) % 360 - 180 - gaps[widest] / 2
        return np.column_stack([positions[:, 0], west + (positions[:, 1] - west) % 360])

    @cached_property
    def spacing(self) -> float:
        """The typical distance between neighbouring cells; infinite for a single cell."""
        if len(self.points) == 1:
            return np.inf
        if self.rectilinear:
            rows = [np.moveaxis(self.mesh, i, 0) for i, n in enumerate(self.shape) if n > 1]
            steps = [np.median(self.geometry.distance(row[1:], row[:-1])) for row in rows]
            return float(np.prod(steps) ** (1 / len(steps)))
        return float(np.median(self.points.nearest(self.points, 5)[0][:, 1:]))


@dataclass(frozen=True, eq=False)
class Cells:
    """The usable part of a grid."""

    grid: Grid
    index: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    @property
    def points(self) -> Points:
        return self.grid.points[self.index]

    @cached_property
    def stencil(self) -> tuple[np.ndarray, np.ndarray]:
        """Distances and indices of each cell itself, and of its two nearest for each dimension."""
        return self.points.nearest(self.points, 1 + 2 * len(self.grid.geometry.names))

    def coordinates(self, dim: str) -> dict[str, xr.Variable]:
        """Labels for a dimension that runs over the cells, such as fine_lat for fine_cell."""
        return self.points.coordinates(dim, dim.removesuffix("cell"))

    def to_dataset(self) -> xr.Dataset:
        grid, geometry = self.grid, self.grid.geometry
        return xr.Dataset(
            {
                "points": (("cell", "axis"), grid.points.positions),
                "used": ("used_cell", self.index),
                "shape": ("dimension", list(grid.shape)),
                "periods": ("period", np.array(geometry.periods, dtype=float)),
            },
            attrs={
                "names": " ".join(geometry.names),
                "units": geometry.units,
                "rectilinear": int(grid.rectilinear),
            },
        )

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> "Cells":
        names, periods = stored.attrs["names"].split(), stored["periods"].values.tolist()
        geometry = Geometry(tuple(names), tuple(periods), stored.attrs["units"])
        grid = Grid(
            Points(geometry, stored["points"].values),
            tuple(stored["shape"].values.tolist()),
            bool(stored.attrs["rectilinear"]),
        )
        return cls(grid, stored["used"].values)
