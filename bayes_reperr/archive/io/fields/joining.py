"""Join the parts of a field into one series, with one slice for each date."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.fields.slices import Slices
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.streams import first_row, joined
from bayes_reperr.archive.units import size_of_unit
from bayes_reperr.errors import InputError

_ROUGHEST_PACKING = 1e-3
"""As a share of a slice's range. Two runs of a model differ by far more."""


def join(parts: Sequence[Field], notes: Notes) -> Field:
    """Concatenate the parts along their dates, in the units of the first."""
    first = parts[0]
    series = [
        part.series if part.units == first.units else part.in_units(first.units, notes).series
        for part in parts
    ]
    dates = Dates(np.concatenate([part.dates.values for part in parts]))
    sources = tuple(part.sources[0] for part in parts)
    return replace(first, series=joined(series), dates=dates, sources=sources)


def check_alike(parts: Sequence[Field], role: str) -> None:
    first = parts[0]
    for part in parts[1:]:
        reference = first.quantity
        other = part.quantity
        differences = {
            "grids": not _same_grid(first, part),
            "variables": reference.variable != other.variable,
            "levels": None not in (reference.level, other.level) and reference.level != other.level,
            "calendars": part.dates.calendar != first.dates.calendar,
        }
        if differing := [what for what, differs in differences.items() if differs]:
            what = differing[0]
            raise InputError(
                f"{first.sources[0]} and {part.sources[0]} have different {what}. The {role} "
                "files must differ only in their dates."
            )


def one_for_each_date(parts: Sequence[Slices], role: str, notes: Notes) -> np.ndarray:
    """Positions in the joined parts, by date. Only slices that share a date are read.

    Of those, the fullest is kept. The others must be empty, or equal to it but for their packing.
    """
    whole = join([part.lazy() for part in parts], Notes())
    owners = [part for part in parts for _ in range(len(part.field.dates))]
    labels = whole.dates.labels
    _, kept, date_of, counts = np.unique(labels, True, True, True)
    empty = 0
    repeats = 0
    largest = 0.0
    for date in np.flatnonzero(counts > 1):
        rows = np.flatnonzero(date_of == date)
        slices = np.array([first_row(whole.series[row : row + 1]) for row in rows])
        present = np.isfinite(slices)
        fullest = present.sum(axis=1).argmax()
        kept[date] = rows[fullest]
        best = slices[fullest]
        differences = np.abs(slices - best)[present]
        packing = max(_resolution(owners[row], whole.units) for row in rows)
        if not (differences <= _tolerance(best[present[fullest]], packing)).all():
            ambiguity = owners[rows[0]].ambiguity if owners[rows[0]] is owners[rows[1]] else ""
            raise InputError(
                ambiguity
                or f"The {role} has two different fields for {labels[rows[0]]}. Remove one, or "
                "check that the files belong to one run and one lead."
            )
        filled = max(present.any(axis=1).sum(), 1)
        empty = empty + len(rows) - filled
        repeats = repeats + filled - 1
        largest = max(largest, differences.max(initial=0))
    notes.add(empty, f"{role} slices", "empty, and merged with another that has their date")
    how = f"values that differ by {largest:.2g} at most" if largest else "the same values"
    notes.add(repeats, f"{role} dates", f"repeated with {how}")
    return kept


def _resolution(part: Slices, units: str) -> float:
    return part.validity.resolution * size_of_unit(part.field.units, units)


def _tolerance(values: np.ndarray, packing: float) -> float:
    if not values.size:
        return 0.0
    single = 2 * float(np.finfo(np.float32).eps) * np.abs(values).max()
    return float(max(1.01 * packing + single, _ROUGHEST_PACKING * np.ptp(values)))


def _same_grid(first: Field, other: Field) -> bool:
    a = first.grid.points
    b = other.grid.points
    if a.positions.shape != b.positions.shape or a.geometry.names != b.geometry.names:
        return False
    if first.projection and other.projection and not first.projection.equals(other.projection):
        return False
    if np.array_equal(a.positions, b.positions, equal_nan=True):
        return True
    placed = np.isfinite(a.positions).all(axis=1)
    return bool(a[placed].distance(b[placed]).max() <= 1e-3 * first.placed(Notes()).grid.spacing)
