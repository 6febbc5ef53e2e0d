"""Refuse a plot that a result cannot give, before anything is drawn."""

from collections.abc import Collection

from bayes_reperr.errors import InputError, listing


def require(condition: object, need: str) -> None:
    if not condition:
        raise InputError(f"This plot needs {need}.")


def chosen(name: str | None, names: Collection[str], need: str) -> str:
    """One of the names, which may be left out if it is the only one."""
    require(names, need)
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is None or name not in names:
        raise InputError(f"Give a name for this plot, one of: {listing(map(repr, names), 20)}.")
    return name
