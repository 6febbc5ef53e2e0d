"""The names that a user gives to ranges of DART's state vector."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from bayes_reperr.errors import InputError

StateVariables: TypeAlias = Mapping[str, str | tuple[int, int]]


class StateRange(NamedTuple):
    """Counted from 1, with both ends included."""

    first: int
    last: int
    name: str


def state_ranges(variables: StateVariables) -> Sequence[StateRange]:
    ranges = []
    for name, given in variables.items():
        written = "-".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
        for part in written.split(","):
            found = re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", part)
            first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
            if not (name and 1 <= first <= last):
                raise InputError(
                    f"--state-variables takes a name and its first and last index, counted from 1, "
                    f"such as T=1-40, not '{name}={written}'."
                )
            ranges.append(StateRange(first, last, name))
    for one, other in pairwise(sorted(ranges)):
        if other.first <= one.last:
            raise InputError(
                f"--state-variables gives index {other.first} to both {one.name} and {other.name}. "
                "A range includes its last index."
            )
    return ranges
