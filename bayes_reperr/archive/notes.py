"""The record of what was left out of the input, or reinterpreted, and why."""

import warnings
from dataclasses import dataclass

from bayes_reperr.errors import DataWarning

OUTSIDE_PERIOD = "outside the chosen period"
"""The user asked for that, so it is counted but never warned of."""


@dataclass(frozen=True)
class Note:
    """Reads as "`count` `what`: `why`"."""

    count: int
    what: str
    why: str

    def __str__(self) -> str:
        return f"{self.what} ({self.count}): {self.why}"


class Notes(list[Note]):
    """Collects notes as the input is read."""

    def add(self, count: float, what: str, why: str) -> None:
        """Record a note, unless there is nothing to count."""
        if count:
            self.append(Note(int(count), what, why))

    def warn(self) -> None:
        """Pass the notes on as warnings, where there is no summary to hold them."""
        for note in (note for note in self if note.why != OUTSIDE_PERIOD):
            warnings.warn(str(note), DataWarning, stacklevel=3)
