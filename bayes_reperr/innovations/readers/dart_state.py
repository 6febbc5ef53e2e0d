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
    for name, indices in variables.items():
        written = "-".join(map(str, indices)) if isinstance(indices, tuple | list) else str(indices)
        for part in written.split(","):
            match = re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", part)
            first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
            if not (name and 1 <= first <= last):
                raise InputError(
                    f"--state-variables takes a name and its first and last index, counted from 1, "
                    f"such as T=1-40, not '{name}={written}'."
                )
            ranges.append(StateRange(first, last, name))
    for low, high in pairwise(sorted(ranges)):
        if high.first <= low.last:
            raise InputError(
                f"--state-variables gives index {high.first} to both {low.name} and {high.name}. "
                "A range includes its last index."
            )
    return ranges
