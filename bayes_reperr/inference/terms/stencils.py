"""The regressors of the `grid` model: which cells predict which."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array, vstack

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.interpolation import containing_cell, to_points
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference import sparse
from bayes_reperr.inference.terms.across import Pairs, across_layers, affinity, placed, shifted
from bayes_reperr.inference.terms.layered import homes

TRUTH_NEIGHBOURS = 30
_COARSE_NEIGHBOURS = 8
_MAP_STENCIL = 36
_LARGEST_PLAIN_RATIO = 25
"""With more fine cells than this to a coarse one, the stencil holds patches of cells."""
_PATCHES_PER_CELL = 16
_CENTRAL_CELLS = 4
_OTHER_FINE = 24
_ACROSS = ("other coarse cells", "other box means", "other fine detail")
_OF_FORECAST, _OF_PREDICTORS = (20, 20, 24), (12, 9, 9)
"""The regressors that a cell takes in each of those groups."""


class TermStencil(NamedTuple):
    """Of one block of regressions, whose points are in maximin order."""

    order: np.ndarray
    spacing: np.ndarray
    groups: dict[str, np.ndarray]
    pairs: Pairs | None = None


class _Local(NamedTuple):
    """One layer of the truth, about the cells of the forecast's layer that is held against it."""

    boxes: csr_array
    patches: csr_array
    centres: Points
    """Of the patches."""
    nearest: np.ndarray
    """The patches of each coarse cell."""


def of_truth(archive: Archive) -> TermStencil:
    """Each fine cell on the nearest earlier ones, of its own layer and of those before."""
    points = archive.fine.points
    order, spacing = points.maximin()
    ordered = points[order]
    groups = {"fine neighbours": ordered.earlier_neighbours(TRUTH_NEIGHBOURS)}
    if len(points.layers) < 2:
        return TermStencil(order, spacing, groups)
    earlier = np.tril(affinity(archive.truth, points, archive.truth, points), -1)
    groups["other fine cells"] = across_layers(ordered, ordered, earlier, _OTHER_FINE)
    return TermStencil(order, spacing, groups, _pairs(ordered, [ordered], groups))


def of_map(archive: Archive, fine_order: np.ndarray) -> tuple[list[TermStencil], csr_array]:
    """Each coarse cell on earlier ones and on the truth nearby; and those features of the truth.

    Any predictors have a second stencil, with no regressors from a truth of their own.

    The table of series holds the coarse cells, then the boxes, then the patches. Other layers see
    the patches less their boxes, which come last, or the two groups would compete.
    """
    fine = archive.fine
    coarse = archive.coarse
    M = len(archive.coarse)
    order, spacing = coarse.points.maximin()
    ordered = coarse.points[order]
    members = coarse.points.by_layer
    earlier = ordered.earlier_neighbours(_COARSE_NEIGHBOURS)
    home = np.zeros(1, int)
    if fine.layers:
        home = homes(to_points(coarse, fine.points).weights, fine.points, coarse.points)
    local = []
    for part, in_layer, layer in zip(fine.parts, fine.points.by_layer.values(), home, strict=True):
        over = coarse.parts[layer]
        rows = members[layer]
        cells = Cells(over.grid, over.index[order[rows] - rows[0]])
        local.append(_local(part, fine_order[in_layer] - in_layer[0], cells))
    boxes = block_diag([truth.boxes for truth in local])
    patches = block_diag([truth.patches for truth in local])
    of_boxes = M + np.cumsum([0, *(truth.boxes.shape[0] for truth in local)])
    of_patches = of_boxes[-1] + np.cumsum([0, *(truth.patches.shape[0] for truth in local)])

    means = []
    cells_of = []
    paired = np.zeros((len(members), len(local)), bool)
    for layer, source in zip(*np.unique(home, return_index=True), strict=True):
        rows = members[layer]
        paired[layer, source] = True
        means.append((rows, shifted(np.c_[rows, earlier[rows]], of_boxes[source] - rows[0])))
        cells_of.append((rows, of_patches[source] + local[source].nearest))
    groups = {
        "coarse neighbours": earlier,
        "box means": placed(means, M),
        "fine cells": placed(cells_of, M),
    }
    features = csr_array(vstack([boxes, patches], format="csr"))
    if not fine.layers:
        return [TermStencil(order, spacing, groups)], features

    at_boxes = Points.stacked([ordered[members[layer]] for layer in home], fine.layers)
    at_patches = Points.stacked([truth.centres for truth in local], fine.layers)
    among = np.tril(affinity(archive.forecast, coarse.points, archive.forecast, coarse.points), -1)
    to_truth = ~paired * affinity(archive.forecast, coarse.points, archive.truth, fine.points)
    sources = (ordered, among, 0), (at_boxes, to_truth, M), (at_patches, to_truth, of_patches[-1])
    table = [ordered, at_boxes, at_patches, at_patches]
    informs = ordered.each("informs").astype(bool)

    def stencil(
        rows: np.ndarray, chosen: dict[str, np.ndarray], counts: tuple[int, ...]
    ) -> TermStencil:
        chosen = {name: columns[rows] for name, columns in chosen.items()}
        for name, (cells, kin, start), count in zip(_ACROSS, sources, counts, strict=True):
            regressors = across_layers(ordered[rows], cells, kin, count)
            if regressors.size:
                chosen[name] = shifted(regressors, start)
        return TermStencil(order[rows], spacing[rows], chosen, _pairs(ordered[rows], table, chosen))

    stencils = [stencil(~informs, groups, _OF_FORECAST)]
    if informs.any():
        stencils.append(stencil(informs, {"coarse neighbours": earlier}, _OF_PREDICTORS))
    details = [
        truth.patches - truth.boxes[truth.centres.nearest(ordered[members[layer]])[1][:, 0]]
        for truth, layer in zip(local, home, strict=True)
    ]
    return stencils, vstack([features, block_diag(details)], "csr")


def _pairs(points: Points, table: list[Points], groups: dict[str, np.ndarray]) -> Pairs:
    fields = np.concatenate([part.each("field") for part in table])
    return Pairs.of(points.each("field"), fields, groups)


def _local(fine: Cells, fine_order: np.ndarray, coarse: Cells) -> _Local:
    N = len(fine)
    boxes = _box_means(fine, coarse)
    count = _PATCHES_PER_CELL * len(coarse)
    cells = eye_array(N, format="csr")
    stencil = coarse.points.nearest(fine.points, _MAP_STENCIL)[1]
    if _LARGEST_PLAIN_RATIO * len(coarse) >= N:
        return _Local(boxes, cells, fine.points, stencil)
    centres = fine.points[fine_order[:count]]
    central = stencil[:, :_CENTRAL_CELLS]
    patches = sparse.averages(fine.points.nearest(centres)[1][:, 0], np.arange(N), (count, N))
    around = coarse.points.nearest(centres, _MAP_STENCIL - _CENTRAL_CELLS)[1]
    return _Local(
        boxes,
        vstack([patches, cells[central.ravel()]], format="csr"),
        fine.points[np.r_[fine_order[:count], central.ravel()]],
        np.hstack([count + np.arange(central.size).reshape(central.shape), around]),
    )


def _box_means(fine: Cells, coarse: Cells) -> csr_array:
    """The mean of the truth in each coarse cell, or its nearest value where it has none there."""
    position = np.full(len(coarse.grid.points) + 1, -1)
    position[coarse.index] = np.arange(len(coarse))
    box = position[containing_cell(coarse.grid, fine.points)]
    members = np.flatnonzero(box >= 0)
    empty = np.setdiff1d(np.arange(len(coarse)), box)
    stand_ins = coarse.points.nearest(fine.points)[1][empty, 0]
    return sparse.averages(
        np.r_[box[members], empty], np.r_[members, stand_ins], (len(coarse), len(fine))
    )
