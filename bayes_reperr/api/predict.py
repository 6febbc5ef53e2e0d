"""Predict observations from forecasts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import xarray as xr

from bayes_reperr.api.folders import opened, outline
from bayes_reperr.api.forecasts import read_forecasts, reading_for
from bayes_reperr.api.reports import for_reports, read_reports
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableOptions, TableSource
from bayes_reperr.archive.joint.operators import OperatorSource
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

    With `obs`, each date is predicted from the reports strictly before it too. Those before `start`
    count as well, if the forecast has their dates. `covariance` adds the error covariance at each
    date.

    The variable, the level and the selection default to those of the fit. For other sites, pass
    `fit.at_sites(table)`. A fit to forecasts at the sites takes a table, by default with the
    columns and the time zone of its own. A fit that had `predictors` or an `operator` needs them
    here too.
    """
    if out is not None:
        check_file(out, overwrite=overwrite)
    if not all(0 < probability < 1 for probability in quantiles):
        raise InputError(f"Quantiles must lie between 0 and 1, unlike {list(quantiles)}.")
    known, notes = outline(fit), Notes()
    table = TableOptions(columns or {}, encoding, decimal, date_order, timezone)
    reading = reading_for(known, var, level, select, (start, end), forecast_columns, table)
    read = partial(
        read_forecasts,
        known,
        forecast,
        role="forecast",
        notes=notes,
        predictors=predictors,
        operator=operator,
    )
    if obs is None:
        if obs_units or qc_pass or match_days or time_tolerance is not None:
            raise InputError("--obs-units, --qc-pass and the pairing of times go with --obs.")
        given, reports, first = read(reading), None, 0
    else:
        known.require_time("--obs")
        reading = for_reports(
            known, replace(reading, start=None), obs_units, qc_pass, match_days, time_tolerance
        )
        given = read(reading)
        known.check_calendar(given.dates)
        reports = read_reports(known, obs, given, reading, notes, recent=True).values
        if (first := int((~given.dates.within(start, None)).sum())) == len(given.dates):
            raise InputError(f"The forecast ({given.dates}) has no date from --start {start} on.")

    from bayes_reperr.inference.observation.prediction import predict_states  # This loads JAX.

    prediction = predict_states(
        opened(fit),
        given.states,
        given.dates,
        quantiles,
        notes,
        covariance=covariance,
        reports=reports,
        first=first,
    )
    notes.warn()
    if out is not None:
        with new_file(out, overwrite=overwrite) as path:
            write_dataset(prediction, path)
    return prediction
