"""Linear interpolation from the usable cells of a grid to arbitrary points."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.archive.space.layers import describing, weights_at
from bayes_reperr.archive.space.points import Points

_SNAP = 1e-4
"""Points within this share of a cell from a grid line are on it, as single precision requires."""
_CANDIDATES = (7, 24)
"""The nearest cells that are tried for a triangle. Few points need the second round."""
_TRIANGLES_AT_ONCE = 200_000


class Interpolation(NamedTuple):
    weights: csr_array
    """(points, usable cells). Rows sum to one."""
    inside: np.ndarray
    """Whether each point lies within the grid, which reaches half a cell past its outer centres."""
    displacement: np.ndarray
    """How far the nearest usable cell is, for points with none around them; otherwise zero."""


def interpolate(grid: Grid, cells: np.ndarray, points: Points) -> Interpolation:
    """Bilinear weights on a rectilinear grid, and barycentric ones on any other.

    Only `cells` are used: the weights of the others are shared out among them. Past the edge, the
    field is held constant.
    """
    corners, weights, inside = corners_of(grid, points)
    column = np.full(len(grid.points), -1)
    column[cells] = np.arange(len(cells))
    corners = column[corners]
    weights = np.where(corners < 0, 0.0, weights)

    stranded = weights.sum(axis=1) == 0
    displacement = np.zeros(len(points))
    if stranded.any():
        distance, nearest = points[stranded].nearest(grid.points[cells])
        corners[stranded, 0] = nearest[:, 0]
        weights[stranded, 0] = 1.0
        displacement[stranded] = distance[:, 0]
    weights /= weights.sum(axis=1, keepdims=True)

    used = weights > 0
    matrix = coo_array(
        (weights[used], (used.nonzero()[0], corners[used])), (len(points), len(cells))
    )
    return Interpolation(matrix.tocsr(), inside, displacement)


def to_points(cells: Cells, points: Points, *, spread: bool = False) -> Interpolation:
    """`interpolate`, from whichever layers hold each point's variable, and between their levels.

    With `spread`, it is from those that hold the ensemble's spread.
    """
    if not cells.layers:
        return interpolate(cells.grid, cells.index, points)
    inside = np.ones(len(points), bool)
    displacement = np.zeros(len(points))
    entries = []
    for index, rows in points.by_layer.items():
        layer = points.layers[index]
        column = describing(cells.layers, layer, spread=spread)
        shares = weights_at([cells.layers[i] for i in column], layer)
        for source, share in zip(np.array(column)[shares > 0], shares[shares > 0], strict=True):
            horizontal = to_points(cells.parts[source], points[rows])
            inside[rows] &= horizontal.inside
            displacement[rows] = np.maximum(displacement[rows], horizontal.displacement)
            weights = horizontal.weights.tocoo()
            members = cells.points.by_layer[source]
            entries.append((share * weights.data, rows[weights.row], members[weights.col]))
    values, *positions = map(np.concatenate, zip(*entries, strict=True))
    matrix = coo_array((values, tuple(positions)), (len(points), len(cells)))
    return Interpolation(matrix.tocsr(), inside, displacement)


def containing_cell(grid: Grid, points: Points) -> np.ndarray:
    """The cell that each point falls in, or -1 outside a rectilinear grid."""
    if not grid.rectilinear:
        return points.nearest(grid.points)[1][:, 0]
    corners, weights, inside = _bilinear(grid, points)
    return np.where(inside, corners[np.arange(len(points)), weights.argmax(axis=1)], -1)


def corners_of(grid: Grid, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells around each point, their weights, and whether it is within the grid."""
    if grid.rectilinear:
        return _bilinear(grid, points)
    distances, nearest = grid.nearest(points, 1)
    corners = nearest[:, [0, 0, 0]]
    weights = np.tile([1.0, 0, 0], (len(points), 1))
    inside = distances[:, 0] <= 0.75 * grid.spacing
    left = np.flatnonzero(distances[:, 0] > _SNAP * grid.spacing)
    has_triangles = len(grid.geometry.names) > 1 and len(grid.points) > 2
    counts = _CANDIDATES if has_triangles else ()
    for count in counts:
        enclosed = np.zeros(len(points), bool)
        for rows in np.array_split(left, 1 + len(left) * count**3 // 6 // _TRIANGLES_AT_ONCE):
            cells, shares, enclosed[rows] = _triangles(grid, points[rows], count)
            valid = enclosed[rows]
            corners[rows[valid]] = cells[valid]
            weights[rows[valid]] = shares[valid]
        inside = inside | enclosed
        left = left[~enclosed[left]]
    return corners, weights, inside


def _bilinear(grid: Grid, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    geometry = grid.geometry
    periods = (None, 360.0) if geometry.spherical else geometry.periods or (None,) * len(grid.axes)
    sides, inside = zip(*map(_bracket, grid.axes, points.positions.T, periods), strict=True)
    corners = []
    weights = []
    for corner in product(*sides):
        indices, shares = zip(*corner, strict=True)
        corners.append(np.ravel_multi_index(indices, grid.shape))
        weights.append(np.prod(shares, axis=0))
    return np.stack(corners, axis=1), np.stack(weights, axis=1), np.all(inside, axis=0)


def _bracket(
    axis: np.ndarray, at: np.ndarray, period: float | None
) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """The (index, weight) on either side of each position, and whether it is within the axis."""
    size = len(axis)
    if size == 1:
        return [(np.zeros(len(at), int), np.ones(len(at)))], np.ones(len(at), bool)
    if period:
        seam = axis[0] + period - axis[-1]
        closed = seam < 1.5 * np.diff(axis).max()
        start = axis[0] if closed else axis[0] - seam / 2
        at = start + (at - start) % period
        axis = np.append(axis, axis[0] + period) if closed else axis
    lower = np.clip(np.searchsorted(axis, at) - 1, 0, len(axis) - 2)
    share = (at - axis[lower]) / (axis[lower + 1] - axis[lower])
    inside = np.abs(share - 0.5) <= 1 + _SNAP
    share = np.select([share < _SNAP, share > 1 - _SNAP], [0.0, 1.0], share)
    return [(lower, 1 - share), ((lower + 1) % size, share)], inside


def _triangles(grid: Grid, points: Points, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners and weights of the Delaunay triangle around each point, and whether it has one.

    Of the triangles that hold a point, that one has the least weighted square of its distances.
    """
    geometry = grid.geometry
    cells = grid.nearest(points, count)[1]
    offsets = (
        geometry.embed(grid.points.positions[cells]) - geometry.embed(points.positions)[:, None]
    )
    y, x = np.einsum("pcd,apd->apc", offsets, geometry.directions(points.positions))
    triples = np.array(list(combinations(range(cells.shape[1]), 3)))
    second = np.roll(triples, -1, axis=1)
    third = np.roll(triples, -2, axis=1)
    areas = x[:, second] * y[:, third] - y[:, second] * x[:, third]
    whole = areas.sum(axis=2, keepdims=True)
    shares = areas / np.where(np.abs(whole) > (_SNAP * grid.spacing) ** 2, whole, np.nan)
    cost = (shares * (x**2 + y**2)[:, triples]).sum(axis=2)
    cost = np.where((shares > -1e-9).all(axis=2), cost, np.inf)
    rows = np.arange(len(cells))
    best = cost.argmin(axis=1)
    corners = np.take_along_axis(cells, triples[best], axis=1)
    return corners, shares[rows, best].clip(0), np.isfinite(cost[rows, best])
