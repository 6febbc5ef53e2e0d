"""Read and pair the input of a fit, and stop there."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from bayes_reperr.api.fit_request import FitRequest
from bayes_reperr.archive.forecasts.user_operators import OperatorSource
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.overview import Overview
from bayes_reperr.output import Location, OutputFile


def check(
    *,
    forecast: Source | TableSource | None = None,
    truth: Source | None = None,
    obs: TableSource | None = None,
    sites: TableSource | None = None,
    out: Location | None = None,
    model: Location | None = None,
    family: str | Mapping[str, str] = "gaussian",
    var: str | Sequence[str] | None = None,
    pair: Mapping[str, str] | None = None,
    predictors: Source | None = None,
    operator: OperatorSource | None = None,
    truth_var: str | None = None,
    forecast_var: str | None = None,
    level: float | None = None,
    select: Mapping[str, object] | None = None,
    start: str | None = None,
    end: str | None = None,
    match_days: bool = False,
    time_tolerance: float | None = None,
    periodic: bool = False,
    cycles: Sequence[str] = (),
    instrument_sd: float | Mapping[str, float] | None = None,
    truth_noise_sd: float = 0.0,
    forecast_columns: Sequence[str] = (),
    obs_units: str | Mapping[str, str] | None = None,
    qc_pass: Sequence[str] = (),
    covariates: Sequence[str] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    overwrite: bool = False,
) -> Overview:
    """What `fit` would make of these files: their dates, places, units and paired values.

    `out` names an HTML page, which adds a map and a time series. The other arguments are those of
    `fit`. The `model` and the `family` matter since some take no gaps, or no zeros.

    Raises:
        InputError: If `fit` would refuse the input.
    """
    request = FitRequest.of(locals())
    notes = Notes()
    inputs = request.files
    destination = None if out is None else OutputFile(out, overwrite=overwrite, inputs=inputs.paths)
    overview = request.read(notes).overview(notes)
    overview = replace(
        overview,
        understood=inputs.without_folders(overview.understood),
        cautions=inputs.without_folders(overview.cautions),
        left_out=inputs.without_folders(overview.left_out),
    )
    if destination:
        from bayes_reperr.report.overview import render  # Matplotlib is slow to import.

        with destination.writing() as path:
            path.write_text(render(overview), encoding="utf-8")
    return overview
