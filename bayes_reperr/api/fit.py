"""Fit an archive."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import cast

from bayes_reperr import cluster
from bayes_reperr.api.folders import save
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableOptions, TableSource, source_name
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading import Reading
from bayes_reperr.errors import InputError, require_non_negative
from bayes_reperr.inference.families.options import Extensions
from bayes_reperr.inference.fitting import Provenance, fit_archive
from bayes_reperr.inference.models.catalogue import Choice, chosen_map
from bayes_reperr.inference.models.user import UserModel
from bayes_reperr.inference.result import Fit
from bayes_reperr.inference.storage import MARKER
from bayes_reperr.output import Location, check_folder
from bayes_reperr.progress import showing


def fit(
    *,
    forecast: Source | TableSource | None = None,
    truth: Source | None = None,
    obs: TableSource | None = None,
    sites: TableSource | None = None,
    out: Location | None = None,
    model: Location | UserModel | None = None,
    form: str | None = None,
    family: str = "gaussian",
    variance: Sequence[str] = (),
    regimes: int | None = None,
    map: Location | Callable | None = None,
    sparse: bool = False,
    var: str | None = None,
    truth_var: str | None = None,
    forecast_var: str | None = None,
    level: float | None = None,
    select: Mapping[str, object] | None = None,
    start: str | None = None,
    end: str | None = None,
    match_days: bool = False,
    periodic: bool = False,
    cycles: Sequence[str] = (),
    instrument_sd: float | None = None,
    truth_noise_sd: float = 0.0,
    forecast_columns: Sequence[str] = (),
    obs_units: str | None = None,
    covariates: Sequence[str] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Fit:
    """Infer the map, the representation error and the state-dependent bias from an archive.

    Args:
        forecast: The coarse fields: paths, patterns or xarray objects. With `obs`, also a table
            of forecasts at the sites, which by default is `obs` itself.
        truth: The fine fields, on the same dates.
        obs: In place of `truth`, a table of reports: time, site, lat, lon and value.
        sites: A table with site, lat and lon (or x and y). By default, evenly spread fine cells.
        out: A folder for the result and its report. By default, nothing is written.
        model: "grid" (default with `truth`), "sites" (with `obs`), "spectral" or "dense";
            or your own NumPyro model, as a function or its file.
        form: For "spectral": "gaussian", "power" or "bands". By default, the evidence chooses.
        family: Of the errors: "gaussian", "student", "gross", "lognormal" or "censored".
        variance: Any of "gradient" and "level" of the forecast, for the error's size to depend on.
        regimes: The most regimes that the true attractor may have.
        map: "linear", "flexible", or your own map, as a function or its file.
        sparse: For "sites": keep R_f as a sparse factor, as thousands of sites need.
        var: The variable, where a file holds several. `truth_var` and `forecast_var` override it.
        level: The vertical level, by value.
        select: Values of any other dimension, such as {"member": 0}.
        start: The first date to use, as "1996", "1996-02" or "1996-02-28". `end` is the last.
        match_days: Pair daily fields by their day, whatever their hours.
        periodic: Wrap the x and y axes.
        cycles: Any of "daily" and "seasonal", to fit in the mean of both fields.
        instrument_sd: The instrument error of sites that have none in the table.
        truth_noise_sd: The noise in the truth's own values, which is then kept out of R_f.
        forecast_columns: The columns of a table whose mean is the forecast.
        obs_units: The units of the reports. By default, they are the forecast's.
        covariates: Columns of `obs` that inform the prior of a site's bias. By default, elevation.
        date_order: "dmy", "mdy" or "ymd", where a table's dates leave it in doubt.
        timezone: That of a table's times which state none. By default, UTC.
        columns: The table's own names for its columns, such as {"site": "WMO number"}.
        encoding: The table's text encoding. `decimal` is its decimal mark.
        scheduler: The address of a Dask scheduler. By default, any active client is used.
        seed: The same seed gives the same result.
        overwrite: Replace an earlier result in `out`.
        progress: Show progress bars on standard error.

    Raises:
        InputError: If the input cannot be used. Nothing is then written.

    Warns:
        ConvergenceWarning: If the fit failed its checks.
    """
    if (truth is None) == (obs is None):
        raise InputError("Give either the fine fields with --truth, or reports with --obs.")
    misplaced: dict[str, object] = {
        "sites": sites is not None,
        "truth-noise-sd": truth_noise_sd,
        "truth-var": truth_var,
    }
    if obs is None:
        misplaced = {
            "forecast-columns": forecast_columns,
            "obs-units": obs_units,
            "covariates": covariates,
        }
    for option in (option for option, given in misplaced.items() if given):
        raise InputError(
            f"--{option} goes with {'--obs' if obs is None else '--truth'}. Leave it out."
        )
    if (forecast := obs if forecast is None else forecast) is None:
        raise InputError("Give the coarse fields with --forecast.")
    require_non_negative(seed=seed)
    if out is not None:
        check_folder(out, MARKER, overwrite=overwrite)
    reading = Reading(
        var=var,
        truth_var=truth_var,
        forecast_var=forecast_var,
        level=level,
        select=dict(select or {}),
        start=start,
        end=end,
        match_days=match_days,
        periodic=periodic,
        instrument_sd=instrument_sd,
        truth_noise_sd=truth_noise_sd,
        forecast_columns=_names(forecast_columns),
        obs_units=obs_units,
        covariates=None if covariates is None else _names(covariates),
        table=TableOptions(dict(columns or {}), encoding, decimal, date_order, timezone),
    )
    cycles, notes = _names(cycles), Notes()

    extensions = Extensions(family, _names(variance), regimes, chosen_map(map))
    choice = replace(Choice.of(model, form, extensions, reports=obs is not None), sparse=sparse)
    extensions.check(choice.name, cycles, reports=obs is not None, noisy=truth_noise_sd > 0)
    settings = asdict(reading) | {"cycles": cycles, "form": form}
    settings |= vars(extensions) | {"map": getattr(map, "__name__", map and str(map))}
    with cluster.using(scheduler), showing(progress):
        if obs is None:
            fields = cast(Source, truth), cast(Source, forecast)
            archive, inputs = reading.archive(
                *fields, notes, keep_gaps=choice.takes_gaps, streamed=choice.takes_streams
            )
            archive = choice.prepare(archive, notes)
            network = reading.network(sites, archive.fine, archive.coarse, notes)
            inputs["sites"] = (
                None if sites is None else {"sources": [source_name(sites)], "variable": ""}
            )
        else:
            archive, network, inputs = reading.reports(obs, forecast, notes, wild=family == "gross")
        provenance = Provenance(choice.name, inputs, settings, notes)
        result = fit_archive(choice.plan(archive, network, seed, notes), cycles, seed, provenance)
    if out is not None:
        save(result, out, overwrite=overwrite)
    result.warn_if_failed()
    return result


def _names(names: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else names))
