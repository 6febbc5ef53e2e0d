"""Predict observations from forecasts."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import xarray as xr

from bayes_reperr.api.folders import opened, outline
from bayes_reperr.api.forecasts import read_forecasts, reading_for
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableOptions, TableSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError
from bayes_reperr.output import Location, check_file, new_file
from bayes_reperr.records import write_dataset

if TYPE_CHECKING:
    from bayes_reperr.inference.results.fit import Fit


def predict(
    fit: "Fit | Location",
    forecast: Source | TableSource,
    *,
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
    overwrite: bool = False,
) -> xr.Dataset:
    """The `mean`, `sd` and `quantiles` of the observation at each site, given each forecast.

    `covariance` adds the error covariance at each date. For a Gaussian fit that is R_predictive,
    widened where the forecast is unusual, since the operator is less sure there.
    The variable, the level and the selection default to those of the fit. For other sites, pass
    `fit.at_sites(table)`. A fit to forecasts at the sites takes a table, by default with the
    columns and the time zone of its own.
    """
    if out is not None:
        check_file(out, overwrite=overwrite)
    if not all(0 < probability < 1 for probability in quantiles):
        raise InputError(f"Quantiles must lie between 0 and 1, unlike {list(quantiles)}.")
    known, notes = outline(fit), Notes()
    table = TableOptions(columns or {}, encoding, decimal, date_order, timezone)
    reading = reading_for(known, var, level, select, (start, end), forecast_columns, table)
    given = read_forecasts(known, forecast, reading, "forecast", notes)

    from bayes_reperr.inference.observation.prediction import predict_states  # This loads JAX.

    prediction = predict_states(
        opened(fit), given.states, given.dates, quantiles, notes, covariance=covariance
    )
    notes.warn()
    if out is not None:
        with new_file(out, overwrite=overwrite) as path:
            write_dataset(prediction, path)
    return prediction
