"""Predict observations from forecasts."""

from collections.abc import Mapping, Sequence
from typing import cast

import xarray as xr

from bayes_reperr.api.folders import opened
from bayes_reperr.archive.files import Source
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading import Reading
from bayes_reperr.archive.reports import at_known_sites
from bayes_reperr.archive.tables import TableOptions, TableSource
from bayes_reperr.inference.prediction import predict_states
from bayes_reperr.inference.result import Fit
from bayes_reperr.inference.storage import write_dataset
from bayes_reperr.output import Location, check_file, new_file


def predict(
    fit: Fit | Location,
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

    `covariance` adds the error covariance at each date, which is R_predictive for a Gaussian fit.
    The variable, the level and the selection default to those of the fit. For other sites, pass
    `fit.at_sites(table)`. A fit to forecasts at the sites takes a table, by default with the
    columns and the time zone of its own.
    """
    if out is not None:
        check_file(out, overwrite=overwrite)
    fit, notes = opened(fit), Notes()
    settings = fit.summary.settings
    reading = Reading(
        var=fit.summary.inputs["forecast"]["variable"] or None,
        forecast_var=var,
        level=settings["level"] if level is None else level,
        select={**settings["select"], **(select or {})},
        start=start,
        end=end,
        forecast_columns=forecast_columns or settings["forecast_columns"],
        table=TableOptions(
            columns or settings["table"]["columns"],
            encoding,
            decimal,
            date_order,
            timezone or settings["table"]["timezone"],
        ),
    )
    if fit._estimate.kind == "columns":
        rows = reading.forecast_rows(forecast, notes)
        dates, states = at_known_sites(rows, fit.operators["site"].values, notes)
    else:
        field = reading.field(cast(Source, forecast), "forecast", notes)
        Reading(select=select or {}).check_used([field])
        renamed = reading.var and not var and field.variable not in ("", reading.var)
        notes.add(bool(renamed), "variables", f"'{field.variable}' taken for '{reading.var}'")
        dates, states = (
            field.dates,
            field.in_units(fit.summary.units, notes).at(fit._estimate.coarse),
        )
    prediction = predict_states(fit, states, dates, quantiles, notes, covariance=covariance)
    notes.warn()
    if out is not None:
        with new_file(out, overwrite=overwrite) as path:
            write_dataset(prediction, path)
    return prediction
