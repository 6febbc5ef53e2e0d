"""Export observations that have been corrected at a background."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import xarray as xr

from bayes_reperr.api import corrections
from bayes_reperr.api.folders import opened
from bayes_reperr.api.options import (
    CommandInput,
    ExportOptions,
)
from bayes_reperr.archive.by_variable import as_text, assignments, for_variable
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.errors import InputError, listing
from bayes_reperr.exports import Writer, dart, matrices
from bayes_reperr.exports.corrected import Corrected, ObservationType, values
from bayes_reperr.exports.dart_rewriting import UsersSequence
from bayes_reperr.output import Location, OutputFile, OutputFolder
from bayes_reperr.report.spreadsheets import write_table
from bayes_reperr.results.fit import Fit

WITH_OBSERVATIONS = ("csv", "dart", "jedi")
"""The formats that `export_observations` has a branch for."""
_STATEMENTS = "export.txt"
_OPENING = "The files are"
_IODA_ENDINGS = (".nc", ".nc4", ".h5", ".ioda")


def export_observations(
    source: Fit | Location,
    inputs: CommandInput,
    options: ExportOptions,
    protected: Sequence[Path],
) -> list[str]:
    """Write the corrected observations, and replace no file among the `protected`."""
    to = options.to
    out = options.out
    overwrite = options.overwrite
    destination: OutputFile | OutputFolder
    if to == "jedi" and Path(out).suffix.lower() not in _IODA_ENDINGS:
        destination = OutputFolder(out, _files_for_jedi, overwrite=overwrite, inputs=protected)
    else:
        destination = OutputFile(out, overwrite=overwrite, inputs=protected)
    sequence = UsersSequence.of(inputs.obs)
    if sequence and to != "dart":
        raise InputError(f"{sequence.name} is a DART sequence, which only --to dart rewrites.")

    fit = opened(source)
    notes = Notes()
    layers = fit._model.layout.variables
    variables = [layer.variable for layer in layers]
    named = _variable_of_each_type(options.obs_type, variables)
    system_units = as_text(options.system_units or "")
    if unknown := assignments(system_units).keys() - set(variables):
        raise InputError(
            f"--system-units names {listing(unknown)}, but the fit is of {listing(variables)}."
        )
    if sequence:
        types = sequence.types(named, system_units or as_text(inputs.obs_units or ""))
        _check_units(types, layers)
        rows = sequence.rows(types, notes)
        corrected = corrections.of_sequence(fit, rows, types, inputs, options, notes)
        write = sequence.write
    elif to == "csv":
        corrected = corrections.of_table(fit, inputs, options, notes).corrected
        write = _write_table
    else:
        types = _types_of_table(to, variables, named, system_units)
        _check_units(types, layers)
        table = corrections.of_table(fit, inputs, options, notes)
        corrected = table.corrected.for_system({kind.variable: kind for kind in types}, table.axes)
        write = dart.write
    notes.warn()
    if to == "jedi":
        R, lost = matrices.of_fit(table.fit, table.network) if len(variables) > 1 else (None, [])
        return _write_for_jedi(corrected, R, lost, destination, options.between_places)
    with destination.writing() as path:
        return write(corrected, path)


def _variable_of_each_type(
    option: str | Mapping[str, str] | None, variables: list[str]
) -> dict[str, str]:
    """`--obs-type` is written as A,B for one variable, or as u=A,v=B."""
    named = {}
    for item in filter(None, map(str.strip, as_text(option or "").split(","))):
        variable, _, name = map(str.strip, item.rpartition("="))
        if len(variables) > 1 and variable not in variables:
            raise InputError(
                f"Give --obs-type as VARIABLE=TYPE for each of the fit's: {listing(variables)}."
            )
        if name in named:
            raise InputError(f"--obs-type gives {name} twice. Each variable needs its own.")
        named[name] = variable if len(variables) > 1 else variables[0]
    return named


def _types_of_table(
    to: str, variables: Sequence[str], named: Mapping[str, str], system_units: str
) -> list[ObservationType]:
    """An observation type for each variable. JEDI's may follow from the variable's own name."""
    from bayes_reperr.exports import jedi  # Slow to load.

    names = {variable: name for name, variable in named.items()}
    if len(names) < len(named):
        raise InputError("A table's variable takes one --obs-type. Export each kind by itself.")
    types: list[ObservationType] = []
    for variable in variables:
        units = for_variable(system_units, variable)
        if to == "jedi":
            name, quantity = jedi.name_and_quantity(names.get(variable, variable), units)
        else:
            name = names.get(variable, "")
            quantity = dart.quantity_of(name, units)
        if name in (earlier.name for earlier in types):
            raise InputError(f"Two variables would both be {name}. Give each its own --obs-type.")
        types.append(ObservationType(name, variable, quantity))
    return types


def _check_units(types: Sequence[ObservationType], layers: Sequence[Layer]) -> None:
    units = {layer.variable: layer.units for layer in layers}
    for name, variable, quantity in types:
        quantity.check_units(units[variable], name)


def _write_table(corrected: Corrected, path: Path) -> list[str]:
    rows = corrected.rows.drop(columns="window").assign(value=values(corrected.rows))
    rows = rows.loc[:, (rows.notna() & (rows != "")).any()]
    first = [name for name in ("time", "site", "lat", "lon", "variable", "value") if name in rows]
    write_table(rows[[*first, *rows.columns.drop(first)]], path)
    return corrected.statements


def _files_for_jedi(folder: Path) -> list[str]:
    """The files of an earlier export, whose statements open with their names."""
    from bayes_reperr.exports import jedi

    statements = folder / _STATEMENTS
    text = statements.read_text(encoding="utf-8", errors="replace") if statements.is_file() else ""
    opening = text.partition("\n")[0]
    if not opening.startswith(f"{_OPENING} {jedi.OBSERVATIONS}"):
        return []
    return [_STATEMENTS, jedi.OBSERVATIONS, *(name for name in jedi.EXTRAS if name in opening)]


def _write_for_jedi(
    corrected: Corrected,
    R: xr.DataArray | None,
    lost: list[str],
    destination: OutputFile | OutputFolder,
    between_places: bool,
) -> list[str]:
    """Write JEDI's files in a folder; or beside the IODA file, if the destination is that."""
    from bayes_reperr.exports import jedi

    if isinstance(destination, OutputFolder):
        writers = jedi.files(corrected, R, jedi.OBSERVATIONS, "", between_places=between_places)
        with destination.writing() as folder:
            statements = _write_all(writers, [folder / name for name in writers], lost)
            (folder / _STATEMENTS).write_text("\n\n".join(statements) + "\n", encoding="utf-8")
        return statements

    main = Path(destination.location).expanduser()
    writers = jedi.files(corrected, R, main.name, f"{main.stem}.", between_places=between_places)
    files = [
        replace(destination, location=main.with_name(name), companion=main) for name in writers
    ]
    with ExitStack() as stack:
        paths = [stack.enter_context(file.writing()) for file in files]
        return _write_all(writers, paths, lost)


def _write_all(writers: Mapping[str, Writer], paths: Sequence[Path], lost: list[str]) -> list[str]:
    from bayes_reperr.exports import ioda

    statements = [f"{_OPENING} {listing(writers)}."]
    for write, path in zip(writers.values(), paths, strict=True):
        statements += write(path) or []
    return [*statements, *lost, ioda.TESTED]
