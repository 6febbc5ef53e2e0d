"""What the package raises and warns of."""

import math
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class TooLarge(InputError):
    """The input is past a stated limit."""


class NoUsableRows(InputError):
    """Nothing is left of a table."""


class TooFewDates(InputError):
    """The sources share too few dates for a fit."""


class AssimilationError(RuntimeError):
    """A filter or a minimiser failed. The message gives the cycle, from zero, and the cause."""

    def __init__(self, message: str, cycle: int | None = None) -> None:
        super().__init__(message)
        self.cycle = cycle


class ConvergenceWarning(UserWarning):
    """A result comes from a fit that failed its checks, so its numbers may be wrong."""


class DataWarning(UserWarning):
    """Part of the input was left out or reinterpreted."""


def missing_extra(extra: str, purpose: str) -> InputError:
    """The error for an optional dependency that is not installed."""
    return InputError(
        f"{purpose} needs the '{extra}' extra. Run pip install \".[{extra}]\" in a clone of "
        "bayes-reperr."
    )


def require_non_negative(**options: float | None) -> None:
    """Refuse a negative, infinite or NaN value of any option that was given."""
    for name, value in options.items():
        if value is not None and not 0 <= value < math.inf:
            raise InputError(f"--{name.replace('_', '-')} must be zero or more, not {value}.")


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, for a message."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest or "none"


def so_many(count: float, noun: str) -> str:
    """A number and a noun that agrees with it, for a message."""
    return f"1 {noun}" if count == 1 else f"{count:.15g} {noun}s"


def source_of(function: Callable) -> str:
    return getattr(getattr(function, "__code__", None), "co_filename", "your function")


@contextmanager
def blaming(source: str) -> Iterator[None]:
    """Turn any exception into one message, with the last line of `source` that it came through."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == source]
        cause = str(error).strip().partition("\n")[0]
        if isinstance(error, SyntaxError) and error.filename == source:
            lines = [error.lineno]
            cause = error.msg
        where = f"{source}, line {lines[-1]}" if lines else source
        raise InputError(f"{where}: {type(error).__name__}: {cause}") from error
