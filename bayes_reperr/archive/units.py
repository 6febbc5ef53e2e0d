"""Conversion between the units of two sources."""

import re

import numpy as np
from cf_units import Unit

from bayes_reperr.errors import InputError

_WATER = Unit("1000 kg m-3")
_SPELLINGS = {
    r"(°|º|deg(rees?)?)?[ _.]*c(elsius|entigrade)?": "degC",
    r"(°|º|deg(rees?)?)?[ _.]*k(elvin)?": "K",
    r"(°|º|deg(rees?)?)?[ _.]*f(ahrenheit)?": "degF",
    r"mb": "hPa",
    r"gpm|m of water( equivalent)?": "m",
    r"\(0 ?- ?1\)|fraction|dimensionless": "1",
}
"""What files mean by these, where UDUNITS would read coulombs, farads, barns or nothing at all."""


def convert(values: np.ndarray, source: str, target: str, subject: str) -> np.ndarray:
    """`values` in the `target` units. A mass of water per area converts to and from a depth."""
    if source == target:
        return values
    try:
        have, want = _parse(source), _parse(target)
    except ValueError:
        pass
    else:
        # UDUNITS also calls a unit and its reciprocal convertible; the ratio excludes that.
        for unit in (have, have / _WATER, have * _WATER):
            if (unit / want).is_dimensionless() and unit.is_convertible(want):
                return np.asarray(unit.convert(np.asarray(values, dtype=float), want))
    raise InputError(
        f"The units of {subject}, '{source}', cannot be converted to '{target}'. Check that both "
        "sources hold the same quantity, or correct the 'units' attribute."
    )


def size_of_unit(source: str, target: str) -> float:
    """The factor that converts a difference. It is one if either unit is unstated."""
    if not (source and target):
        return 1.0
    return float(np.diff(convert(np.arange(2.0), source, target, "the values")).item())


def squared(units: str) -> str:
    """The units of a variance."""
    if units in ("", "1"):
        return "1"
    return f"{units}^2" if units.isalpha() else f"({units})^2"


def _parse(units: str) -> Unit:
    text = units.strip()
    known = (name for pattern, name in _SPELLINGS.items() if re.fullmatch(pattern, text, re.I))
    return Unit(next(known, text))
