"""The covariance of a background: the fit's own, the user's matrix, or an ensemble's."""

from collections.abc import Iterator
from contextlib import ExitStack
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
from bayes_reperr.archive.units import size_of_unit, squared
from bayes_reperr.errors import InputError, listing
from bayes_reperr.theory.checked import checked_covariance
from bayes_reperr.theory.linalg import row_norms, square_root

MatrixSource: TypeAlias = str | PathLike[str] | np.ndarray | xr.DataArray | xr.Dataset


def gaspari_cohn(distance: np.ndarray, cutoff: float) -> np.ndarray:
    """Their fifth-order correlation (1999, equation 4.10), which reaches zero at `cutoff`."""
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
    sites: np.ndarray | None,
    units: str,
    unit: float,
    notes: Notes,
) -> np.ndarray:
    """In the order of the cells, which may be named `sites`, and in the fit's `units`.

    `unit` is the background's, which B has by default.
    """
    array = source if isinstance(source, np.ndarray | xr.DataArray) else _square_array(source)
    B = np.asarray(array)
    order = _labelled_order(array, cells, sites) if isinstance(array, xr.DataArray) else None
    if order is None:
        by_site = sites is not None
        assumed = "sites in order of name" if by_site else "cells in row-major, ascending order"
        notes.add(1, "background errors without labels", f"taken to run over the {assumed}")
        order = cells.index if B.shape == (len(cells.grid.points),) * 2 else None
    B = checked_covariance(
        "The background error", B if order is None else B[np.ix_(order, order)], len(cells)
    )
    stated = array.attrs.get("units", "") if isinstance(array, xr.DataArray) else ""
    if stated not in ("", "1") and units:
        return square_root(B * size_of_unit(stated, squared(units)))
    return unit * square_root(B)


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


def _labelled_order(
    array: xr.DataArray, cells: Cells, sites: np.ndarray | None
) -> np.ndarray | None:
    """The row of each of the fit's cells, if the rows have positions or sites."""
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        return None
    if sites is not None and "site" in array.coords:
        order = pd.Index(array["site"].values.astype(str)).get_indexer(sites)
        if (order < 0).any():
            lacking = listing(sites[order < 0])
            raise InputError(f"The background error lacks these sites of the fit: {lacking}.")
        return np.asarray(order)
    for prefix in ("coarse_", ""):
        names = [prefix + name for name in cells.grid.geometry.names]
        if all(name in array.coords for name in names):
            places = np.column_stack([array[name] for name in names])
            distance, order = cells.grid.geometry.nearest(cells.points.positions, places)
            if distance.max() > 1e-3 * cells.grid.spacing:
                raise InputError("The background error is on another grid than the fit's forecast.")
            return order[:, 0]
    return None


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
