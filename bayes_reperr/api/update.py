"""Add new dates and new sites to a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike

from bayes_reperr.api import folders, new_input
from bayes_reperr.api.folders import opened
from bayes_reperr.api.options import (
    CommandInput,
)
from bayes_reperr.archive.forecasts.user_operators import OperatorSource
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableSource
from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import Inputs
from bayes_reperr.errors import InputError
from bayes_reperr.input_files import InputFiles
from bayes_reperr.models.base import NewDates
from bayes_reperr.output import Location
from bayes_reperr.progress import showing
from bayes_reperr.results.fit import Fit


def update(
    fit: Fit | Location,
    *,
    forecast: Source | TableSource | None = None,
    truth: Source | None = None,
    obs: TableSource | None = None,
    sites: TableSource | None = None,
    predictors: Source | None = None,
    operator: OperatorSource | None = None,
    out: Location | None = None,
    var: str | None = None,
    truth_var: str | None = None,
    level: float | None = None,
    select: Mapping[str, object] | None = None,
    start: str | None = None,
    end: str | None = None,
    match_days: bool = False,
    time_tolerance: float | None = None,
    instrument_sd: float | None = None,
    forecast_columns: Sequence[str] = (),
    obs_units: str | Mapping[str, str] | None = None,
    qc_pass: Sequence[str] = (),
    date_order: str | None = None,
    timezone: str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Fit:
    """The fit of its own archive and of these dates, for which its old files are not needed.

    Args:
        truth: New fine fields, for a fit that was made with them. `obs` takes new observations.
        sites: A table of further sites. With `obs`, the observations' own rows can place them
            instead.
        out: A folder for the new result. It cannot be the fit's own.
        instrument_sd: That of new sites which have none in the table.

    The other arguments are as for `fit`, and default to the fit's own. Dates that the fit has
    already are left as they were, so that giving them again changes nothing.

    Raises:
        InputError: If the input cannot be used, or the fit is from an earlier release.
    """
    inputs = CommandInput.among(locals())
    if forecast is None:
        if obs is None:
            raise InputError("Give the coarse fields with --forecast.")
        inputs = replace(inputs, forecast=obs)
    files = inputs.files(fit if isinstance(fit, str | PathLike) else folders.files_of(fit))
    destination = None if out is None else folders.result_folder(out, overwrite, files)
    with showing(progress):
        result = _updated(opened(fit), inputs)
    result = folders.without_folders(result, files)
    if destination:
        folders.write(result, destination)
    result.warn_if_failed()
    return result


def _updated(fit: Fit, inputs: CommandInput) -> Fit:
    fit._model.check_updatable()
    role = "obs" if fit.summary.inputs.get("obs") else "truth"
    sources = {"obs": inputs.obs, "truth": inputs.truth}
    if [name for name, source in sources.items() if source is not None] != [role]:
        raise InputError(f"This fit was made with --{role}. Give its new dates in the same way.")
    notes = Notes()
    new = new_input.read(fit, inputs, notes)
    truth: list[LayerField] = []
    of_truth: Inputs = {}
    if inputs.truth is not None:
        truth, of_truth = new_input.field_reader(fit, inputs, notes).truth(inputs.truth)
    dates = NewDates(new.forecast, new.observations, truth, new.listed, inputs.instrument_sd)
    record = new.model.updated(
        dates, _with_sources(fit.summary.inputs, new.sources | of_truth), notes
    )
    if record is not None:
        return Fit._of(record)
    notes.caution("There is no new date to add, so the fit stays as it was.")
    notes.warn()
    return fit


def _with_sources(inputs: Inputs, new: Inputs) -> Inputs:
    inputs = dict(inputs)
    for role, added in new.items():
        known = inputs[role] or {}
        sources = [*known["sources"], *(added or {})["sources"]]
        sources = InputFiles.of(sources).without_folders(sources)
        inputs[role] = known | {"sources": list(dict.fromkeys(sources))}
    return inputs
