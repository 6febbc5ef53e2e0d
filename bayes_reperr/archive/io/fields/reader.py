"""Read one gridded quantity from one or many files."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_reperr import cluster
from bayes_reperr.archive import memory
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.fields.joining import check_alike, join, one_for_each_date
from bayes_reperr.archive.io.fields.selection import (
    MEMBER_NAMES,
    Selection,
    choose_variable,
    has_places,
    labelled,
    member_axis,
)
from bayes_reperr.archive.io.fields.slices import Slices, slices_of
from bayes_reperr.archive.io.files import Opened
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.streams import combined
from bayes_reperr.errors import InputError, listing

_WORKING_COPIES = 6
"""How many arrays of a field's size a fit holds at its peak."""
_MOST_HELD = 2**25
_DATES_SAMPLED = 3


def from_files(
    files: list[Opened], role: str, selection: Selection, notes: Notes, streamed: bool = False
) -> Field:
    """The selected part of some open files. `role` is their name in messages and in options.

    With `streamed`, the values stay in their files if they are many, or if a cluster is in use.
    """
    if not (selection.statistic and (members := selections_of_members(files, selection))):
        if selection.statistic == "spread":
            raise InputError(
                f"--variance spread needs an ensemble, but {files[0].name} has no members along "
                f"any of: {listing(MEMBER_NAMES, 9)}."
            )
        return _single(files, role, selection, notes, streamed)

    first = _single(files, role, members[0], notes, False)  # Its notes speak for all.
    others = (_single(files, role, member, Notes(), False).series for member in members[1:])
    if selection.statistic == "mean":
        notes.add(len(members), f"members of {first.sources[0]}", f"averaged, to give the {role}")
    statistic = partial(_of_members, selection.statistic)
    return replace(first, series=combined(statistic, first.series, others))


def _of_members(statistic: str, first: np.ndarray, others: Iterable[np.ndarray]) -> np.ndarray:
    """The mean or the spread, with one member in memory at a time."""
    total = 0 * first
    squares = 0 * first
    count = 1
    for departure in (member - first for member in others):
        total = total + departure
        squares = squares + departure**2
        count = count + 1
    if statistic == "mean":
        return first + total / count
    return np.sqrt((squares - total**2 / count).clip(0) / (count - 1))


def selections_of_members(files: list[Opened], selection: Selection) -> list[Selection]:
    """A selection for each ensemble member; none if there is no ensemble, or a member is chosen."""
    arrays = [array for file in files for array in file.arrays]
    named = [array for array in arrays if array.name == selection.variable] or arrays
    axis = next((candidate for candidate in map(member_axis, named) if candidate is not None), None)
    if axis is None or axis.name in selection.select:
        return []
    labels = axis.values.tolist()
    if len(set(labels)) < len(labels):
        raise InputError(
            f"{files[0].name} repeats labels along '{axis.name}'. Number its members one by one."
        )
    return [replace(selection, select={**selection.select, str(axis.name): x}) for x in labels]


def _single(
    files: list[Opened], role: str, selection: Selection, notes: Notes, streamed: bool
) -> Field:
    parts = _parts(files, role, selection, notes)
    check_alike([part.field for part in parts], role)
    kept = one_for_each_date(parts, role, notes)
    size = sum(len(part.stored) * part.stored.width for part in parts)
    if selection.lazy or (streamed and (size > _MOST_HELD or cluster.in_use())):
        _note_a_sample(parts[0], notes)
        whole = join([part.lazy() for part in parts], notes)
    else:
        memory.require(
            _WORKING_COPIES * size,
            f"Working with the {role}",
            "Choose a shorter period with --start and --end, or cut the files to a smaller region.",
        )
        whole = join([part.loaded(notes) for part in parts], notes)
    return replace(whole, series=whole.series[kept], dates=whole.dates[kept]).placed(notes)


def _parts(files: list[Opened], role: str, selection: Selection, notes: Notes) -> list[Slices]:
    """If one file alone has places, as the grid file of ICON or MPAS, it lends them to all."""
    placed = [file for file in files if has_places(file)]
    mesh = placed[0] if len(placed) == 1 < len(files) else None
    arrays = [(f, choose_variable(f, selection, role, mesh)) for f in files if f is not mesh]
    if mesh and any(array.name == arrays[0][1].name for array in mesh.arrays):
        arrays.append((mesh, choose_variable(mesh, selection, role)))
    used = []
    for key, value in selection.select.items():
        if kept := labelled([array for _, array in arrays], key, value):
            arrays = [(f, a) for (f, _), a in zip(arrays, kept, strict=True) if a is not None]
            notes.add(len(kept) - len(arrays), f"{role} files", f"whose {key} is not {value}")
            used.append(key)
    slices = (slices_of(array, file, selection, notes) for file, array in arrays)
    parts = [part for part in slices if part]
    if not parts:
        raise InputError(f"The {role} has no dates in the chosen period. Check --start and --end.")
    return [replace(p, field=replace(p.field, axes=(*p.field.axes, *used))) for p in parts]


def _note_a_sample(part: Slices, notes: Notes) -> None:
    """A stream is screened each time that it is read, so its codes cannot all be counted here."""
    stored = part.stored.read(part.stored.positions[:_DATES_SAMPLED])
    part.validity.screened(stored, f"the first dates of {part.field.sources[0]}", notes)
