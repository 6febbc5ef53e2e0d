"""The horizontal layout of a field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayes_reperr.archive.space.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell centres, flattened in row-major order."""

    geometry: Geometry
    points: np.ndarray
    """(cells, dimensions)."""
    shape: tuple[int, ...]
    rectilinear: bool
    """Whether the points are the product of ascending axes. Longitudes ascend across the seam."""

    @classmethod
    def from_axes(cls, geometry: Geometry, axes: list[np.ndarray]) -> "Grid":
        mesh = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        return cls(geometry, mesh.reshape(-1, len(axes)), mesh.shape[:-1], rectilinear=True)

    @cached_property
    def axes(self) -> list[np.ndarray]:
        """The axes of a rectilinear grid, with longitudes unwrapped."""
        mesh = self.points.reshape(*self.shape, -1)
        axes = [
            np.moveaxis(mesh[..., i], i, 0).reshape(n, -1)[:, 0] for i, n in enumerate(self.shape)
        ]
        if self.geometry.spherical:
            axes[1] = axes[1][0] + (axes[1] - axes[1][0]) % 360
        return axes

    @cached_property
    def spacing(self) -> float:
        """The typical distance between neighbouring cells; infinite for a single cell."""
        if len(self.points) == 1:
            return np.inf
        if self.rectilinear:
            mesh = self.points.reshape(*self.shape, -1)
            rows = [np.moveaxis(mesh, i, 0) for i, n in enumerate(self.shape) if n > 1]
            steps = [np.median(self.geometry.distance(row[1:], row[:-1])) for row in rows]
            return float(np.prod(steps) ** (1 / len(steps)))
        return float(np.median(self.geometry.nearest(self.points, self.points, 5)[0][:, 1:]))


@dataclass(frozen=True, eq=False)
class Cells:
    """The usable part of a grid."""

    grid: Grid
    index: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    @property
    def points(self) -> np.ndarray:
        return self.grid.points[self.index]

    @cached_property
    def stencil(self) -> tuple[np.ndarray, np.ndarray]:
        """Distances and indices of each cell itself, and of its two nearest for each dimension."""
        return self.grid.geometry.nearest(self.points, self.points, 1 + 2 * self.points.shape[1])

    def coordinates(self, dim: str) -> dict[str, xr.Variable]:
        """Labels for a dimension that runs over the cells, such as fine_lat for fine_cell."""
        return coordinates(self.grid.geometry, self.points, dim, dim.removesuffix("cell"))

    def to_dataset(self) -> xr.Dataset:
        grid, geometry = self.grid, self.grid.geometry
        return xr.Dataset(
            {
                "points": (("cell", "axis"), grid.points),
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
        grid = Grid(
            Geometry(tuple(names), tuple(periods), stored.attrs["units"]),
            stored["points"].values,
            tuple(stored["shape"].values.tolist()),
            bool(stored.attrs["rectilinear"]),
        )
        return cls(grid, stored["used"].values)


def coordinates(
    geometry: Geometry, points: np.ndarray, dim: str, prefix: str = ""
) -> dict[str, xr.Variable]:
    """The columns of `points` as coordinates along `dim`, with their units."""
    units = {"lat": "degrees_north", "lon": "degrees_east"}
    return {
        prefix + name: xr.Variable(dim, column, {"units": units.get(name, geometry.units or "1")})
        for name, column in zip(geometry.names, points.T, strict=True)
    }
