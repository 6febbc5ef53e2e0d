"""Hand a fit, or a diagnosed covariance, to another program."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path

from bayes_reperr.api.export_observations import WITH_OBSERVATIONS, export_observations
from bayes_reperr.api.folders import files_of, opened
from bayes_reperr.api.options import (
    CommandInput,
    ExportOptions,
    require_linear,
)
from bayes_reperr.archive.forecasts.user_operators import OperatorSource
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableSource
from bayes_reperr.errors import DataWarning, InputError
from bayes_reperr.exports import Writer, dapper, gsi_errtable, gsi_rcov, jedi_matrix, matrices
from bayes_reperr.inference.analysis.backgrounds import MatrixSource
from bayes_reperr.inference.sparse_covariance import is_sparse
from bayes_reperr.innovations import Diagnosis, diagnosis
from bayes_reperr.output import Location, OutputFile, OutputFolder
from bayes_reperr.report import spreadsheets
from bayes_reperr.results.fit import Fit


def export(
    fit: Fit | Diagnosis | Location,
    *,
    to: str,
    out: Location,
    matrix: str | None = None,
    forecast: Source | TableSource | None = None,
    obs: TableSource | None = None,
    obs_type: str | Mapping[str, str] | None = None,
    system_units: str | Mapping[str, str] | None = None,
    between_places: bool = False,
    background_sd: float | None = None,
    background_error: MatrixSource | None = None,
    channels: int | None = None,
    predictors: Source | None = None,
    operator: OperatorSource | None = None,
    var: str | None = None,
    level: float | None = None,
    select: Mapping[str, object] | None = None,
    start: str | None = None,
    end: str | None = None,
    forecast_columns: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    obs_units: str | Mapping[str, str] | None = None,
    qc_pass: Sequence[str] = (),
    match_days: bool = False,
    time_tolerance: float | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Write the files, and return sentences on what they lost and on how they were tested.

    With `obs` and `forecast`, the observations are corrected at that background, and written with
    the variances of `advise`: as a table for "csv", a sequence for "dart", or an IODA file and its
    YAML for "jedi". For "dart", `obs` may be your own sequence, in which all else is kept.

    Without them, "csv" is a folder of the operators, or R_predictive if `out` ends in .csv; "jedi"
    is the correlations between variables or channels; "gsi" is Rcov between channels, or else rows
    of errtable; and "dapper" is the operator and its noise. A diagnosis gives the first three.

    Args:
        matrix: If a diagnosis has several, part of the name of one.
        obs_type: DART's type, JEDI's variable or GSI's report type; or one for each variable.
        system_units: Those in which your system takes that type, where they differ from the usual
            ones or the type is not known here; or those of each variable.
        between_places: For "jedi", also write a correlation function of distance.
        channels: For Rcov, how many the instrument has in satinfo. GSI's own files say so.

    The other arguments are as for `advise` and `predict`.
    """
    inputs = CommandInput.among(locals())
    options = ExportOptions.among(locals())
    if isinstance(fit, str | PathLike) and (Path(fit).expanduser() / diagnosis.MARKER).is_file():
        fit = diagnosis.load(fit)
    _check(inputs, options, diagnosed=isinstance(fit, Diagnosis))
    source_files = fit._files if isinstance(fit, Diagnosis) else files_of(fit)
    protected = inputs.files(source_files, background_error).paths
    if obs is not None:
        assert not isinstance(fit, Diagnosis)
        return export_observations(fit, inputs, options, protected)
    if to == "csv" and not isinstance(fit, Diagnosis):
        return _operators(fit, out, overwrite, protected)
    destination = OutputFile(out, overwrite=overwrite, inputs=protected)
    if isinstance(fit, Diagnosis):
        write = _OF_A_DIAGNOSIS[to](fit, options)
    else:
        write = _OF_A_FIT[to](opened(fit), options)
    with destination.writing() as path:
        return write(path) or []


def _check(inputs: CommandInput, options: ExportOptions, *, diagnosed: bool) -> None:
    """Refuse what does not go together, and any option that this export would ignore."""
    to = options.to
    has_obs = inputs.obs is not None
    if diagnosed and (has_obs or to not in _OF_A_DIAGNOSIS):
        raise InputError("A diagnosis has no operator to correct observations with. Give a fit.")
    if has_obs and to not in WITH_OBSERVATIONS:
        raise InputError(f"--to {to} takes no observations. Leave out --obs and --forecast.")
    if (has_obs or to == "dart") and not (inputs.has_forecast and has_obs):
        raise InputError("Give the observations with --obs, and their background with --forecast.")
    if options.between_places and not (to == "jedi" and has_obs):
        raise InputError("--between-places goes with --to jedi and --obs. Leave it out.")
    if options.matrix and not diagnosed:
        raise InputError("--matrix chooses among those of a diagnosis. Leave it out.")

    ignored: dict[str, object] = {}
    if not has_obs:
        ignored = {
            "--forecast": inputs.has_forecast or None,
            "--obs-units": inputs.obs_units,
            "--background-sd": options.background_sd,
            "--background-error": options.background_error,
            "--start": inputs.start,
            "--end": inputs.end,
        }
    if to != "gsi":
        ignored["--channels"] = options.channels
    if to == "csv" or not has_obs:
        ignored["--system-units"] = options.system_units
        if to != "gsi":
            ignored["--obs-type"] = options.obs_type
    for option, value in ignored.items():
        if value is not None:
            raise InputError(f"{option} does nothing in this export. Leave it out.")


def _diagnosis_as_csv(diagnosed: Diagnosis, options: ExportOptions) -> Writer:
    return partial(spreadsheets.write_matrix, matrices.of_diagnosis(diagnosed, options.matrix))


def _diagnosis_for_jedi(diagnosed: Diagnosis, options: ExportOptions) -> Writer:
    groups = matrices.labels_of_groups(diagnosed)
    units = groups["units"].groupby(groups["variable"]).max().to_dict()
    return partial(jedi_matrix.write, matrices.of_diagnosis(diagnosed, options.matrix), units)


def _diagnosis_for_gsi(diagnosed: Diagnosis, options: ExportOptions) -> Writer:
    has_channels = any("channel" in matrix.dims for matrix in diagnosed.matrices.values())
    if options.matrix or (has_channels and not options.obs_type):
        R = matrices.of_diagnosis(diagnosed, options.matrix, "channel")
        return partial(gsi_rcov.write, R, options.channels)
    errors = gsi_errtable.errors_of_diagnosis(diagnosed)
    return partial(gsi_errtable.write, errors, gsi_errtable.OF_DIAGNOSIS, options.obs_type)


def _fit_for_dapper(fit: Fit, options: ExportOptions) -> Writer:
    return partial(dapper.write, fit)


def _fit_for_jedi(fit: Fit, options: ExportOptions) -> Writer:
    variables = fit._model.layout.variables
    if len(variables) == 1:
        raise InputError(
            "This fit's R_f is between sites or levels, and JEDI's file holds covariances "
            "between channels or variables. Add --forecast and --obs for an IODA file, or fit "
            "several with --var A,B, or use --to csv."
        )
    R, lost = matrices.of_fit(fit)
    warnings.warn(" ".join(lost), DataWarning, stacklevel=3)
    units = {variable.variable: variable.units for variable in variables}
    return partial(jedi_matrix.write, matrices.by_channel(R), units)


def _fit_for_gsi(fit: Fit, options: ExportOptions) -> Writer:
    require_linear(fit, "GSI")
    variables = fit._model.layout.variables
    channels = matrices.channel_numbers(variable.variable for variable in variables)
    if len(channels) > 1 and (options.channels is not None or not options.obs_type):
        R, _ = matrices.of_fit(fit)
        return partial(gsi_rcov.write, matrices.by_channel(R), options.channels)
    errors = gsi_errtable.errors_of_archive(fit.held_out, variables)
    return partial(gsi_errtable.write, errors, gsi_errtable.OF_ARCHIVE, options.obs_type)


_OF_A_DIAGNOSIS = {"csv": _diagnosis_as_csv, "jedi": _diagnosis_for_jedi, "gsi": _diagnosis_for_gsi}
_OF_A_FIT = {"dapper": _fit_for_dapper, "jedi": _fit_for_jedi, "gsi": _fit_for_gsi}
"""By format, for exports without observations. A fit's CSV files are those of `_operators`."""


def _operators(
    source: Fit | Location, out: Location, overwrite: bool, inputs: Sequence[Path]
) -> list[str]:
    destination: OutputFile | OutputFolder
    if alone := Path(out).suffix.lower() == ".csv":
        destination = OutputFile(out, overwrite=overwrite, inputs=inputs)
    else:
        destination = OutputFolder(out, spreadsheets.own_files, overwrite=overwrite, inputs=inputs)
    fit = opened(source)
    operators = fit.operators
    if scale := operators.attrs.get("scale"):
        warnings.warn(f"These operators are for {scale}, and not for y.", DataWarning, stacklevel=3)
    if alone and "site" not in operators.dims:
        raise InputError(
            "This fit has no fixed stations. List some with --sites, or use predict --at."
        )
    if alone:
        with destination.writing() as path:
            if is_sparse(operators):
                spreadsheets.write_factor(operators, "R_predictive_whitening", path)
            else:
                spreadsheets.write_matrix(operators["R_predictive"], path)
        return ["This R belongs with the corrected operator, which a folder of CSV files has too."]
    with destination.writing() as folder:
        spreadsheets.write_all(operators, folder)
        if "reports" in fit.posterior.children:
            gross = fit.gross_probability
            path = folder / spreadsheets.GROSS_PROBABILITY
            if gross.ndim == 1:
                spreadsheets.write_table(gross.to_dataframe(), path)
            else:
                spreadsheets.write_matrix(gross, path)
    return ["These are averages over the archive. `predict` has the distribution of each date."]
