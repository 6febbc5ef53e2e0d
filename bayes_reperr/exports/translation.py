"""Tell a variable of any system by its name."""

from collections.abc import Iterable
from difflib import get_close_matches

from bayes_reperr.exports.dart_types import TYPES
from bayes_reperr.exports.jedi_variables import (
    FORMER_NAMES,
    ODB_VARIABLES,
    SHORT_NAMES,
    VARIABLES,
)
from bayes_reperr.exports.quantities import SystemQuantity

_OF_SYSTEMS: dict[str, SystemQuantity] = {
    **VARIABLES,
    **TYPES,
    **{former: VARIABLES[name] for former, name in FORMER_NAMES.items()},
    **{f"varno {number}": VARIABLES[name] for number, name in ODB_VARIABLES.items()},
}


def jedi_name(variable: str) -> str | None:
    if variable in _OF_SYSTEMS:
        return _OF_SYSTEMS[variable].jedi_name
    return SHORT_NAMES.get(variable)


def implied_units(variable: str) -> str:
    """The units in which DART, JEDI or ODB holds a variable of this name. Others imply none."""
    return _OF_SYSTEMS[variable].units if variable in _OF_SYSTEMS else ""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence on the nearest known name, if one is near."""
    nearest = get_close_matches(name, list(known), n=1, cutoff=0.8)
    return f" Did you mean {nearest[0]}?" if nearest else ""
