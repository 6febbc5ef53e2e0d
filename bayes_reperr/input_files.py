"""The files that a command reads. No output may replace one, or tell where it is kept."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeVar

import xarray as xr

Record = TypeVar("Record")


@dataclass(frozen=True)
class InputFiles:
    names: tuple[str, ...] = ()
    """Each path as it was given, and each match of a pattern."""

    @classmethod
    def of(cls, *sources: object) -> Self:
        """From paths, patterns, xarray objects and lists of those. Anything else has no file."""
        return cls(tuple(dict.fromkeys(_names_in(sources))))

    @property
    def paths(self) -> tuple[Path, ...]:
        """The inputs that exist, as absolute paths."""
        return tuple(path.absolute() for path in map(Path, self.names) if path.exists())

    def without_folders(self, record: Record) -> Record:
        """A copy of a record, in whose text each absolute path is cut to its file's name."""
        absolute = [name for name in self.names if Path(name).is_absolute()]
        if not absolute:
            return record
        longest_first = sorted(absolute, key=len, reverse=True)
        pattern = re.compile("|".join(map(re.escape, longest_first)))

        def shorten(text: str) -> str:
            if not pattern.search(text):
                return text  # With whatever else a subclass of str carries.
            return pattern.sub(lambda match: Path(match[0]).name, text)

        shortened: Record = _map_text(shorten, record)
        return shortened


def _names_in(source: object) -> Iterator[str]:
    if isinstance(source, list | tuple):
        for part in source:
            yield from _names_in(part)
    elif isinstance(source, xr.Dataset | xr.DataArray):
        yield from _names_in(source.encoding.get("source"))
    elif isinstance(source, str | os.PathLike) and os.fspath(source):
        path = Path(source).expanduser()
        yield os.fspath(source)
        yield str(path)
        if not path.exists():
            yield from glob.glob(str(path))  # noqa: PTH207


def _map_text(function: Callable[[str], str], record: Any) -> Any:
    """Apply a function to each string in nested lists, dictionaries and dataclasses."""
    if isinstance(record, str):
        return function(record)
    if isinstance(record, list):
        return [_map_text(function, item) for item in record]
    if isinstance(record, dict):
        return {key: _map_text(function, value) for key, value in record.items()}
    if is_dataclass(record) and not isinstance(record, type):
        values = {field.name: getattr(record, field.name) for field in fields(record)}
        return replace(record, **_map_text(function, values))
    return record
