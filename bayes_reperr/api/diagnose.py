"""Diagnose an assimilation system from its own output."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_reperr.api.folders import files_of, opened
from bayes_reperr.archive.units import size_of_unit
from bayes_reperr.errors import ConvergenceWarning, InputError, listing
from bayes_reperr.inference.sparse_covariance import covariance_among
from bayes_reperr.innovations import Diagnosis, Innovations, diagnosis, read
from bayes_reperr.innovations.readers.dart_state import StateVariables
from bayes_reperr.innovations.reading import Sources, in_windows
from bayes_reperr.innovations.study import DiagnosisPlan, FittedError
from bayes_reperr.input_files import InputFiles
from bayes_reperr.output import Location, OutputFolder
from bayes_reperr.progress import showing
from bayes_reperr.results.fit import Fit
from bayes_reperr.theory.linalg import square_root

_LEAST_DOUBT = 0.05
_DEVIATIONS_IN_INTERVAL = 3.29
_VARIANCES = {"Rf": 1, "Rf_diagonal": 1, "representation_sd": 2}
"""The operators that may have an interval, each with the power that makes it a variance."""


def diagnose(
    files: Sources | Innovations,
    *,
    out: Location | None = None,
    by: Sequence[str] | None = None,
    only: str | None = None,
    layers: Sequence[float] | None = None,
    window: float | None = None,
    state_variables: StateVariables | None = None,
    max_distance: float | None = None,
    bins: int = 20,
    correlation: str = "soar",
    bias: str = "auto",
    outliers: float = 5.0,
    repair: str = "ridge",
    condition: float = 100.0,
    split: bool = False,
    fit: Fit | Location | None = None,
    forecast_columns: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Diagnosis:
    """The diagnostics of Desroziers, of Hollingsworth and Lonnberg, and of Daley, with intervals.

    Args:
        files: DART, GSI, IODA or ODB-2 files, tables, or `Innovations` in memory.
        out: A folder for the report and the numbers.
        by: Any of "type", "channel", "level", "region", "time" and "site"; by default, the first
            two. Variables are always kept apart.
        only: Keep the groups whose name holds this text.
        layers: The edges of the layers that levels are gathered into.
        max_distance: That of the farthest pairs; kilometres on the sphere.
        correlation: "soar", "gaussian" or "exponential".
        bias: What to remove before pairing: each "site"'s mean, the "mean", "none", or "auto".
        outliers: Leave unpaired what is so many robust deviations out; zero keeps all.
        repair: "ridge" or "minimum-eigenvalue", for the matrices.
        condition: The largest condition number that a repaired correlation matrix may have.
        split: Sample the split into bias and observation, predictability and model error.
        fit: A fit whose R_f is the observation error at its sites. It implies `split`.

    The other arguments are those of `innovations.read`.
    """
    sources = files.sources if isinstance(files, Innovations) else files
    inputs = InputFiles.of(sources, () if fit is None else files_of(fit))
    destination = None
    if out is not None:
        destination = OutputFolder(
            out, diagnosis.own_files, overwrite=overwrite, inputs=inputs.paths
        )
    study = DiagnosisPlan(
        by=[by] if isinstance(by, str) else by,
        only=only,
        layers=layers,
        max_distance=max_distance,
        bins=bins,
        correlation=correlation,
        bias=bias,
        outliers=outliers,
        repair=repair,
        condition=condition,
        split=split or fit is not None,
        fit=fit is not None,
        seed=seed,
    )
    if isinstance(files, Innovations):
        if state_variables:
            raise InputError("These innovations are read already. Give state_variables to read.")
        innovations = files if window is None else in_windows(files, window)
    else:
        innovations = read(
            files,
            forecast_columns=forecast_columns,
            window=window,
            state_variables=state_variables,
            columns=columns,
            encoding=encoding,
            decimal=decimal,
            date_order=date_order,
            timezone=timezone,
        )
    with showing(progress):
        diagnosed = study(innovations, None if fit is None else _fitted_error(fit, innovations))
    if failed := [
        name for name, draws in diagnosed.posteriors.items() if not draws.attrs["converged"]
    ]:
        warnings.warn(f"The split of {listing(failed)} did not converge.", ConvergenceWarning, 2)
    diagnosed = replace(
        diagnosed,
        inputs=inputs.without_folders(diagnosed.inputs),
        dropped=inputs.without_folders(diagnosed.dropped),
    )
    if destination:
        from bayes_reperr.report import innovations as report  # Matplotlib is slow to import.

        with destination.writing() as folder:
            diagnosis.write(diagnosed, folder)
            report.write(diagnosed, folder)
    return diagnosed


def _fitted_error(source: Fit | Location, innovations: Innovations) -> FittedError:
    fit = opened(source)
    operators = fit.operators
    units = {unit for unit in innovations.rows["units"].unique() if unit}
    if scale := operators.attrs.get("scale"):
        raise InputError(f"This fit's R_f is for {scale}, and not for y. Give another --fit.")
    if fit._model.layout.is_tabled:
        raise InputError(
            "This fit had its forecast at the sites, so its R_f holds the forecast's error too, "
            "and would leave none for the model. Give a fit to gridded analyses."
        )
    if "site" not in operators.dims:
        raise InputError("This fit has no fixed stations. Move it to the sites with at_sites.")
    if len(units) > 1:
        raise InputError(f"A fit is for one variable, but these are in {listing(sorted(units))}.")
    unit = size_of_unit(fit.summary.units, next(iter(units), ""))
    sites = np.flatnonzero(operators.indexes["site"].isin(innovations.rows["site"].unique()))
    sites = sites if len(sites) else np.arange(1)
    root = square_root(covariance_among(operators, "R_predictive", sites))
    return FittedError(
        operators.indexes["site"][sites], unit * root, max(_doubt(operators), _LEAST_DOUBT)
    )


def _doubt(operators: xr.Dataset) -> float:
    """The typical posterior deviation of the log of a site's error variance."""
    name = next(name for name in _VARIANCES if f"{name}_upper" in operators)
    lower, middle, upper = (operators[name + end].values for end in ("_lower", "", "_upper"))
    if middle.ndim == 2:
        lower, middle, upper = lower.diagonal(), middle.diagonal(), upper.diagonal()
    width = np.median((upper - lower)[middle > 0] / middle[middle > 0])
    return float(_VARIANCES[name] * width / _DEVIATIONS_IN_INTERVAL)
