"""Choose the cells and the dates of a field that can be used."""

from dataclasses import dataclass

import numpy as np

from bayes_reperr.archive.grid import Cells, Grid
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.streams import Series, gathered, mapped, summed
from bayes_reperr.errors import InputError


@dataclass(frozen=True, eq=False)
class Survey:
    """Each cell's extremes, and its number of gaps."""

    least: np.ndarray
    most: np.ndarray
    gaps: np.ndarray

    @classmethod
    def of(cls, series: Series) -> "Survey":
        def of_rows(rows: np.ndarray) -> "Survey":
            gaps = np.zeros(rows.shape[1], np.int32)
            if (missing := np.isnan(rows)).any():
                missing.sum(axis=0, out=gaps)
            return cls(np.fmin.reduce(rows), np.fmax.reduce(rows), gaps)

        return summed(of_rows, series)

    def __add__(self, other: "Survey") -> "Survey":
        least, most = np.fmin(self.least, other.least), np.fmax(self.most, other.most)
        return Survey(least, most, self.gaps + other.gaps)

    @property
    def varying(self) -> np.ndarray:
        return self.most > self.least


def usable_cells(survey: Survey, grid: Grid, role: str, notes: Notes) -> Cells:
    """The cells whose values vary."""
    notes.add(np.isnan(survey.most).sum(), f"{role} cells", "empty on every date")
    notes.add((survey.most == survey.least).sum(), f"{role} cells", "constant in time")
    if not survey.varying.any():
        raise InputError(f"Every cell of the {role} is empty or constant. Check the variable.")
    return Cells(grid, np.flatnonzero(survey.varying))


def within_reach(cells: Cells, others: np.ndarray, reach: float, role: str, notes: Notes) -> Cells:
    near = cells.grid.geometry.nearest(cells.points, others)[0][:, 0] <= reach
    if not near.any():
        raise InputError("The two sources do not overlap in space. Check their coordinates.")
    notes.add((~near).sum(), f"{role} cells", "too far from the other source")
    return Cells(cells.grid, cells.index[near])


def without_gaps(
    series: Series, survey: Survey, cells: Cells, role: str, notes: Notes
) -> tuple[Cells, np.ndarray]:
    """Drop the gappiest cells, and then the dates with gaps, so as to keep the most values."""
    order, dates = cells.index[np.argsort(survey.gaps[cells.index], kind="stable")], len(series)

    def cells_before_a_gap(rows: np.ndarray) -> np.ndarray:
        return np.c_[np.isnan(rows)[:, order], np.ones(len(rows), bool)].argmax(axis=1)

    gaps = survey.gaps[order].sum()
    sound = gathered(mapped(cells_before_a_gap, series)) if gaps else np.full(dates, len(order))
    spoiled = np.bincount(sound, minlength=len(order) + 1).cumsum()[:-1]
    kept_values = (dates - spoiled) * np.arange(1, len(order) + 1)
    last = kept_values.argmax()
    if kept_values[last] < 0.5 * (dates * len(order) - gaps):
        raise InputError(
            f"The {role} has so many scattered gaps that complete cells and dates hold less than "
            "half of its values. Choose a period without gaps with --start and --end."
        )
    complete, index = np.flatnonzero(sound > last), np.sort(order[: last + 1])
    varying = (survey if len(complete) == dates else Survey.of(series[complete])).varying[index]
    notes.add(len(order) - last - 1, f"{role} cells", "missing on some dates")
    notes.add(dates - len(complete), "dates", f"incomplete in the {role}")
    notes.add((~varying).sum(), f"{role} cells", "constant on the complete dates")
    return Cells(cells.grid, index[varying]), complete
