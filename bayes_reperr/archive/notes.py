"""The record of what was left out of the input, or reinterpreted, and why."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import SupportsInt

from bayes_reperr.errors import DataWarning, InputError, listing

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
        self._subjects: dict[Note, tuple[int, list[str]]] = {}

    @contextmanager
    def about(self, subject: str) -> Iterator["Notes"]:
        """Notes, cautions and errors that name their subject, if any. Equal notes become one."""
        if not subject:
            yield self
            return
        try:
            yield (subject_notes := Notes())
        except InputError as error:
            raise type(error)(f"For {subject}: {error}") from error
        for note in subject_notes:
            position, subjects = self._subjects.setdefault(note, (len(self), []))
            if subject not in subjects:
                subjects.append(subject)
            what = f"{note.what}, for {listing(subjects, 4)}"
            self[position : position + 1] = [replace(note, what=what)]
        for caution in subject_notes.cautions:
            self.caution(f"For {subject}: {caution}")

    def absorb(self, others: "Notes") -> None:
        self.extend(others)
        for caution in others.cautions:
            self.caution(caution)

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
        for text in dict.fromkeys([*self.cautions, *map(str, notes)]):
            warnings.warn(text, DataWarning, stacklevel=3)
