"""Time axes in any calendar, or in plain step numbers."""

import re
from calendar import isleap
from dataclasses import dataclass
from functools import cached_property

import cftime
import numpy as np
import pandas as pd

from bayes_reperr.errors import InputError

NO_TIME = -np.inf
_MOST_FURTHER = 366 * 24
_EPOCH = "days since 1970-01-01"
_YEAR_LENGTHS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0}


@dataclass(frozen=True, eq=False)
class Dates:
    """Datetimes, `cftime` dates or numbers."""

    values: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: np.ndarray | slice) -> "Dates":
        return Dates(self.values[index])

    def __str__(self) -> str:
        ends = (str(label).removesuffix("T00:00:00") for label in self.labels[[0, -1]])
        return " to ".join(ends)

    @property
    def calendar(self) -> str:
        """The CF name of the calendar, or "steps" for plain numbers."""
        if self.values.dtype == object:
            return str(self.values[0].calendar)
        return "standard" if self.values.dtype.kind == "M" else "steps"

    @property
    def timeless(self) -> bool:
        """Whether this is the one date of a field that had no time."""
        return self.calendar == "steps" and self.values.tolist() == [NO_TIME]

    @property
    def year_length(self) -> float:
        return _YEAR_LENGTHS.get(self.calendar, 365.2425)

    @cached_property
    def labels(self) -> np.ndarray:
        """Keys that sort by time and compare between calendars: ISO text, or the step numbers."""
        if self.values.dtype == object:
            return np.array([date.isoformat(timespec="seconds") for date in self.values])
        if self.calendar == "steps":
            return self.values
        return np.datetime_as_string(pd.DatetimeIndex(self.values).round("s").values, "s")

    @cached_property
    def days(self) -> np.ndarray:
        """Days since 1970 in this calendar, or the step numbers."""
        if self.values.dtype == object:
            return np.asarray(cftime.date2num(self.values, _EPOCH, self.calendar), dtype=float)
        if self.calendar == "steps":
            return self.values.astype(float)
        return (self.values - np.datetime64(0, "s")) / np.timedelta64(1, "D")

    @cached_property
    def seconds(self) -> np.ndarray:
        """Seconds since 1970 of the same labels in the standard calendar: NaN where it has none.

        A 360-day calendar keeps its own count.
        """
        if self.calendar == "360_day":
            return np.round(86400 * self.days)
        labels = self.labels
        if self.calendar in ("all_leap", "julian"):
            lacking = [x[5:10] == "02-29" and not isleap(int(x[:4])) for x in labels]
            labels = np.where(lacking, "NaT", labels)
        return (labels.astype("M8[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "s")

    def with_further_year(self, step: float) -> "Dates":
        """These dates, and then a year more of them, so many days or step numbers apart."""
        steps = step * np.arange(1, min(self.year_length / step, _MOST_FURTHER) + 1)
        if self.calendar == "steps":
            return Dates(np.r_[self.values, self.values[-1] + steps])
        spans = pd.to_timedelta(steps, "D").round("s")
        spans = spans.to_pytimedelta() if self.values.dtype == object else spans.to_numpy()
        return Dates(np.r_[self.values, self.values[-1] + spans])

    def check_like(self, calendar: str) -> None:
        """Refuse new times that cannot follow those of a fit in this calendar."""
        if (self.calendar == "steps") != (calendar == "steps"):
            raise InputError(
                f"The fit's times and these ({self}) are not both dates, nor both step numbers. "
                "Give the new files the same kind of time axis."
            )

    def within(self, start: str | None, end: str | None) -> np.ndarray:
        """A mask for a period. Both ends count in full, so "1996" ends with that year."""
        kept = np.ones(len(self), dtype=bool)
        if self.timeless:
            return kept
        for bound, option, compare in (
            (start, "--start", np.greater_equal),
            (end, "--end", np.less_equal),
        ):
            if bound is not None:
                kept &= compare(*self._comparable(str(bound).strip().replace(" ", "T"), option))
        return kept

    def _comparable(self, bound: str, option: str) -> tuple[np.ndarray, str | float]:
        if self.calendar == "steps":
            if re.fullmatch(r"-?\d+(\.\d*)?", bound):
                return self.values, float(bound)
            raise InputError(f"The time axis holds step numbers, so {option} must be a number.")
        if re.fullmatch(r"\d{4}(-(0[1-9]|1[0-2])(-[0-3]\d(T[0-2]\d(:[0-5]\d){0,2})?)?)?", bound):
            return self.labels.astype(f"U{len(bound)}"), bound
        raise InputError(
            f"{option} '{bound}' is not a date. Write it as 1996, 1996-02 or 1996-02-28."
        )


def nearest_among(known: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The position of the nearest to each day, among some ascending ones."""
    return np.searchsorted((known[1:] + known[:-1]) / 2, days)
