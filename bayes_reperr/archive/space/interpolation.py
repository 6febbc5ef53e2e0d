"""Linear interpolation from the usable cells of a grid to arbitrary points."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.spatial import Delaunay, QhullError

from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.archive.space.layers import describing, weights_at
from bayes_reperr.archive.space.points import Points

_SNAP = 1e-4
"""Points within this share of a cell from a grid line are on it, as single precision requires."""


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
    corners, weights, inside = _corners(grid, points)
    column = np.full(len(grid.points), -1)
    column[cells] = np.arange(len(cells))
    corners = column[corners]
    weights = np.where(corners < 0, 0.0, weights)

    stranded = weights.sum(axis=1) == 0
    displacement = np.zeros(len(points))
    if stranded.any():
        distance, nearest = points[stranded].nearest(grid.points[cells])
        corners[stranded, 0], weights[stranded, 0] = nearest[:, 0], 1.0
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
    inside, displacement, entries = np.ones(len(points), bool), np.zeros(len(points)), []
    for index, rows in points.by_layer.items():
        layer = points.layers[index]
        column = describing(cells.layers, layer, spread=spread)
        shares = weights_at([cells.layers[i] for i in column], layer)
        for source, share in zip(np.array(column)[shares > 0], shares[shares > 0], strict=True):
            found = to_points(cells.parts[source], points[rows])
            inside[rows] &= found.inside
            displacement[rows] = np.maximum(displacement[rows], found.displacement)
            own, members = found.weights.tocoo(), cells.points.by_layer[source]
            entries.append((share * own.data, rows[own.row], members[own.col]))
    values, *positions = map(np.concatenate, zip(*entries, strict=True))
    matrix = coo_array((values, tuple(positions)), (len(points), len(cells)))
    return Interpolation(matrix.tocsr(), inside, displacement)


def containing_cell(grid: Grid, points: Points) -> np.ndarray:
    """The cell that each point falls in, or -1 outside a rectilinear grid."""
    if not grid.rectilinear:
        return points.nearest(grid.points)[1][:, 0]
    corners, weights, inside = _bilinear(grid, points)
    return np.where(inside, corners[np.arange(len(points)), weights.argmax(axis=1)], -1)


def _corners(grid: Grid, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if grid.rectilinear:
        return _bilinear(grid, points)
    distances, neighbours = points.nearest(grid.points, 24)
    corners, weights = neighbours[:, [0, 0, 0]], np.tile([1.0, 0, 0], (len(points), 1))
    inside = distances[:, 0] <= 0.75 * grid.spacing
    for i in np.flatnonzero(distances[:, 0] > _SNAP * grid.spacing):
        if found := _triangle(grid, neighbours[i], points.positions[i]):
            (corners[i], weights[i]), inside[i] = found, True
    return corners, weights, inside


def _bilinear(grid: Grid, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    geometry = grid.geometry
    periods = (None, 360.0) if geometry.spherical else geometry.periods or (None,) * len(grid.axes)
    sides, inside = zip(*map(_bracket, grid.axes, points.positions.T, periods), strict=True)
    corners, weights = [], []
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


def _triangle(
    grid: Grid, cells: np.ndarray, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The corners and weights of the triangle of `cells` around `point`, in its tangent plane."""
    centre = grid.geometry.embed(point)
    offsets = grid.geometry.embed(grid.points.positions[cells]) - centre
    if grid.geometry.spherical:
        offsets = offsets @ np.linalg.svd(centre[None])[2][1:].T
    try:
        mesh = Delaunay(offsets)
    except QhullError:  # The cells lie on one line.
        return None
    simplex = int(mesh.find_simplex(np.zeros(2)))
    if simplex < 0:
        return None
    inverse, origin = mesh.transform[simplex, :2], mesh.transform[simplex, 2]
    shares = inverse @ -origin
    return cells[mesh.simplices[simplex]], np.append(shares, 1 - shares.sum()).clip(0)
