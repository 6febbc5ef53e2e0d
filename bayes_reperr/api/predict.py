"""Predict observations from forecasts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_reperr.api import new_input
from bayes_reperr.api.folders import files_of, opened
from bayes_reperr.api.options import CommandInput
from bayes_reperr.archive.forecasts.user_operators import OperatorSource
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError
from bayes_reperr.models.base import PredictionOptions
from bayes_reperr.models.datasets import overlaid
from bayes_reperr.output import Location, OutputFile
from bayes_reperr.records import write_dataset
from bayes_reperr.results.fit import Fit


def predict(
    fit: Fit | Location,
    forecast: Source | TableSource,
    *,
    at: TableSource | None = None,
    obs: TableSource | None = None,
    predictors: Source | None = None,
    operator: OperatorSource | None = None,
    out: Location | None = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    covariance: bool = False,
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
) -> xr.Dataset:
    """The `mean`, `sd` and `quantiles` of the observation at each site, given each forecast.

    `at` is a table of times and places, with variables and levels where the fit has them. The
    result then runs along `report`, in the table's order, and `covariance` adds a sparse factor W
    of R = (W' W)^-1, as `R_whitening` with its `_row` and `_column`. For places or times that a
    fit at fixed sites lacks, the anywhere model is first fitted to the values that it keeps. That
    takes a minute or two, once, since the outcome is kept in its folder as surrogate/.

    With `obs`, each date is predicted from the observations strictly before it too. Those before
    `start` count as well, if the forecast has their dates. `covariance` adds the error covariance
    at each date.

    The variable, the level and the selection default to those of the fit. For other sites, pass
    `fit.at_sites(table)`. A fit to forecasts at the sites takes a table, by default with the
    columns and the time zone of its own. A fit that had `predictors` or an `operator` needs them
    here too.
    """
    inputs = CommandInput.among(locals())
    options = PredictionOptions(quantiles, covariance, start, end)
    if obs is None and (obs_units or qc_pass or match_days or time_tolerance is not None):
        raise InputError("--obs-units, --qc-pass and the pairing of times go with --obs.")
    protected = inputs.files(files_of(fit)).paths
    destination = None if out is None else OutputFile(out, overwrite=overwrite, inputs=protected)
    notes = Notes()
    if obs is not None:  # Those before the start inform the rest.
        inputs = replace(inputs, start=None)
    if at is None:
        new = new_input.read(opened(fit), inputs, notes)
        prediction = new.model.predict_at_sites(new.forecast, new.observations, options, notes)
    else:
        prediction = _at_rows(opened(fit), inputs, options, notes)
    notes.warn()
    if destination:
        with destination.writing() as path:
            write_dataset(prediction, path)
    return prediction


def _at_rows(
    fit: Fit, inputs: CommandInput, options: PredictionOptions, notes: Notes
) -> xr.Dataset:
    """The fit gives its own answer wherever it has one, and its surrogate gives the rest."""
    first_notes = Notes()
    new = new_input.read(fit, inputs, first_notes, timeless=True)
    rows = new.requests
    assert rows is not None
    model = new.model
    is_exact = model.can_predict(rows, new.forecast)
    should_move = not is_exact.all() and new.observations is None
    if should_move and (moved := new_input.moved_to_places(fit, rows)):
        moved_fit, rows = moved
        model = moved_fit._model
        is_exact = model.can_predict(rows, new.forecast)
    # Two rows at one fixed site and time would make the covariance singular.
    occasions = rows.rows[["time", "variable", "level", *rows.geometry.names]]
    is_singular = options.covariance and occasions.duplicated().any()
    if model.answers_anywhere or (is_exact.all() and not is_singular):
        notes.absorb(first_notes)
        return model.predict(rows, new.forecast, new.observations, options, notes)

    again = new_input.read(fit._surrogate, inputs, notes, timeless=True)
    assert again.requests is not None
    prediction = again.model.predict(
        again.requests, again.forecast, again.observations, options, notes
    )
    if not is_exact.any():
        return prediction
    notes.add(is_exact.sum(), "rows", "at the fit's sites, with its own mean and deviation")
    margins = replace(options, covariance=False)
    exact = model.predict(rows.where(is_exact), new.forecast, new.observations, margins, Notes())
    return overlaid(prediction, exact, np.flatnonzero(is_exact))
