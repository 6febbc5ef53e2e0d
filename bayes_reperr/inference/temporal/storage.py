"""Records of arrays, nested to any depth, as the variables of one dataset."""

from collections.abc import Iterator, Sequence
from dataclasses import is_dataclass
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import xarray as xr

from bayes_reperr.stored_names import stored_names

Record = TypeVar("Record")


def to_dataset(record: object) -> xr.Dataset:
    """Each variable is named for its path, such as `tiles.0.modes.root`."""
    return xr.Dataset(
        {
            path: ([f"axis{axis}_of_{size}" for axis, size in enumerate(array.shape)], array)
            for path, array in _leaves(record, type(record), ())
        }
    )


def from_dataset(kind: type[Record], stored: xr.Dataset) -> Record:
    return _built(kind, (), stored)  # type: ignore[no-any-return]


def _leaves(value: Any, kind: Any, path: tuple[str, ...]) -> Iterator[tuple[str, np.ndarray]]:
    if get_origin(kind) is UnionType:  # A record or None.
        yield from () if value is None else _leaves(value, get_args(kind)[0], path)
    elif get_origin(kind) is Sequence:
        yield ".".join(path), np.array(len(value))
        for index, item in enumerate(value):
            yield from _leaves(item, get_args(kind)[0], (*path, str(index)))
    elif _is_record(kind):
        kinds = get_type_hints(kind)
        for name, stored_name in stored_names(kind).items():
            yield from _leaves(getattr(value, name), kinds[name], (*path, stored_name))
    else:
        yield ".".join(path), np.asarray(value)


def _built(kind: Any, path: tuple[str, ...], stored: xr.Dataset) -> Any:
    if get_origin(kind) is UnionType:
        is_stored = any(str(name).startswith(".".join(path)) for name in stored.variables)
        return _built(get_args(kind)[0], path, stored) if is_stored else None
    if _is_record(kind):
        kinds = get_type_hints(kind)
        names = stored_names(kind).items()
        return kind(**{name: _built(kinds[name], (*path, key), stored) for name, key in names})
    values = stored.variables[".".join(path)].values
    if get_origin(kind) is Sequence:
        return [_built(get_args(kind)[0], (*path, str(i)), stored) for i in range(values)]
    return values if values.ndim else values.item()


def _is_record(kind: Any) -> bool:
    return is_dataclass(kind) or hasattr(kind, "_fields")
