"""Fit an archive."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from bayes_reperr import cluster
from bayes_reperr.api import folders
from bayes_reperr.api.fit_request import FitRequest
from bayes_reperr.archive.forecasts.user_operators import OperatorSource
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import require_non_negative
from bayes_reperr.inference.record import Provenance
from bayes_reperr.output import Location
from bayes_reperr.progress import showing
from bayes_reperr.results.fit import Fit

if TYPE_CHECKING:
    from bayes_reperr.models.stations.user import UserModel


def fit(
    *,
    forecast: Source | TableSource | None = None,
    truth: Source | None = None,
    obs: TableSource | None = None,
    sites: TableSource | None = None,
    out: Location | None = None,
    model: "Location | UserModel | None" = None,
    form: str | None = None,
    family: str | Mapping[str, str] = "gaussian",
    variance: Sequence[str] = (),
    regimes: int | None = None,
    map: Location | Callable | None = None,
    sparse: bool = False,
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
    scheduler: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Fit:
    """Infer the map, the representation error and the state-dependent bias from an archive.

    Most fits need only `forecast`, with `obs` or `truth`. The other arguments are grouped by their
    purpose, as in `bayes-reperr fit --help`.

    The archive:
        forecast: The coarse fields: paths, patterns or xarray objects. With `obs`, also a table
            of forecasts at the sites, which by default is `obs` itself.
        obs: A table of observations (time, lat, lon, value and any site), or a CF station file.
        truth: In place of `obs`, the fine fields, on the same dates as the forecast.
        sites: A table with site, lat and lon (or x and y). With `truth`, it defaults to evenly
            spread fine cells. With `obs`, it gives the places of the observations.
        predictors: More fields that inform the bias, on any grid, with or without levels or time.
        operator: JAX functions from the forecast's column to an observation, by the observed
            variable's name; or a Python file of them. Their parameters name its variables.

    The model:
        model: "grid" (default with `truth`), "sites" (with `obs`), "spectral" or "dense";
            "anywhere" (default for observations that move, or on a very large grid); or your own
            NumPyro model, as a function or its file.
        form: For "spectral": "gaussian", "power" or "bands". By default, the evidence chooses.
        regimes: The most regimes that the true attractor may have.
        map: "linear", "flexible", or your own map, as a function or its file.
        sparse: For "sites": keep R_f as a sparse factor, as thousands of sites need.
        periodic: Wrap the x and y axes.
        cycles: Any of "daily" and "seasonal", to put in the mean whether or not the data show them.
        covariates: Columns of `obs` that inform the prior of a site's bias. By default, elevation.

    The errors:
        family: "gaussian", "student", "gross", "lognormal" or "censored". With "auto", the family
            and the variance are those that score best on later dates. Like `instrument_sd` and
            `obs_units`, it may be given by variable: {"pr": "censored"}.
        variance: Any of the forecast's "gradient" and "level" and an ensemble's "spread", for the
            error's size to depend on.
        instrument_sd: The instrument error of sites that have none in the table.
        truth_noise_sd: The noise in the truth's own values, which is then kept out of R_f.

    Variables and levels:
        var: The variable, or several to fit jointly.
        truth_var: The truth's name for it, in place of `var`.
        forecast_var: The forecast's name for it, in place of `var`.
        pair: For each observed variable that the model does not carry, the forecast's variable to
            hold it against, such as {"tasmin": "tas"}.
        level: One vertical level, by value. By default, all are fitted jointly.
        select: Values of any other dimension, such as {"member": 0}. By default, the forecast is
            the mean of an ensemble's members.

    Dates:
        start: The first date to use, as "1996", "1996-02" or "1996-02-28".
        end: The last date, which is included in full.
        match_days: Pair daily fields by their day, whatever their hours.
        time_tolerance: In minutes, how far from a forecast's time a value is still paired with it.
            By default 15, or less if the steps are short.

    Reading tables:
        columns: The table's own names for its columns, such as {"site": "WMO number"}.
        forecast_columns: The columns of a table whose mean is the forecast.
        obs_units: The units of the observations. By default, the table's own, or else the
            forecast's.
        qc_pass: The quality flags of the observations to keep. By default, 0 and words like "good".
        date_order: "dmy", "mdy" or "ymd", where a table's dates leave it in doubt.
        timezone: That of a table's times which state none. By default, UTC.
        encoding: The table's text encoding.
        decimal: The table's decimal mark.

    Running and output:
        out: A folder for the result and its report. By default, nothing is written.
        overwrite: Replace an earlier result in `out`.
        seed: The same seed gives the same result.
        scheduler: The address of a Dask scheduler. By default, any active client is used.
        progress: Show progress bars on standard error.

    Raises:
        InputError: If the input cannot be used. Nothing is then written.

    Warns:
        DataWarning: Before sampling, if the input may not be what it was taken for.
        ConvergenceWarning: If the fit failed its checks.
    """
    request = FitRequest.of(locals())
    notes = Notes()
    require_non_negative(seed=seed)
    inputs = request.files
    destination = None if out is None else folders.result_folder(out, overwrite, inputs)
    with cluster.using(scheduler), showing(progress):
        training = request.read(notes)
        notes.warn(only_cautions=True)
        provenance = Provenance(
            request.spec.name, training.data.inputs, request.settings, notes, seed
        )
        record = training.fit(provenance)
    result = folders.without_folders(Fit._of(record), inputs)
    if destination:
        folders.write(result, destination)
    result.warn_if_failed()
    return result
