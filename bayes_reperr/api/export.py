"""Write a fit's operators, or a diagnosed covariance, for other programs."""

import warnings
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from bayes_reperr.api.folders import opened
from bayes_reperr.errors import DataWarning, InputError, listing
from bayes_reperr.innovations import Diagnosis, diagnosis, jedi
from bayes_reperr.output import Location, check_file, check_folder, new_file, new_folder
from bayes_reperr.report import spreadsheets

if TYPE_CHECKING:
    from bayes_reperr.inference.results.fit import Fit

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
    if to == "jedi" or matrix:
        raise InputError(
            "A fit's R_f is between sites, and JEDI's file holds covariances between channels or "
            "variables. Use --to csv without --matrix, or export a folder from diagnose."
        )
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
            if fit.summary.family == "gross":
                spreadsheets.write_matrix(fit.gross_probability, folder / _GROSS)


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
