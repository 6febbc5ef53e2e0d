"""The covariance of a background: the fit's own, the user's matrix, or an ensemble's."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.fields import Field
from bayes_reperr.archive.files import Source, open_source, readable
from bayes_reperr.archive.grid import Cells
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading import Reading
from bayes_reperr.errors import InputError, listing
from bayes_reperr.theory.checked import checked_covariance
from bayes_reperr.theory.linalg import square_root

MatrixSource: TypeAlias = str | PathLike[str] | np.ndarray | xr.DataArray
_MEMBER_NAMES = ("member", "members", "number", "realization", "ensemble", "ens", "ensemble_member")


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
    distance = cells.grid.geometry.distance(cells.points[:, None], cells.points[None])
    return square_root(root @ root.T * gaspari_cohn(distance, cutoff))


def matrix_root(source: MatrixSource, cells: Cells, notes: Notes) -> np.ndarray:
    """From an array, a .npy file or a NetCDF file with one square matrix."""
    array = _square_array(source) if isinstance(source, str | PathLike) else source
    B, names = np.asarray(array), [f"coarse_{name}" for name in cells.grid.geometry.names]
    if B.shape == (len(cells.grid.points),) * 2 and not _labelled(array, names):
        B = B[np.ix_(cells.index, cells.index)]
    B = checked_covariance("The background error", B, len(cells))
    if isinstance(array, xr.DataArray) and _labelled(array, names):
        places = np.column_stack([array[name] for name in names])
        distance, order = cells.grid.geometry.nearest(cells.points, places)
        if distance.max() > 1e-3 * cells.grid.spacing:
            raise InputError("The background error is on another grid than the fit's forecast.")
        return square_root(B[np.ix_(order[:, 0], order[:, 0])])
    why = "taken to run over the cells in row-major order of ascending axes"
    notes.add(len(names) > 1, f"background errors without {listing(names)}", why)
    return square_root(B)


def read_members(source: Source, reading: Reading, units: str, notes: Notes) -> list[Field]:
    """Each member of an ensemble, whose file has a dimension such as `member`."""
    with ExitStack() as stack:
        name, arrays = open_source(source, "ensemble", stack)[0]
        axes = [a[dim] for a in arrays for dim in a.dims if str(dim).lower() in _MEMBER_NAMES]
        if not axes or axes[0].size < 2:
            raise InputError(
                f"{name} needs two or more members, along one of: {listing(_MEMBER_NAMES, 9)}."
            )
        dim, values = str(axes[0].name), axes[0].values.tolist()
    readings = [replace(reading, select={**reading.select, dim: value}) for value in values]
    own = [notes, *(Notes() for _ in values[1:])]  # The first member's notes speak for all.
    return [
        one.field(source, "ensemble", said, timeless=True).in_units(units, said)
        for one, said in zip(readings, own, strict=True)
    ]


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


def _labelled(array: object, names: list[str]) -> bool:
    return isinstance(array, xr.DataArray) and all(name in array.coords for name in names)


def _square_array(source: str | PathLike[str]) -> np.ndarray | xr.DataArray:
    if Path(source).suffix.lower() == ".npy" and Path(source).expanduser().is_file():
        with readable(str(source)):
            return np.load(Path(source).expanduser(), allow_pickle=False)
    with ExitStack() as stack:
        name, arrays = open_source(source, "background error", stack)[0]
        square = [a for a in arrays if a.ndim == 2 and a.shape[0] == a.shape[1]]
        if len(square) != 1:
            raise InputError(
                f"{name} must hold one square matrix, but has: {listing(a.name for a in square)}."
            )
        return square[0].load()
