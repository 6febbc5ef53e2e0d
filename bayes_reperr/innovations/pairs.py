"""Sums over all pairs of simultaneous observations, by their distance: exactly, or on a grid.

A scalar has one covariance function. A radial wind has two, since with each beam at the angle a_i
to the line that joins the points,

    cov = C_long(r) cos a_1 cos a_2 + C_trans(r) sin a_1 sin a_2.

With those weights w_k, least squares in each bin needs the sums of w_k w_l and of w_k d_1 d_2.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft
from scipy.sparse import csr_array

from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.innovations.blocks import leaving_out

CELLS_TO_A_BIN = 6
_COLUMNS_AT_ONCE = 8


class Cloud(NamedTuple):
    """Observations that may all be paired with each other."""

    places: np.ndarray
    """Cartesian, (n, dimensions)."""
    beams: np.ndarray | None
    """The horizontal part of each beam's direction, on the same axes."""
    fields: Sequence[np.ndarray]
    """Each is (n, any), and a pair's product is summed over its columns."""
    blocks: np.ndarray

    def only(self, rows: np.ndarray) -> "Cloud":
        beams = None if self.beams is None else self.beams[rows]
        return Cloud(self.places[rows], beams, [f[rows] for f in self.fields], self.blocks[rows])


class PairSums(NamedTuple):
    """The first axis has the total and then, for each block, the pairs with an end in it."""

    pairs: np.ndarray
    """(1 + blocks, bins)."""
    distance: np.ndarray
    normal: np.ndarray
    """(1 + blocks, bins, parts, parts)."""
    products: np.ndarray
    """(1 + blocks, bins, parts, fields)."""

    @classmethod
    def unpacked(cls, packed: np.ndarray, parts: int) -> "PairSums":
        """From what `exact` and `gridded` give, (1 + blocks, bins, quantities)."""
        normal, products = np.split(packed[..., 2:], [parts**2], axis=2)
        shape = (*packed.shape[:2], parts, -1)
        return cls(packed[..., 0], packed[..., 1], normal.reshape(shape), products.reshape(shape))


def exact(cloud: Cloud, edges: np.ndarray, blocks: int, period: float | None = None) -> np.ndarray:
    """Sum pair by pair, at a cost that grows with the square of their number."""
    space = Geometry((), (period,) if period else ())
    bins = len(edges) - 1
    distance = space.distance(cloud.places[:, None], cloud.places[None])
    i, j = np.nonzero(np.triu(distance < edges[-1], 1))
    distance = distance[i, j]
    weights = [np.ones(len(i))]
    if cloud.beams is not None:
        line = (cloud.places[i] - cloud.places[j]) / np.where(distance > 0, distance, 1)[:, None]
        first = cloud.beams[i]
        second = cloud.beams[j]
        both = _dot(first, second)
        along = _dot(first, line) * _dot(second, line)
        along = np.where(distance > 0, along, both / 2)
        weights = [along, both - along]
    products = [(field @ field.T)[i, j] for field in cloud.fields]
    quantities = [np.ones(len(i)), distance]
    quantities += [a * b for others in (weights, products) for a in weights for b in others]

    cell = (
        (cloud.blocks[i] * blocks + cloud.blocks[j]) * bins
        + np.searchsorted(edges, distance, "right")
        - 1
    )
    sums = np.stack([np.bincount(cell, q, blocks**2 * bins) for q in quantities], axis=1)
    sums = sums.reshape(blocks, blocks, bins, -1)
    touching = sums.sum(axis=0) + sums.sum(axis=1) - sums[range(blocks), range(blocks)]
    return np.concatenate([[sums.sum(axis=(0, 1))], touching])


def gridded(cloud: Cloud, edges: np.ndarray, blocks: int) -> np.ndarray:
    """Sum on a plane or a line, with each observation moved to the centre of a small cell.

    The sums at every lag between cells are then correlations, which the FFT gives all at once.
    """
    grid = _Grid(cloud, edges)
    present = np.unique(cloud.blocks)
    ones = np.ones((len(cloud.places), 1))
    beams = ones if cloud.beams is None else cloud.beams
    weights = np.ones((1, 1, 1, 1)) if cloud.beams is None else grid.projections()
    counts = grid.correlate(ones, ones)[:, 0, 0]
    squares = grid.correlate((beams[:, :, None] * beams[:, None]).reshape(len(ones), -1), ones)
    squares = squares.reshape(len(counts), *[beams.shape[1]] * 4, -1)
    normal = np.einsum("kabx,lcdx,sacbdx->sklx", weights, weights, squares, optimize=True)
    products = [
        np.einsum("kabx,sabx->skx", weights, grid.correlate(beams, f)) for f in cloud.fields
    ]
    quantities = [counts, counts * grid.distance, normal, np.stack(products, axis=2)]
    by_lag = np.hstack([q.reshape(len(counts), -1, len(grid.distance)) for q in quantities])

    total, *without = (by_lag @ grid.bins).mT / 2  # Each pair is at two opposite lags.
    sums = np.zeros((1 + blocks, *total.shape))
    sums[0] = total
    sums[1 + present] = total - np.array(without or 0)
    sums[..., 0] = sums[..., 0].round()
    return sums


def grid_shape(places: np.ndarray, edges: np.ndarray) -> list[int]:
    """Padded, so that no lag of interest wraps round."""
    cells = (np.ptp(places, axis=0) + edges[-1]) * CELLS_TO_A_BIN / edges[1]
    return [fft.next_fast_len(int(count) + 3, real=True) for count in cells]


class _Grid:
    def __init__(self, cloud: Cloud, edges: np.ndarray) -> None:
        side = edges[1] / CELLS_TO_A_BIN
        self._shape = grid_shape(cloud.places, edges)
        index = ((cloud.places - cloud.places.min(axis=0)) / side).astype(int)
        self._cell = np.ravel_multi_index(tuple(index.T), self._shape)
        self._blocks = pd.factorize(cloud.blocks, sort=True)[0]

        reach = [min(int(edges[-1] / side) + 1, cells) for cells in index.max(axis=0)]
        lags = np.indices([2 * r + 1 for r in reach]).reshape(len(reach), -1) - np.c_[reach]
        self._lags = lags[:, side * np.linalg.norm(lags, axis=0) < edges[-1] + side / 2]
        self.distance = side * np.linalg.norm(self._lags, axis=0)
        # A lag stands for distances about a cell either way, so near an edge it is shared.
        below = (0.5 + (edges - self.distance[:, None]) / side).clip(0, 1)
        self.bins = np.diff(below * (edges > 0), axis=1)

    def projections(self) -> np.ndarray:
        """Along each lag and across it, (2, 2, 2, lags). A zero lag has half of each."""
        identity = np.eye(2)[..., None]
        squares = (self._lags**2).sum(axis=0)
        along = np.where(squares, self._lags[:, None] * self._lags / squares.clip(1), identity / 2)
        return np.stack([along, identity - along])

    def correlate(self, vectors: np.ndarray, field: np.ndarray) -> np.ndarray:
        """The sum of v_ia v_jb f_i . f_j over distinct i and j at each lag.

        It is (subsets, a, b, lags): all the rows, and then all but each block, if it has several.
        """
        rows, size = vectors.shape
        cells = np.prod(self._shape)
        blocks = self._blocks.max() + 1
        axes = range(-len(self._shape), 0)
        targets = (self._blocks[:, None] * size + np.arange(size)) * cells + self._cell[:, None]
        spread = csr_array(
            (vectors.ravel().astype(field.dtype), (targets.ravel(), np.arange(rows).repeat(size))),
            (blocks * size * cells, rows),
        )
        power = 0
        for start in range(0, field.shape[1], _COLUMNS_AT_ONCE):
            part = (spread @ field[:, start : start + _COLUMNS_AT_ONCE]).T
            for image in part.reshape(-1, blocks, size, *self._shape):
                spectra = _subsets(fft.rfftn(image, axes=axes, workers=-1))
                power += spectra[:, :, None] * spectra[:, None].conj()
        by_lag = fft.irfftn(np.asarray(power, complex), self._shape, axes=axes, workers=-1)
        by_lag = by_lag[(..., *self._lags)]

        squares = np.einsum("ij,ij->i", field, field, dtype=float)
        self_products = (squares[:, None, None] * vectors[:, :, None] * vectors[:, None]).reshape(
            rows, -1
        )
        self_products = np.transpose(
            [np.bincount(self._blocks, column) for column in self_products.T]
        )
        by_lag[..., self.distance == 0] -= _subsets(self_products).reshape(-1, size, size, 1)
        return by_lag


def _subsets(by_block: np.ndarray) -> np.ndarray:
    return by_block if len(by_block) == 1 else leaving_out(by_block.sum(axis=0), by_block)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)  # type: ignore[no-any-return]
