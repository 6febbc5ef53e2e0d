"""All the files that give JEDI a fit: the reports, and each of the three models of their errors."""

import re
from functools import partial
from pathlib import Path

import xarray as xr

from bayes_reperr.errors import InputError
from bayes_reperr.exports import Writer, ioda, jedi_matrix
from bayes_reperr.exports.corrected import Corrected
from bayes_reperr.innovations.jedi_names import jedi_name

REPORTS = "obs.nc"
EXTRAS = ("diagonal.yaml", "between_places.yaml", "between_variables.yaml", "between_variables.nc")


def name_of(variable: str, given: str | None) -> str:
    """A name that is given may be DART's, or one of JEDI's that is unknown here."""
    name = jedi_name(given or variable) or given or ""
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise InputError(
            f"No name of JEDI's is known for '{given or variable}'. Give one with --obs-type, such "
            "as airTemperatureAt2M, or one for each variable, as in u=windEastward,v=windNorthward."
        )
    return name


def files(found: Corrected, R: xr.DataArray | None, main: str, prefix: str) -> dict[str, Writer]:
    """By their names. `R` is between the variables, and the `prefix` goes before the `EXTRAS`."""
    diagonal, places, between, matrix = (prefix + name for name in EXTRAS)
    types = found.rows.groupby("variable", sort=False)["type"].first()
    variables = main, types.tolist()
    each: dict[str, Writer] = {
        main: partial(ioda.write, found),
        diagonal: partial(_text, ioda.diagonal_yaml(*variables), []),
    }
    if found.advice.function:
        said = [ioda.about_the_function(found.advice)]
        each[places] = partial(_text, ioda.between_places_yaml(*variables, found.advice), said)
    if R is not None and len(types) > 1:
        own = R.sel(variable=types.index.tolist(), variable_=types.index.tolist())
        named = own.assign_coords(variable=types.tolist())
        each[matrix] = partial(jedi_matrix.write, named)
        said = [
            "JEDI takes the correlations between places or those between variables, but not both. "
            "The second go with the advised variances, and `experiment` does not measure that form."
        ]
        each[between] = partial(_text, ioda.between_variables_yaml(*variables, matrix), said)
    return each


def _text(text: str, statements: list[str], path: Path) -> list[str]:
    path.write_text(text, encoding="utf-8")
    return statements
