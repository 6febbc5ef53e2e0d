"""Split the user's tables of observations by variable."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bayes_reperr.archive.io.tables.columns import locate
from bayes_reperr.archive.io.tables.reader import parts_of, station_variables
from bayes_reperr.archive.io.tables.selection import files_named, selected_rows, with_values
from bayes_reperr.archive.io.tables.table import Table, TableSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.errors import InputError, listing


def tables_by_variable(
    obs: TableSource,
    variables: Sequence[str],
    sites: Sequence[str],
    options: ReadOptions,
    notes: Notes,
    hints: Sequence[str] = (),
) -> dict[str, Table]:
    """The rows of each of these variables that the source has; or of all, if none is named.

    A variable is told by the column `variable`, by a column of its own, or by its file's name. The
    one variable of a table that names none has an empty name. `sites` may head its columns, and
    `hints` are names under which its values may stand.
    """
    if len(variables) > 1:
        return _of_several(obs, variables, sites, options, notes)
    names = [*variables, *hints]
    table = selected_rows(options.whole_table(obs, names, sites, notes), options.select, notes)
    tables = split_by_variable(with_values(table, names, sites, notes))
    return (
        dict(zip(variables, tables.values(), strict=True))
        if len(tables) == len(variables)
        else tables
    )


def split_by_variable(table: Table) -> dict[str, Table]:
    if not table.has("variable"):
        return {"": table}
    names = table.text("variable")
    if names.nunique() == 1:
        return {names.iloc[0]: table}
    groups = table.cells.groupby(names, sort=False)
    return {str(name): replace(table, cells=cells) for name, cells in groups}


def lacking(names: Sequence[str], held: Sequence[str]) -> InputError:
    return InputError(
        f"The observations have no variable {listing(map(repr, names))}; only: "
        f"{listing(held, 20)}. Tell each variable by a column 'variable', by a column of its own, "
        "or by its file's name, and choose among them with --var."
    )


def _of_several(
    obs: TableSource,
    variables: Sequence[str],
    sites: Sequence[str],
    options: ReadOptions,
    notes: Notes,
) -> dict[str, Table]:
    parts = parts_of(obs)
    files = _files_by_variable(parts, variables)
    station_files = [names for names in map(station_variables, parts) if len(names) > 1]
    tables: dict[str, Table] = {}
    for name in variables:
        if name in tables:
            continue
        if files.get(name):
            with notes.about(name) as variable_notes:
                tables |= tables_by_variable(files[name], [name], sites, options, variable_notes)
            continue
        is_absent = (files and len(parts) > 1) or any(name not in held for held in station_files)
        if is_absent:
            continue
        with notes.about(name) as variable_notes:
            table = options.whole_table(obs, [name], sites, variable_notes)
            table = selected_rows(table, options.select, variable_notes)
            if table.has("variable"):
                held = split_by_variable(with_values(table, [name], sites, variable_notes))
                tables |= held
                if len(held) > 1:
                    break
            elif (column := locate("value", list(table.cells), {"value": name})) is not None:
                tables[name] = table.taking("value", table.cells.columns[column])
    return tables


def _files_by_variable(parts: Sequence[object], variables: Sequence[str]) -> dict[str, list[Path]]:
    """The files of each variable, if every file's name holds just one variable's; else nothing."""
    paths = [part for part in parts if isinstance(part, Path)]
    files = {name: files_named(paths, name) for name in variables}
    claimed = [path for named in files.values() for path in named]
    return files if paths and sorted(claimed) == sorted(paths) else {}
