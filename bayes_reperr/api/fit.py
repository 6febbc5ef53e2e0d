"""Fit an archive."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

from bayes_reperr.api.folders import save
from bayes_reperr.archive.files import Source
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading import Reading
from bayes_reperr.archive.tables import TableOptions, TableSource, source_name
from bayes_reperr.errors import InputError
from bayes_reperr.inference.fitting import Provenance, fit_archive
from bayes_reperr.inference.models.catalogue import Choice
from bayes_reperr.inference.models.user import UserModel
from bayes_reperr.inference.result import Fit
from bayes_reperr.inference.storage import MARKER
from bayes_reperr.output import Location, check_folder
from bayes_reperr.progress import showing


def fit(
    *,
    forecast: Source,
    truth: Source | None = None,
    sites: TableSource | None = None,
    out: Location | None = None,
    model: Location | UserModel | None = None,
    form: str | None = None,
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
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Fit:
    """Infer the map, the representation error and the state-dependent bias from an archive.

    Args:
        forecast: The coarse fields: paths, patterns or xarray objects.
        truth: The fine fields, on the same dates.
        sites: A table with site, lat and lon (or x and y). By default, evenly spread fine cells.
        out: A folder for the result and its report. By default, nothing is written.
        model: "grid", "spectral" or "dense"; or your own NumPyro model, as a function or its file.
        form: For "spectral": "gaussian", "power" or "bands". By default, the evidence chooses.
        var: The variable, where a file holds several. `truth_var` and `forecast_var` override it.
        level: The vertical level, by value.
        select: Values of any other dimension, such as {"member": 0}.
        start: The first date to use, as "1996", "1996-02" or "1996-02-28". `end` is the last.
        match_days: Pair daily fields by their day, whatever their hours.
        periodic: Wrap the x and y axes.
        cycles: Any of "daily" and "seasonal", to fit in the mean of both fields.
        instrument_sd: The instrument error of sites that have none in the table.
        truth_noise_sd: The noise in the truth's own values, which is then kept out of R_f.
        columns: The table's own names for its columns, such as {"site": "WMO number"}.
        encoding: The table's text encoding. `decimal` is its decimal mark.
        seed: The same seed gives the same result.
        overwrite: Replace an earlier result in `out`.
        progress: Show progress bars on standard error.

    Raises:
        InputError: If the input cannot be used. Nothing is then written.

    Warns:
        ConvergenceWarning: If the fit failed its checks.
    """
    if truth is None:
        raise InputError("Give the fine fields with --truth.")
    if seed < 0:
        raise InputError(f"--seed must be zero or more, not {seed}.")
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
        table=TableOptions(dict(columns or {}), encoding, decimal),
    )
    cycles, notes = list(dict.fromkeys([cycles] if isinstance(cycles, str) else cycles)), Notes()

    choice = Choice.of(model or "grid", form)
    archive, inputs = reading.archive(truth, forecast, notes, keep_gaps=choice.takes_gaps)
    archive = choice.prepare(archive, notes)
    network = reading.network(sites, archive.fine, archive.coarse, notes)
    inputs["sites"] = None if sites is None else {"sources": [source_name(sites)], "variable": ""}
    settings = asdict(reading) | {"cycles": cycles, "form": form}
    provenance = Provenance(choice.name, inputs, settings, notes)
    with showing(progress):
        result = fit_archive(archive, network, choice.reducer(archive), cycles, seed, provenance)
    if out is not None:
        save(result, out, overwrite=overwrite)
    result.warn_if_failed()
    return result
