"""Read one gridded quantity from one or many files."""

from contextlib import ExitStack
from dataclasses import replace

from bayes_reperr import cluster
from bayes_reperr.archive import memory
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.fields.joining import check_alike, join, one_for_each_date
from bayes_reperr.archive.io.fields.selection import (
    Selection,
    choose_variable,
    has_places,
    labelled,
)
from bayes_reperr.archive.io.fields.slices import Slices, slices_of
from bayes_reperr.archive.io.files import Opened, Source, open_source
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError

_WORKING_COPIES = 6
"""How many arrays of a field's size a fit holds at its peak."""
_MOST_HELD = 2**25
_DATES_SAMPLED = 3


def read_field(
    source: Source, role: str, selection: Selection, notes: Notes, *, streamed: bool = False
) -> Field:
    """Read the selected part of a source. `role` is its name in messages and in options.

    With `streamed`, the values stay in their files if they are many, or if a cluster is in use.
    """
    with ExitStack() as stack:
        parts = _parts(open_source(source, role, stack), role, selection, notes)
        check_alike([part.field for part in parts], role)
        kept = one_for_each_date(parts, role, notes)
        size = sum(len(part.stored) * part.stored.width for part in parts)
        if streamed and (size > _MOST_HELD or cluster.in_use()):
            _note_a_sample(parts[0], notes)
            whole = join([part.lazy() for part in parts], notes)
        else:
            memory.require(
                _WORKING_COPIES * size,
                f"Working with the {role}",
                "Choose a shorter period with --start and --end, or cut the files to a smaller "
                "region.",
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
    found = (slices_of(array, file, selection, notes) for file, array in arrays)
    if not (parts := [part for part in found if part]):
        raise InputError(f"The {role} has no dates in the chosen period. Check --start and --end.")
    return [replace(p, field=replace(p.field, axes=(*p.field.axes, *used))) for p in parts]


def _note_a_sample(part: Slices, notes: Notes) -> None:
    """A stream is screened each time that it is read, so its codes cannot all be counted here."""
    stored = part.stored.read(part.stored.positions[:_DATES_SAMPLED])
    part.validity.screened(stored, f"the first dates of {part.field.sources[0]}", notes)
