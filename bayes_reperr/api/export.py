"""Write a fit's operators for other programs."""

import warnings
from pathlib import Path

from bayes_reperr.api.folders import opened
from bayes_reperr.errors import DataWarning, InputError
from bayes_reperr.inference.result import Fit
from bayes_reperr.output import Location, new_file, new_folder
from bayes_reperr.report import spreadsheets


def export(fit: Fit | Location, *, to: str, out: Location, overwrite: bool = False) -> None:
    """Write the operators as a folder of CSV files, or R_predictive alone if `out` ends in .csv."""
    if to != "csv":
        raise InputError(f"A fit cannot be exported to '{to}'. Choose from: csv.")
    fit = opened(fit)
    operators = fit.operators
    if scale := operators.attrs.get("scale"):
        warnings.warn(f"These operators are for {scale}, and not for y.", DataWarning, stacklevel=2)
    if Path(out).suffix.lower() == ".csv":
        with new_file(out, overwrite=overwrite) as path:
            spreadsheets.write_matrix(operators["R_predictive"], path)
    else:
        with new_folder(out, spreadsheets.MARKER, overwrite=overwrite) as folder:
            spreadsheets.write_all(operators, folder)
            if fit.summary.family == "gross":
                spreadsheets.write_matrix(fit.gross_probability, folder / "gross_probability.csv")
