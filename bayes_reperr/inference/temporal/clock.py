"""Dates as the temporal model counts them."""

from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.matching.times import usual_step

_STEPS_IN_A_YEAR = 365.0
"""Step numbers are taken for days, in the prior of the drift."""


class Clock(NamedTuple):
    """Time is counted in an archive's usual steps, from its first date."""

    origin: float
    step: float
    """Both in days, or in step numbers."""
    year_length: float
    """In days. It is zero for step numbers."""
    time_of_day: float = np.nan
    """If it is set, every date counts as at this share of its day."""

    @classmethod
    def of(cls, dates: Dates) -> "Clock":
        year_length = dates.year_length * (dates.calendar != "steps")
        return cls(float(dates.days[0]), usual_step(dates), year_length)

    @property
    def year(self) -> float:
        """In steps."""
        return self.year_length / self.step or _STEPS_IN_A_YEAR

    def can_place(self, dates: Dates) -> bool:
        return not dates.timeless and (dates.calendar == "steps") == (not self.year_length)

    def times(self, dates: Dates) -> np.ndarray:
        """Another calendar's years are stretched to the archive's."""
        days = dates.days if np.isnan(self.time_of_day) else np.floor(dates.days) + self.time_of_day
        return (days * (self.year_length / dates.year_length or 1) - self.origin) / self.step
