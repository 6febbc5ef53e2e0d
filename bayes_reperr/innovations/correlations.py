"""Correlation functions, of distance over a length. They take NumPy or JAX arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Correlation(NamedTuple):
    """Each function also takes the `exp` to use."""

    plain: Callable[[Any, Callable], Any]
    transverse: Callable[[Any, Callable], Any]
    """d(r plain)/dr: across a wind without divergence, whose correlation along it is `plain`."""


CORRELATIONS = {
    "soar": Correlation(lambda r, exp: (1 + r) * exp(-r), lambda r, exp: (1 + r - r**2) * exp(-r)),
    "gaussian": Correlation(
        lambda r, exp: exp(-(r**2) / 2), lambda r, exp: (1 - r**2) * exp(-(r**2) / 2)
    ),
    "exponential": Correlation(lambda r, exp: exp(-r), lambda r, exp: (1 - r) * exp(-r)),
}
