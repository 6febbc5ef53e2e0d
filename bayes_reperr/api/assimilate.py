"""Analyse observations with a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import xarray as xr

from bayes_reperr.api import new_input
from bayes_reperr.api.folders import files_of, opened
from bayes_reperr.api.options import BackgroundOptions, CommandInput
from bayes_reperr.archive.forecasts.user_operators import OperatorSource
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.inference.analysis.backgrounds import MatrixSource
from bayes_reperr.models.base import AnalysisOptions
from bayes_reperr.output import Location, OutputFile
from bayes_reperr.records import write_dataset
from bayes_reperr.results.fit import Fit


def assimilate(
    fit: Fit | Location,
    background: Source | TableSource,
    obs: TableSource,
    *,
    out: Location | None = None,
    predictors: Source | None = None,
    operator: OperatorSource | None = None,
    background_error: MatrixSource | None = None,
    ensemble: Source | None = None,
    localisation: float | None = None,
    true_state: bool = False,
    instrument_sd: float | None = None,
    obs_units: str | Mapping[str, str] | None = None,
    qc_pass: Sequence[str] = (),
    match_days: bool = False,
    time_tolerance: float | None = None,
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
    overwrite: bool = False,
) -> xr.Dataset:
    """The `analysis` of each date on the background's grid, with its `analysis_sd`.

    Args:
        background: Forecast fields. One without a time serves every date of the observations.
        obs: A table of time, site and value, in which any observation may be missing. With
            positions, the observations may be anywhere.
        background_error: A covariance between the cells, as an array or a file, in the
            background's units unless it states its own. By default, that of the archive's
            forecasts.
        ensemble: In its place, fields with a member dimension, whose covariance is used.
        localisation: The distance at which the background's correlations are tapered to zero.
        true_state: Add `true_analysis`, the estimate on the true attractor.
        instrument_sd: For a fit to a fine field, that of observations with none in the table.
        obs_units: By default, the table's own, or else those of the fit.

    A joint fit gives `analysis_NAME` and so on for each of the forecast's variables, and holds its
    predictors as they are given. The other arguments are as for `fit` and `predict`.
    """
    inputs = replace(CommandInput.among(locals()), forecast=background)
    background_options = BackgroundOptions.among(locals())
    protected = inputs.files(files_of(fit), background_error, ensemble).paths
    destination = None if out is None else OutputFile(out, overwrite=overwrite, inputs=protected)
    notes = Notes()
    new = new_input.read_covered(opened(fit), inputs, notes, timeless=True, whole=True)
    members = []
    if ensemble is not None:
        members = new_input.field_reader(new.fit, inputs, notes).members(ensemble)
    options = AnalysisOptions(
        matrix=background_options.background_error,
        members=members,
        localisation=background_options.localisation,
        true_state=true_state,
        overrides_instrument_sd=instrument_sd is not None,
    )
    result = new.model.analyse(new.observed, new.forecast, options, notes)
    notes.warn()
    if destination:
        with destination.writing() as path:
            write_dataset(result, path)
    return result
