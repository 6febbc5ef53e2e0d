"""The horizontal layout of a field."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.space.points import Points
from bayes_reperr.stored_names import from_stored, to_stored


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

    def nearest(self, points: Points, count: int) -> tuple[np.ndarray, np.ndarray]:
        """`points.nearest` among the cells, from a tree that is kept for the next search."""
        ranks = range(1, min(count, len(self.points)) + 1)
        return self._tree.query(self.geometry.embed(points.positions), k=ranks)

    @cached_property
    def _tree(self) -> KDTree:
        geometry = self.geometry
        return KDTree(geometry.embed(self.points.positions), boxsize=geometry.periods or None)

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
        """The typical distance between neighbouring cells; infinite for a single cell.

        Of several layers, the first one counts.
        """
        points = self.points[next(iter(self.points.by_layer.values()))]
        if len(points) == 1:
            return np.inf
        if self.rectilinear:
            rows = [np.moveaxis(self.mesh, i, 0) for i, n in enumerate(self.shape) if n > 1]
            steps = [np.median(self.geometry.distance(row[1:], row[:-1])) for row in rows]
            return float(np.prod(steps) ** (1 / len(steps)))
        return float(np.median(points.nearest(points, 5)[0][:, 1:]))

    @cached_property
    def resolution(self) -> float:
        """Like `spacing`, but every part of a latitude-longitude grid has the same."""
        if not (self.rectilinear and self.geometry.spherical and self.shape[0] > 1):
            return self.spacing
        return float(np.median(self.geometry.distance(self.mesh[1:, 0], self.mesh[:-1, 0])))


@dataclass(frozen=True, eq=False)
class Cells:
    """The usable part of a grid, or of several layers' grids one after the other."""

    grid: Grid
    index: np.ndarray
    sources: tuple["Cells", ...] = ()
    """What was stacked."""

    @classmethod
    def scattered(cls, points: Points, sources: Sequence["Cells"] = ()) -> "Cells":
        return cls(Grid(points, (len(points),), False), np.arange(len(points)), tuple(sources))

    @classmethod
    def stacked(cls, parts: Sequence["Cells"], layers: Sequence[Layer]) -> "Cells":
        return cls.scattered(Points.stacked([part.points for part in parts], layers), parts)

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def points(self) -> Points:
        return self.grid.points[self.index]

    @property
    def layers(self) -> tuple[Layer, ...]:
        return self.grid.points.layers

    @cached_property
    def parts(self) -> Sequence["Cells"]:
        """Each layer by itself, on its own grid."""
        if not self.layers:
            return [self]
        points = self.points
        return self.sources or [Cells.scattered(points[i].flat) for i in points.by_layer.values()]

    def leading(self, count: int) -> "Cells":
        """The cells of the first `count` layers."""
        return Cells.stacked(self.parts[:count], self.layers[:count]) if self.layers else self

    @cached_property
    def stencil(self) -> tuple[np.ndarray, np.ndarray]:
        """Distances and indices of each cell itself, and of its two nearest for each dimension.

        In a layer with too few, the cell stands in for the rest.
        """
        count = 1 + 2 * len(self.grid.geometry.names)
        distance, around = self.points.nearest_in_layer(self.points, count)
        return distance, np.where(around < 0, np.arange(len(self))[:, None], around)

    def coordinates(self, dim: str) -> dict[str, xr.Variable]:
        """Labels for a dimension that runs over the cells, such as fine_lat for fine_cell."""
        return self.points.coordinates(dim, dim.removesuffix("cell"))

    def to_dataset(self) -> xr.Dataset:
        """Of layers, each distinct grid is stored once, with its variables under a prefix."""
        if not self.layers:
            return self._on_its_grid("")
        grids = dict[bytes, tuple[str, Cells]]()
        layers = []
        for part, layer in zip(self.parts, self.layers, strict=True):
            key = part.grid.points.positions.tobytes() + part.index.tobytes()
            prefix, _ = grids.setdefault(key, (f"grid{len(grids)}_", part))
            layers.append([prefix, part.grid.rectilinear, to_stored(layer)])
        datasets = [part._on_its_grid(prefix) for prefix, part in grids.values()]
        return xr.merge(datasets, combine_attrs="override").assign_attrs(layers=json.dumps(layers))

    def _on_its_grid(self, prefix: str) -> xr.Dataset:
        grid = self.grid
        geometry = self.grid.geometry
        return xr.Dataset(
            {
                f"{prefix}points": ((f"{prefix}cell", "axis"), grid.points.positions),
                f"{prefix}used": (f"{prefix}used_cell", self.index),
                f"{prefix}shape": (f"{prefix}dimension", list(grid.shape)),
                f"{prefix}periods": ("period", np.array(geometry.periods, dtype=float)),
            },
            attrs={
                "names": " ".join(geometry.names),
                "units": geometry.units,
                "rectilinear": int(grid.rectilinear),
            },
        )

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> "Cells":
        def part(prefix: str, rectilinear: bool) -> Cells:
            points, used, shape, periods = (
                stored[prefix + name].values for name in ("points", "used", "shape", "periods")
            )
            names = tuple(stored.attrs["names"].split())
            geometry = Geometry(names, tuple(periods.tolist()), stored.attrs["units"])
            return cls(Grid(Points(geometry, points), tuple(shape.tolist()), rectilinear), used)

        if "layers" not in stored.attrs:
            return part("", bool(stored.attrs["rectilinear"]))
        prefixes, kinds, layers = zip(*json.loads(stored.attrs["layers"]), strict=True)
        return cls.stacked(
            list(map(part, prefixes, kinds)), [from_stored(Layer, fields) for fields in layers]
        )
