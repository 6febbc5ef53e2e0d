"""All the files that give JEDI a fit: the observations, and the models of their errors."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
import yaml

from bayes_reperr.errors import InputError
from bayes_reperr.exports import Writer, ioda, jedi_function, jedi_matrix
from bayes_reperr.exports.corrected import Corrected
from bayes_reperr.exports.jedi_variables import VARIABLES
from bayes_reperr.exports.quantities import SystemQuantity, with_stated_units
from bayes_reperr.exports.translation import jedi_name, suggestion

OBSERVATIONS = "obs.nc"
EXTRAS = ("diagonal.yaml", "between_places.yaml", "between_variables.yaml", "between_variables.nc")


def name_and_quantity(label: str, system_units: str | None) -> tuple[str, SystemQuantity]:
    """From JEDI's name for a variable, DART's, or a short one such as tas."""
    name = jedi_name(label) or label
    quantity = with_stated_units(VARIABLES.get(name), system_units)
    if not (quantity and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
        raise InputError(
            f"No name of JEDI's is known for '{label}'.{suggestion(label, VARIABLES)} Give one "
            "with --obs-type, such as airTemperatureAt2M, or one for each variable, as in "
            "u=windEastward,v=windNorthward. For any other variable that your JEDI has, give its "
            "units with --system-units."
        )
    return name, quantity


def files(
    corrected: Corrected, R: xr.DataArray | None, main: str, prefix: str, *, between_places: bool
) -> dict[str, Writer]:
    """A writer for each file name. `R` is between variables, and `prefix` precedes the `EXTRAS`."""
    diagonal, places, between, matrix = (prefix + name for name in EXTRAS)
    by_variable = corrected.rows.groupby("variable", sort=False)[["type", "fit_units"]].first()
    names = by_variable["type"].tolist()
    settings = _settings(main, names, {"covariance model": "diagonal"})
    writers: dict[str, Writer] = {
        main: partial(ioda.write, corrected),
        diagonal: partial(_write_yaml, settings, []),
    }
    if between_places:
        settings = _settings(main, names, jedi_function.error_model(corrected))
        settings["obs space"]["obsdatain"]["obsgrouping"] = {"group variables": ["sequenceNumber"]}
        settings["obs filters"] = [_assigning_true_error(name) for name in names]
        writers[places] = partial(_write_yaml, settings, [jedi_function.caution(corrected.advice)])
    if R is not None and len(names) > 1:
        variables = by_variable.index.tolist()
        named = R.sel(variable=variables, variable_=variables).assign_coords(variable=names)
        units = dict(zip(names, by_variable["fit_units"], strict=True))
        writers[matrix] = partial(jedi_matrix.write, named, units)
        model = {"covariance model": "cross variable covariances", "input file": matrix}
        statement = (
            "JEDI takes the correlations between places or those between variables, but not both. "
            "The second go with the advised variances, and `experiment` does not measure that form."
        )
        writers[between] = partial(_write_yaml, _settings(main, names, model), [statement])
    return writers


def _settings(file: str, variables: Sequence[str], error_model: dict[str, Any]) -> dict[str, Any]:
    """An entry of JEDI's `observers`, less its operator."""
    space = {
        "name": "corrected observations",
        "obsdatain": {"engine": {"type": "H5File", "obsfile": file}},
        "simulated variables": list(variables),
    }
    return {"obs space": space, "obs error": error_model}


def _assigning_true_error(variable: str) -> dict[str, Any]:
    """A filter. With correlations, the errors need no inflation."""
    return {
        "filter": "Perform Action",
        "filter variables": [{"name": variable}],
        "action": {"name": "assign error", "error function": {"name": f"FittedError/{variable}"}},
    }


def _write_yaml(settings: dict[str, Any], statements: list[str], path: Path) -> list[str]:
    path.write_text(yaml.safe_dump(settings, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return statements
