"""Write a fit's operators, or a diagnosed covariance, for other programs."""

import re
import warnings
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from bayes_reperr.api.folders import opened, outline
from bayes_reperr.errors import DataWarning, InputError, listing
from bayes_reperr.innovations import Diagnosis, diagnosis, jedi
from bayes_reperr.innovations.repair import Repair
from bayes_reperr.output import Location, check_file, check_folder, new_file, new_folder
from bayes_reperr.report import spreadsheets

if TYPE_CHECKING:
    from bayes_reperr.inference.results.fit import Fit

_LARGEST_CONDITION = 1e4
"""JEDI's file is in single precision."""
_GROSS = "gross_probability.csv"


def export(
    fit: "Fit | Diagnosis | Location",
    *,
    to: str,
    out: Location,
    matrix: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a fit's operators as a folder of CSV files, or R_predictive if `out` ends in .csv.

    For "jedi", write the correlations between a joint fit's variables or channels.

    From a diagnosis, write a repaired R between channels or variables, for "jedi" or as "csv". If
    it has several, `matrix` is part of the name of one.
    """
    if to not in ("csv", "jedi"):
        raise InputError(f"Nothing can be exported to '{to}'. Choose from: csv, jedi.")
    if isinstance(fit, str | PathLike) and (Path(fit).expanduser() / diagnosis.MARKER).is_file():
        fit = diagnosis.load(fit)
    if isinstance(fit, Diagnosis):
        R = _chosen(fit, matrix)
        with new_file(out, overwrite=overwrite) as path:
            (jedi.write if to == "jedi" else spreadsheets.write_matrix)(R, path)
        return
    if matrix:
        raise InputError("--matrix chooses among those of a diagnosis. Leave it out.")
    if to == "jedi":
        check_file(out, overwrite=overwrite)
        R = _between_variables(fit)
        with new_file(out, overwrite=overwrite) as path:
            jedi.write(R, path)
        return
    alone = Path(out).suffix.lower() == ".csv"
    if alone:
        check_file(out, overwrite=overwrite)
    else:
        check_folder(out, spreadsheets.MARKER, overwrite=overwrite)
    operators = (fit := opened(fit)).operators
    if scale := operators.attrs.get("scale"):
        warnings.warn(f"These operators are for {scale}, and not for y.", DataWarning, stacklevel=2)
    if alone:
        with new_file(out, overwrite=overwrite) as path:
            if fit.summary.sparse:
                spreadsheets.write_factor(operators, "R_predictive_whitening", path)
            else:
                spreadsheets.write_matrix(operators["R_predictive"], path)
    else:
        outdated = {_GROSS, *spreadsheets.listed_in(Path(out).expanduser())}
        with new_folder(out, spreadsheets.MARKER, overwrite=overwrite, outdated=outdated) as folder:
            spreadsheets.write_all(operators, folder)
            if "reports" in fit.posterior.children:
                spreadsheets.write_matrix(fit.gross_probability, folder / _GROSS)


def _between_variables(fit: "Fit | Location") -> xr.DataArray:
    """R_predictive as JEDI takes it: one matrix, which serves every place and level."""
    if len({layer.variable for layer in outline(fit).fine.layers}) < 2:
        raise InputError(
            "This fit's R_f is between sites or levels, and JEDI's file holds covariances between "
            "channels or variables. Fit several with --var A,B, or use --to csv."
        )
    from bayes_reperr.inference.operators.between_layers import between_variables

    operators = opened(fit).operators
    R = between_variables(operators, "R_predictive")
    lost = [
        "JEDI's file keeps the mean correlations between variables at one station and level. Those "
        "between stations, levels and times are lost, and so is the bias."
    ]
    if R.isnull().any():
        lost.append("Variables that share no station and level are written as uncorrelated.")
    repaired, found = Repair("minimum-eigenvalue", _LARGEST_CONDITION)(R.fillna(0).values)
    if float(found["condition_number"]) > _LARGEST_CONDITION:
        lost.append(f"The matrix's condition number was lowered to {_LARGEST_CONDITION:g}.")
    if scale := operators.attrs.get("scale"):
        lost.append(f"It is of {scale}, and not of y.")
    warnings.warn(" ".join(lost), DataWarning, stacklevel=3)
    numbers = [re.fullmatch(r"(?i)ch(?:an(?:nel)?)?_?(\d+)", name) for name in R["variable"].values]
    if not all(numbers):
        return R.copy(data=repaired)
    channels = {
        dim: [int(found[1]) for found in numbers if found] for dim in ("channel", "channel_")
    }
    return xr.DataArray(repaired, channels, tuple(channels))


def _chosen(found: Diagnosis, text: str | None) -> xr.DataArray:
    repaired = {name: one["R"] for name, one in found.matrices.items() if "R" in one}
    if not repaired:
        raise InputError(
            "This diagnosis has no R between channels or variables. That needs an analysis, and "
            "ten or more reports that hold two of them."
        )
    names = [name for name in repaired if (text or "").lower() in name.lower()]
    if len(names) != 1 and text not in repaired:
        raise InputError(f"Choose one with --matrix: {listing(map(repr, repaired), 20)}.")
    return repaired[text if text in repaired else names[0]]
