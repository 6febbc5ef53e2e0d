"""The record of what was left out of the input, or reinterpreted, and why."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import SupportsInt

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

    def __init__(self, earlier: Iterable[Note] = ()) -> None:
        super().__init__(earlier)
        self.cautions: list[str] = []
        """Signs that the input is not what it was taken for, each with what to do."""

    def add(self, count: SupportsInt, what: str, why: str) -> None:
        """Record a note, unless there is nothing to count."""
        if count:
            self.append(Note(int(count), what, why))

    def caution(self, sentences: str) -> None:
        if sentences not in self.cautions:
            self.cautions.append(sentences)

    def warn(self, *, only_cautions: bool = False) -> None:
        """Pass them on as warnings: all of them where there is no summary to hold the notes."""
        notes = [] if only_cautions else [note for note in self if note.why != OUTSIDE_PERIOD]
        for text in (*self.cautions, *map(str, notes)):
            warnings.warn(text, DataWarning, stacklevel=3)
