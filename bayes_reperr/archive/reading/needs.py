"""What a model asks of the reading of its archive."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Needs:
    """What a model asks of the reading."""

    is_joint: bool = False
    """Whether its options go by variable, so that even one layer must keep its name."""
    with_spread: bool = False
    refusal_of_layers: str = ""
    """Why it cannot take several layers, if it cannot."""
    takes_gaps: bool = False
    """Whether the truth may have gaps."""
    takes_streams: bool = False
    """Whether the truth may stay on disk."""
    has_outliers: Callable[[str], bool] = lambda variable: False
    """Whether a variable's gross errors are expected, and so are no sign of a mistake."""


USUAL_NEEDS = Needs()
