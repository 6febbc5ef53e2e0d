"""The covariance of a background: the fit's own, the user's matrix, or an ensemble's."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.files import open_source, readable
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.units import size_of_unit, squared
from bayes_reperr.errors import InputError, listing
from bayes_reperr.theory.checked import checked_covariance
from bayes_reperr.theory.linalg import pseudo_inverse, row_norms, square_root

MatrixSource: TypeAlias = str | PathLike[str] | np.ndarray | xr.DataArray | xr.Dataset
_LABELS = ("variable", "level", "role")


def gaspari_cohn(distance: np.ndarray, cutoff: float) -> np.ndarray:
    """The fifth-order correlation of Gaspari and Cohn (1999, equation 4.10), zero from `cutoff`."""
    r = 2 * np.abs(distance) / cutoff
    far = r.clip(1, 2)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], far) - 2 / (3 * far)
    return np.where(r <= 1, inner, np.where(r < 2, outer, 0))


def localised(root: np.ndarray, cells: Cells, cutoff: float | None) -> np.ndarray:
    """A root of the covariance after its correlations have been tapered with distance."""
    if cutoff is None:
        return root
    distance = cells.points[:, None].distance(cells.points[None])
    taper = square_root(gaspari_cohn(distance, cutoff))
    taper /= row_norms(taper)[:, None]  # Past half of a period, it has lost a negative part.
    return square_root(root @ root.T * (taper @ taper.T))


def matrix_root(
    source: MatrixSource,
    cells: Cells,
    layers: Sequence[Layer],
    names: np.ndarray | None,
    notes: Notes,
) -> np.ndarray:
    """A root of the user's B in the `layers`' units, with zeros outside the forecast's own layers.

    Unless B states its units, each layer is in its native ones. Cells that are sites have `names`.
    """
    array = source if isinstance(source, np.ndarray | xr.DataArray) else _square_array(source)
    is_analysed = [layer.role == "forecast" for layer in layers]
    analysed = list(compress(zip(layers, cells.parts, strict=True), is_analysed))
    rows = np.flatnonzero(np.repeat(is_analysed, [len(part) for part in cells.parts]))
    order = None
    if isinstance(array, xr.DataArray) and array.ndim == 2 and array.shape[0] == array.shape[1]:
        order = _order_by_name(array, names[rows]) if names is not None else None
        order = _order_by_place(array, analysed) if order is None else order
    B = np.asarray(array)
    if order is None:
        order = _assumed_order(B, analysed, rows, len(cells))
        assumed = (
            "cells in row-major, ascending order" if names is None else "sites in order of name"
        )
        assumed += ", layer by layer" if len(analysed) > 1 else ""
        notes.add(1, "background errors without labels", f"taken to run over the {assumed}")
    B = B if order is None else B[np.ix_(order, order)]
    B = checked_covariance("The background error", B, len(rows))
    stated = array.attrs.get("units", "") if isinstance(array, xr.DataArray) else ""
    has_one_unit = len({layer.units for layer, _ in analysed}) == 1
    sizes = [_size_of_unit(layer, stated if has_one_unit else "") for layer, _ in analysed]
    of_analysed = square_root(B)
    root = np.zeros((len(cells), of_analysed.shape[1]))
    root[rows] = np.repeat(sizes, [len(part) for _, part in analysed])[:, None] * of_analysed
    return root


def with_derived_layers(root: np.ndarray, cells: Cells, climate: np.ndarray) -> np.ndarray:
    """What an operator derives follows the forecast's own layers, as it does in the `climate`."""
    if not any(layer.role == "derived" for layer in cells.layers):
        return root
    roles = cells.points.each("role")
    analysed = roles == "forecast"
    derived = roles == "derived"
    covariance = climate[np.ix_(analysed, analysed)]
    precision = pseudo_inverse(covariance, np.sqrt(covariance.diagonal()))
    root = root.copy()
    root[derived] = climate[np.ix_(derived, analysed)] @ precision @ root[analysed]
    return root


def ensemble_roots(
    members: np.ndarray, member_dates: Dates, dates: Dates
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Positions among `dates`, each with its root. `members` is (members, dates, M)."""
    if not np.isfinite(members).all():
        raise InputError("The ensemble lacks values that the fit uses. Fill them in.")
    roots = np.transpose(members - members.mean(axis=0), (1, 2, 0)) / np.sqrt(len(members) - 1)
    if member_dates.timeless:
        yield np.arange(len(dates)), roots[0]
        return
    position = {label: index for index, label in enumerate(member_dates.labels)}
    if lacking := [label for label in dates.labels if label not in position]:
        raise InputError(f"The ensemble has no members at {listing(lacking, 3)}. Add them.")
    for index, label in enumerate(dates.labels):
        yield np.array([index]), roots[position[label]]


def _size_of_unit(layer: Layer, stated: str) -> float:
    """The factor from a deviation in B to the layer's units. `stated` are a variance's units."""
    if stated not in ("", "1") and layer.units:
        return float(np.sqrt(size_of_unit(stated, squared(layer.units))))
    return size_of_unit(layer.native_units, layer.units)


def _assumed_order(
    B: np.ndarray, analysed: Sequence[tuple[Layer, Cells]], rows: np.ndarray, count: int
) -> np.ndarray | None:
    """The rows to take of a matrix over whole grids, or over all the state's `count` cells."""
    sizes = [len(part.grid.points) for _, part in analysed]
    if B.shape == (sum(sizes), sum(sizes)):
        starts = np.cumsum([0, *sizes[:-1]])
        return np.concatenate(
            [start + part.index for start, (_, part) in zip(starts, analysed, strict=True)]
        )
    return rows if B.shape == (count, count) else None


def _order_by_name(array: xr.DataArray, names: np.ndarray) -> np.ndarray | None:
    if "site" not in array.coords:
        return None
    order = pd.Index(array["site"].values.astype(str)).get_indexer(names)
    if (order < 0).any():
        lacking = listing(names[order < 0])
        raise InputError(f"The background error lacks these sites of the fit: {lacking}.")
    return np.asarray(order)


def _order_by_place(
    array: xr.DataArray, analysed: Sequence[tuple[Layer, Cells]]
) -> np.ndarray | None:
    """The row of each cell, if the rows have positions; and variables and levels, where needed."""
    geometry = analysed[0][1].grid.geometry
    prefixes = [
        prefix
        for prefix in ("coarse_", "")
        if all(prefix + name in array.coords for name in geometry.names)
    ]
    if not prefixes:
        return None
    places = np.column_stack([array[prefixes[0] + name] for name in geometry.names])
    order = []
    for layer, part in analysed:
        candidates = _rows_of(array, prefixes[0], layer, is_alone=len(analysed) == 1)
        distance, nearest = geometry.nearest(part.points.positions, places[candidates])
        if distance.max() > 1e-3 * part.grid.spacing:
            raise InputError("The background error is on another grid than the fit's forecast.")
        order.append(candidates[nearest[:, 0]])
    return np.concatenate(order)


def _rows_of(array: xr.DataArray, prefix: str, layer: Layer, *, is_alone: bool) -> np.ndarray:
    """The rows of one layer, by coordinates such as the operators have along `coarse_cell`."""
    variable, level, role = (array.coords.get(prefix + name) for name in _LABELS)
    if is_alone and role is None:
        return np.arange(len(array))
    is_of_layer = np.full(len(array), variable is not None)
    if variable is not None:
        is_of_layer &= variable.values == layer.variable
    if role is not None:
        is_of_layer &= role.values == "forecast"
    if layer.level is not None:
        is_of_layer &= level is not None and np.isclose(level.values, layer.level, 1e-6, 0)
    if not is_of_layer.any():
        raise InputError(
            f"The background error has no rows of {layer.label}. Label them with the coordinates "
            f"{prefix}variable and {prefix}level, as Pf is in operators.nc."
        )
    return np.flatnonzero(is_of_layer)


def _square_array(source: str | PathLike[str] | xr.Dataset) -> np.ndarray | xr.DataArray:
    if isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".npy":
        with readable(str(source)):
            return np.load(Path(source).expanduser(), allow_pickle=False)
    with ExitStack() as stack:
        name, arrays, _ = open_source(source, "background error", stack)[0]
        square = [a for a in arrays if a.ndim == 2 and a.shape[0] == a.shape[1]]
        if len(square) != 1:
            raise InputError(
                f"{name} must hold one square matrix, but has: {listing(a.name for a in square)}."
            )
        return square[0].load()
