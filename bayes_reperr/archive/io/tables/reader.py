"""The one table reader: tell the kind of source by its content, and find the header."""

import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from importlib.util import find_spec
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

import pandas as pd
import xarray as xr

from bayes_reperr.archive.io.files import expand, is_netcdf, readable
from bayes_reperr.archive.io.names import key_of
from bayes_reperr.archive.io.tables import station_files, text
from bayes_reperr.archive.io.tables.body import read_body, text_cells
from bayes_reperr.archive.io.tables.columns import USUAL_NAMES, locate, no_column, offers
from bayes_reperr.archive.io.tables.frames import (
    has_types,
    rows_as_text,
    typed_cells,
    with_index_as_columns,
)
from bayes_reperr.archive.io.tables.joining import joined
from bayes_reperr.archive.io.tables.table import OneTable, Table, TableOptions, TableSource
from bayes_reperr.archive.io.tables.text import Rows
from bayes_reperr.archive.io.tables.times import by_its_date
from bayes_reperr.archive.limits import check_site_count
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing, missing_extra

Readings: TypeAlias = Callable[[], Iterable[Rows]]
"""Gives the rows of some text, under each way in which that might be split."""
_HEADER_WITHIN = 100
_BATCH = 100_000
_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".pq"}
_READ = ContextVar[dict[tuple, tuple[Table, Notes]] | None]("tables", default=None)


@contextmanager
def each_read_once() -> Iterator[None]:
    """Within this, a table that is asked for again comes from memory, with the same notes."""
    token = _READ.set({})
    try:
        yield
    finally:
        _READ.reset(token)


def source_name(source: OneTable) -> str:
    if isinstance(source, pd.DataFrame | xr.Dataset):
        return "the data frame" if isinstance(source, pd.DataFrame) else "the station dataset"
    return str(source)


def is_table(source: object) -> bool:
    """Whether a source that could also be a gridded field is a table. Here its suffix decides."""
    if isinstance(source, str | PathLike):
        return bool(_SUFFIXES & {suffix.lower() for suffix in Path(source).suffixes})
    return isinstance(source, pd.DataFrame)


def parts_of(source: Any) -> list[Any]:
    """Each of a source's files or objects, with patterns expanded."""
    parts: list[Any] = []
    for item in source if isinstance(source, list | tuple) else [source]:
        parts += expand(Path(item).expanduser()) if isinstance(item, str | PathLike) else [item]
    return parts


def station_variables(source: OneTable) -> list[str]:
    """The variables that a station file measures. Any other table gives none."""
    name = source_name(source)
    if isinstance(source, xr.Dataset):
        return station_files.measured_variables(source, name)
    if is_table(source) or not isinstance(source, Path) or source.is_dir():
        return []
    content = text.read_bytes(source)
    if not is_netcdf(content):
        return []
    return station_files.measured_variables(station_files.opened(content, name), name)


def read_table(
    source: TableSource,
    required: Sequence[str],
    options: TableOptions,
    notes: Notes,
    otherwise: Sequence[Sequence[str]] = (),
    variables: Sequence[str] = (),
) -> Table:
    """Read a source with the `required` standard columns, or `otherwise` one of those sets.

    A station file gives the first of the `variables` that it has, or else its only one.
    """
    parts = parts_of(source)
    if not parts:
        raise InputError("No table was given.")
    kept = _READ.get()
    known = {} if kept is None else kept
    tables = []
    for part in parts:
        asked = required, options, otherwise, () if is_table(part) else variables
        key = (part if isinstance(part, Path) else id(part), repr(asked))
        if key not in known:
            part_notes = Notes()
            known[key] = _one(part, required, options, part_notes, otherwise, variables), part_notes
        tables.append(known[key][0])
        notes.absorb(known[key][1])
    return joined(tables, notes)


def _one(
    source: OneTable,
    required: Sequence[str],
    options: TableOptions,
    notes: Notes,
    otherwise: Sequence[Sequence[str]],
    variables: Sequence[str],
) -> Table:
    name = source_name(source)
    content = _content(source, options, variables, notes)
    units = _stated_units(content) if isinstance(content, pd.DataFrame) else {}
    cells, wanted = _cells(content, [required, *otherwise], options, name, notes)
    cells, stated = read_body(cells, name, notes)
    table = by_its_date(Table(cells, name, options, {**units, **stated}), notes)
    _note_choices(table, wanted, notes)
    return table


def _cells(
    content: pd.DataFrame | Readings,
    choices: Sequence[Sequence[str]],
    options: TableOptions,
    name: str,
    notes: Notes,
) -> tuple[pd.DataFrame, Sequence[str]]:
    """The cells under the first header that has one of these sets of columns; and that set."""
    if not isinstance(content, pd.DataFrame):
        return _under_a_header(content, choices, options, name, notes)
    frame = with_index_as_columns(content)
    header = list(map(str, frame))
    for wanted in choices:
        if has_types(frame) and all(offers(column, header, options.columns) for column in wanted):
            return typed_cells(frame), wanted
    return _under_a_header(lambda: [rows_as_text(frame)], choices, options, name, notes)


def _under_a_header(
    readings: Readings,
    choices: Sequence[Sequence[str]],
    options: TableOptions,
    name: str,
    notes: Notes,
) -> tuple[pd.DataFrame, Sequence[str]]:
    closest: tuple[list[str], list[str]] = (list(choices[0]), [])
    for wanted in choices:
        for rows in map(iter, readings()):
            above = 0
            for _, header in islice(rows, _HEADER_WITHIN):
                absent = [c for c in wanted if not offers(c, header, options.columns)]
                if not absent:
                    notes.add(above, f"lines of {name}", "above the header")
                    body = _within_limit(rows, header, options) if options.limits_sites else rows
                    return text_cells(header, body, name, notes), wanted
                above += any(header)
                if wanted is choices[0] and (len(absent) < len(closest[0]) or not any(closest[1])):
                    closest = (absent, header)
    raise no_column(name, *closest)


def _within_limit(rows: Rows, header: list[str], options: TableOptions) -> Rows:
    """The same rows, whose sites are counted as they pass."""
    column = locate("site", header, options.columns)
    if column is None or offers("variable", header, options.columns):
        yield from rows
        return
    sites = set[str]()
    for line, cells in rows:
        sites.update(cells[column : column + 1])
        if line % _BATCH == 0:
            check_site_count(len(sites))
        yield line, cells


def _content(
    source: OneTable, options: TableOptions, variables: Sequence[str], notes: Notes
) -> pd.DataFrame | Readings:
    name = source_name(source)
    variables = [options.columns.get("value", ""), *variables]
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, xr.Dataset):
        return station_files.flattened(source, variables, name, notes)
    if not isinstance(source, str | PathLike):
        raise InputError(f"A table must be a path, a data frame or a Dataset, not {type(source)}.")
    if Path(source).is_dir():
        return _partitioned(Path(source))
    content = text.read_bytes(Path(source))
    if is_netcdf(content):
        return station_files.flattened(station_files.opened(content, name), variables, name, notes)
    if content.startswith(b"PAR1"):
        return _parquet(content, name)
    if text.is_workbook(content, name):
        return partial(text.sheets, content, name)
    decoded = text.decode(content, options.encoding, name)
    if not decoded.strip("\ufeff \t\r\n"):
        raise InputError(f"{name} is empty. Copy or export it again.")
    return partial(text.splittings, decoded, name)


def _stated_units(frame: pd.DataFrame) -> dict[str, str]:
    """The units that a frame's attributes state, by header."""
    units = frame.attrs.get("units", {})
    by_header = units if isinstance(units, Mapping) else {"value": units}
    return {str(header): str(stated) for header, stated in by_header.items()}


def _parquet(content: bytes, name: str) -> pd.DataFrame:
    if not find_spec("pyarrow"):
        raise missing_extra("parquet", f"Reading {name}")
    from pyarrow import parquet

    with readable(name):
        stored = parquet.ParquetFile(io.BytesIO(content)).read()
        frame: pd.DataFrame = stored.to_pandas()
    described = ((field.name, field.metadata or {}) for field in stored.schema)
    if units := {k: v[b"units"].decode() for k, v in described if b"units" in v}:
        frame.attrs["units"] = units
    return frame


def _partitioned(folder: Path) -> pd.DataFrame:
    """Parquet files in folders such as site=03772, whose names hold a column as text."""
    frames = []
    for path in sorted(filter(Path.is_file, folder.rglob("[!._]*.parquet"))):
        keys = (unquote(part).partition("=") for part in path.relative_to(folder).parent.parts)
        frame = _parquet(text.read_bytes(path), str(path))
        frames.append(frame.assign(**{key: value for key, _, value in keys if value}))
    if not frames:
        raise InputError(f"{folder} is a folder with no Parquet files. Name the files in it.")
    return pd.concat(frames)


def _note_choices(table: Table, columns: Sequence[str], notes: Notes) -> None:
    """Say which column was taken where several have one of the usual names."""
    for column in (c for c in columns if c not in table.options.columns and table.has(c)):
        usual = set(USUAL_NAMES[column].split()) - set(USUAL_NAMES["hour"].split())
        taken = table.header(column)
        others = [header for header in table.cells if key_of(header) in usual and header != taken]
        why = f"'{taken}' is taken for {column}, and not {listing(others)}; see --column"
        notes.add(len(others), f"columns of {table.name}", why)
