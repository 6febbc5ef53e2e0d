"""Options that may differ between variables, as in `tas=degC,pr=mm/day`."""

from collections.abc import Mapping
from typing import TypeVar

from bayes_reperr.errors import InputError

Value = TypeVar("Value")


def names_in(text: str | None) -> list[str]:
    """The distinct names in a list such as "u,v"."""
    return list(dict.fromkeys(filter(None, map(str.strip, (text or "").split(",")))))


def assignments(text: str) -> dict[str, str]:
    """The value for each variable, or nothing if one value serves them all."""
    if "=" not in text:
        return {}
    pairs = [entry.partition("=") for entry in names_in(text)]
    for name, _, value in pairs:
        if not (name.strip() and value.strip()):
            raise InputError(f"Write '{name}' in '{text}' as VARIABLE=VALUE, like the others.")
    return {name.strip(): value.strip() for name, _, value in pairs}


def as_text(option: str | Mapping[str, str]) -> str:
    return option if isinstance(option, str) else ",".join(f"{k}={v}" for k, v in option.items())


def for_variable(option: Value | Mapping[str, Value] | None, variable: str) -> Value | None:
    """The option's value for a variable, or None if it names only other variables."""
    if isinstance(option, str) and (named := assignments(option)):
        return named.get(variable)  # type: ignore[return-value]
    return option.get(variable) if isinstance(option, Mapping) else option
