"""Export reports that have been corrected at a background."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from bayes_reperr.api.folders import is_anywhere, opened
from bayes_reperr.archive.by_variable import as_text
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing
from bayes_reperr.exports import dart, matrices
from bayes_reperr.exports.corrected import Corrected, values
from bayes_reperr.exports.dart_rewriting import UsersSequence
from bayes_reperr.output import Location, check_file, check_folder, new_file, new_folder
from bayes_reperr.report.spreadsheets import write_table

if TYPE_CHECKING:
    from bayes_reperr.inference.results.fit import Fit

_MARKER = "export.txt"
_IODA_ENDINGS = (".nc", ".nc4", ".h5", ".ioda")


def export_reports(source: "Fit | Location", arguments: Mapping[str, Any]) -> list[str]:
    """From the arguments of `export`."""
    to, out, overwrite = (arguments[name] for name in ("to", "out", "overwrite"))
    if to == "jedi" and Path(out).suffix.lower() not in _IODA_ENDINGS:
        check_folder(out, _MARKER, overwrite=overwrite)
    else:
        check_file(out, overwrite=overwrite)
    _refuse_to_replace(arguments["obs"], out)
    if (sequence := UsersSequence.of(arguments["obs"])) and to != "dart":
        raise InputError(f"{sequence.name} is a DART sequence, which only --to dart rewrites.")

    from bayes_reperr.api import corrections  # These load JAX.
    from bayes_reperr.exports import jedi

    fit, notes = opened(source), Notes()
    variables = [one.variable for one in corrections.variables_of(fit)]
    types = _types(arguments["obs_type"], variables)
    if sequence:
        rows = sequence.rows(types, arguments["obs_units"], notes)
        found, write = corrections.of_rows(fit, rows, arguments, notes), sequence.write
    elif to == "csv":
        found, write = corrections.of_table(fit, arguments, notes), _write_table
    else:
        names = {variable: name for name, variable in types.items()}
        if len(names) < len(types):
            raise InputError("A table's variable takes one --obs-type. Export each kind by itself.")
        for variable in variables:
            if to == "jedi":
                names[variable] = jedi.name_of(variable, names.get(variable))
            else:
                dart.check_type(names.get(variable, ""))
        found, write = corrections.of_table(fit, arguments, notes).named(names), dart.write
    notes.warn()
    if to == "jedi":
        return _write_for_jedi(found, *_between_variables(fit, found, variables), out, overwrite)
    with new_file(out, overwrite=overwrite) as path:
        return write(found, path)


def _refuse_to_replace(obs: object, out: Location) -> None:
    for one in obs if isinstance(obs, list | tuple) else [obs]:
        if (
            isinstance(one, str | Path)
            and Path(one).expanduser().resolve() == Path(out).expanduser().resolve()
        ):
            raise InputError(
                f"{out} holds the original reports, which you will need again. Name another file."
            )


def _types(given: str | Mapping[str, str] | None, variables: list[str]) -> dict[str, str]:
    """The variable of each type. It is written as A,B for one variable, or as u=A,v=B."""
    found = {}
    for item in filter(None, map(str.strip, as_text(given or "").split(","))):
        variable, _, name = map(str.strip, item.rpartition("="))
        if len(variables) > 1 and variable not in variables:
            raise InputError(
                f"Give --obs-type as VARIABLE=TYPE for each of the fit's: {listing(variables)}."
            )
        if name in found:
            raise InputError(f"--obs-type gives {name} twice. Each variable needs its own.")
        found[name] = variable if len(variables) > 1 else variables[0]
    return found


def _between_variables(
    fit: "Fit", found: Corrected, variables: list[str]
) -> tuple[xr.DataArray | None, list[str]]:
    """And what that matrix has lost."""
    if len(variables) < 2:
        return None, []
    if is_anywhere(fit):
        return matrices.of_system(found.advice._system, variables)
    return matrices.of_operators(fit.operators)


def _write_table(found: Corrected, path: Path) -> list[str]:
    rows = found.rows.drop(columns="window").assign(value=values(found.rows))
    rows = rows.loc[:, (rows.notna() & (rows != "")).any()]
    first = [name for name in ("time", "site", "lat", "lon", "variable", "value") if name in rows]
    write_table(rows[[*first, *rows.columns.drop(first)]], path)
    return found.statements


def _write_for_jedi(
    found: Corrected, R: xr.DataArray | None, lost: list[str], out: Location, overwrite: bool
) -> list[str]:
    """In a folder; or beside the IODA file, if `out` names that."""
    from bayes_reperr.exports import ioda, jedi

    with ExitStack() as stack:
        if (target := Path(out)).suffix.lower() in _IODA_ENDINGS:
            writers = jedi.files(found, R, target.name, f"{target.stem}.")
            each = (new_file(target.with_name(name), overwrite=overwrite) for name in writers)
            paths, folder = list(map(stack.enter_context, each)), None
        else:
            writers = jedi.files(found, R, jedi.REPORTS, "")
            made = new_folder(out, _MARKER, overwrite=overwrite, outdated=jedi.EXTRAS)
            folder = stack.enter_context(made)
            paths = [folder / name for name in writers]
        said = (write(path) or [] for write, path in zip(writers.values(), paths, strict=True))
        statements = [f"The files are {listing(writers)}."]
        statements += [one for own in said for one in own]
        statements += [*lost, ioda.TESTED]
        if folder:
            (folder / _MARKER).write_text("\n\n".join(statements) + "\n", encoding="utf-8")
    return statements
