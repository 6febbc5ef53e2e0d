"""Recognise each file by its content, and read them all into one innovation table."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import netCDF4
import numpy as np
import pandas as pd

from bayes_reperr.archive.io.files import expand, is_netcdf, readable
from bayes_reperr.archive.io.tables.table import TableOptions
from bayes_reperr.archive.io.tables.text import read_bytes
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing
from bayes_reperr.innovations.cycles import USUAL_WINDOW
from bayes_reperr.innovations.joining import joined
from bayes_reperr.innovations.readers import dart, gsi, ioda, odb, plain
from bayes_reperr.innovations.readers.dart_records import is_sequence
from bayes_reperr.innovations.readers.dart_state import StateVariables, state_ranges
from bayes_reperr.innovations.table import Innovations

_Source: TypeAlias = str | PathLike[str] | pd.DataFrame
Sources: TypeAlias = _Source | Sequence[_Source]
_SHORTEST_CYCLE = pd.Timedelta(hours=1)
_SMALLEST_SCAN = 200


def read(
    files: Sources,
    *,
    forecast_columns: Sequence[str] = (),
    window: float | None = None,
    state_variables: StateVariables | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
) -> Innovations:
    """Read DART, GSI, IODA and ODB-2 files, gzipped or not, and plain tables.

    Args:
        files: Paths, patterns with wildcards or data frames.
        forecast_columns: A table's ensemble members. Their mean is the background.
        window: The length of a cycle, in hours or steps, in place of what the files imply.
        state_variables: Names for DART's identity observations, by their first and last index in
            the state vector: {"T": (1, 40)}, or {"T": "1-40,81-120"} for several ranges.

    The other arguments are those of `fit` for its tables.
    """
    if window is not None and not 0 < window < float("inf"):
        raise InputError(f"--window must be a positive length of time, not {window}.")
    options = TableOptions(columns or {}, encoding, decimal, date_order, timezone)
    ranges = state_ranges(state_variables or {})
    notes = Notes()
    parts = list[Innovations]()
    diags = []
    names = []
    for source, content in _distinct(files, notes):
        name = str(source) if content else "the data frame"
        names.append(name)
        file_parts = list[Innovations]()
        if is_sequence(content):
            file_parts.append(dart.read(content, name, notes, ranges))
        elif odb.is_odb(content):
            file_parts.append(odb.read(content, name, notes))
        elif is_netcdf(content):
            with readable(name), netCDF4.Dataset(name, memory=content) as file:
                if gsi.is_diag(file):
                    diags.append(gsi.read(file, name))
                elif ioda.is_ioda(file):
                    file_parts += ioda.read(file, name, notes)
                else:
                    raise InputError(
                        f"{name} is NetCDF, but neither GSI's nor IODA's. It holds: "
                        f"{listing([*file.groups, *file.variables])}."
                    )
        else:
            file_parts.append(plain.read(source, forecast_columns, options, notes))
        parts += [replace(part, sources=(name,)) for part in file_parts]
    whole = in_windows(joined([*parts, *gsi.paired(diags, notes)], names, notes), window)
    unseen = sorted(
        {state_range.name for state_range in ranges} - set(whole.rows["variable"].unique())
    )
    notes.add(len(unseen), "state variables", f"named, but never observed: {listing(unseen)}")
    return replace(whole, notes=_gathered(notes, names))


def in_windows(innovations: Innovations, window: float | None) -> Innovations:
    """Cycles centred on multiples of `window`. Scattered times have a default one."""
    rows = innovations.rows
    dated = rows["cycle"].dtype.kind == "M"
    cycles = rows["cycle"].nunique()
    if window is None and dated and _scattered(innovations):
        window = USUAL_WINDOW
        why = f"gathered into cycles of {USUAL_WINDOW} hours; see --window"
        innovations.notes.add(cycles, "scattered times", why)
    if window is None:
        return innovations
    time = rows["time"].fillna(rows["cycle"])
    origin, step = (
        (pd.Timestamp(0).as_unit("s"), pd.Timedelta(hours=window).as_unit("s"))
        if dated
        else (0, window)
    )
    cycle = origin + (time - origin + step / 2) // step * step
    return replace(innovations, rows=rows.assign(cycle=cycle))


def _scattered(innovations: Innovations) -> bool:
    """Whether times are close together, and each sees but little of the network."""
    rows = innovations.rows
    geometry = innovations.geometry
    times = rows["cycle"].drop_duplicates().sort_values()
    if not times.diff().median() < _SHORTEST_CYCLE:
        return False
    places = rows[["site", *(geometry.names if geometry else ())]]
    seen = len(places.assign(cycle=rows["cycle"]).drop_duplicates()) / len(times)
    return seen < np.clip(len(places.drop_duplicates()) / 5, 2, _SMALLEST_SCAN)


def _gathered(notes: Notes, names: Sequence[str]) -> Notes:
    """Each note once. Those about a single file go last, where many files cannot bury the rest."""
    counts = Counter[tuple[str, str]]()
    gathered = Notes()
    endings = tuple(names)
    for note in notes:
        counts[note.what, note.why] += note.count
    for what, why in sorted(counts, key=lambda key: key[0].endswith(endings)):
        gathered.add(counts[what, why], what, why)
    return gathered


def _distinct(files: Sources, notes: Notes) -> Iterator[tuple[_Source, bytes]]:
    """Each file with its content, but once only. A data frame has none."""
    seen = set()
    for item in [files] if isinstance(files, str | PathLike | pd.DataFrame) else files:
        if isinstance(item, pd.DataFrame):
            yield item, b""
            continue
        for path in expand(Path(item).expanduser()):
            if path.is_dir():
                raise InputError(f"{path} is a folder. Name the files in it.")
            content = read_bytes(path)
            if not content:
                raise InputError(f"{path} is empty.")
            digest = hashlib.sha256(content).digest()
            notes.add(digest in seen, "files", f"{path} repeats an earlier one, and is left out")
            if digest not in seen:
                seen.add(digest)
                yield path, content
