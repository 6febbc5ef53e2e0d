"""Units as files spell them, and conversion between them by UDUNITS."""

import re
from functools import cache
from typing import NamedTuple

import numpy as np
from cf_units import Unit, suppress_errors

from bayes_reperr.errors import InputError

_WATER = Unit("1000 kg m-3")
_SECOND = Unit("s")
_DEGREES = r"(°|º|˚|deg(rees?)?|grad)?[ _.]*"
_SPELLINGS = {
    _DEGREES + r"c(elsius|entigrade)?|℃|oc": "degC",
    _DEGREES + r"k(elvin)?": "K",
    _DEGREES + r"f(ahrenheit)?|℉": "degF",
    r"mb|hpa": "hPa",
    r"kn|kts?": "knot",
    r"mph": "mile/hour",
    r"kph|kmh": "km/h",
    r"ms\^?-1|mps": "m s-1",
    r"inhg": "inch_Hg",
    r"gpm|m of water( equivalent)?": "m",
    r"\(0 ?- ?1\)|fraction|dimensionless": "1",
    r"°|º|deg": "degree",
}
"""What files mean by these, where UDUNITS would read coulombs, farads, barns or nothing at all."""
_NUMBER = r"(\d*\.?\d+(?:e[+-]?\d+)?)"
_FRACTIONS = {r"tenths?": "0.1", r"hundredths?": "0.01", r"1/10": "0.1", r"1/100": "0.01"}


class _Scaled(NamedTuple):
    """UDUNITS drops the offset of a unit such as 0.1 degC, so the factor is kept apart."""

    factor: float
    unit: Unit


def convert(values: np.ndarray, source: str, target: str, subject: str) -> np.ndarray:
    """`values` in the `target` units. A mass of water per area converts to and from a depth."""
    if source == target:
        return values
    units = _alike(source, target)
    if not units:
        why = (
            "One is an amount over an interval and the other a rate. State the interval in the "
            "amount's units, as in mm/day or mm/6h."
            if is_amount_of(source, target) or is_amount_of(target, source)
            else "Check that both sources hold the same quantity, or correct the stated units."
        )
        raise InputError(
            f"The units of {subject}, '{source}', cannot be converted to '{target}'. {why}"
        )
    have, want = units
    values = have.factor * np.asarray(values, dtype=float)
    return np.asarray(have.unit.convert(values, want.unit)) / want.factor


def convertible(source: str, target: str) -> bool:
    return source == target or _alike(source, target) is not None


def same(first: str, second: str) -> bool:
    """Whether two spellings mean one unit."""
    probe = np.arange(2.0)
    return convertible(first, second) and np.allclose(convert(probe, first, second, ""), probe)


def is_unit(text: str) -> bool:
    return _parse(text) is not None


def is_amount_of(amount: str, rate: str) -> bool:
    """Whether one is the other summed over time, as mm is to kg m-2 s-1."""
    parsed = _parse(amount)
    return parsed is not None and convertible((parsed.unit / _SECOND).definition, rate)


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


def _alike(source: str, target: str) -> tuple[_Scaled, _Scaled] | None:
    """The two units in one dimension, if they can be."""
    have = _parse(source)
    want = _parse(target)
    if have is None or want is None:
        return None
    # UDUNITS also calls a unit and its reciprocal convertible; the ratio excludes that.
    for unit in (have.unit, have.unit / _WATER, have.unit * _WATER):
        if (unit / want.unit).is_dimensionless() and unit.is_convertible(want.unit):
            return have._replace(unit=unit), want
    return None


@cache
def _parse(units: str) -> _Scaled | None:
    text = units.strip().replace("\u2212", "-")
    factor = 1.0
    for words, number in _FRACTIONS.items():
        text = re.sub(rf"^{words}( of)?( an?)?\b(?!\.)", number, text, flags=re.I)
    text = re.sub(r"/ ?(\d+) ?(hours?|hrs?|h|min|days?|d)$", r"/(\1 \2)", text).replace("hrs", "h")
    if "@" not in text:
        if leading := re.fullmatch(_NUMBER + r"[ *]*((?![eE][+-]?\d)[^\d.^*/ +-].*)", text):
            factor = float(leading[1])
            text = leading[2]
        elif trailing := re.fullmatch(r"(.*[^ *]) ?([/*]) ?" + _NUMBER, text):
            size = float(trailing[3]) or np.inf
            factor = 1 / size if trailing[2] == "/" else size
            text = trailing[1]
    known = (name for pattern, name in _SPELLINGS.items() if re.fullmatch(pattern, text, re.I))
    try:
        with suppress_errors():
            unit = Unit(next(known, text))
    except ValueError:
        return None
    usable = 0 < factor < np.inf and unit.is_udunits() and not unit.is_time_reference()
    return _Scaled(factor, unit) if usable else None
