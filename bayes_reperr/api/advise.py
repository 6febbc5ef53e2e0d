"""Advise on a diagonal R."""

from bayes_reperr.api import new_input
from bayes_reperr.api.folders import files_of, opened
from bayes_reperr.api.options import (
    AdviceOptions,
    CommandInput,
    require_linear,
)
from bayes_reperr.archive.io.tables.table import TableSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.reading.new_rows import RowReader
from bayes_reperr.errors import InputError
from bayes_reperr.experiments.advice import Advice
from bayes_reperr.experiments.advising import advice_for
from bayes_reperr.inference.analysis.backgrounds import MatrixSource
from bayes_reperr.input_files import InputFiles
from bayes_reperr.models.base import ObservationModel
from bayes_reperr.output import Location, OutputFile
from bayes_reperr.report.spreadsheets import write_table
from bayes_reperr.results.fit import Fit


def advise(
    fit: Fit | Location,
    *,
    at: TableSource | None = None,
    background_sd: float | None = None,
    background_error: MatrixSource | None = None,
    out: Location | None = None,
    overwrite: bool = False,
) -> Advice:
    """The variances, the thinning and the superobs that make the most of a diagonal R.

    Args:
        at: A table of typical times and places. Its busiest time is used. By default, the fit's
            stations are.
        background_sd: The usual error of your background, in the fit's units. If its variables
            differ in theirs, it is a share of each one's climatological deviation.
        background_error: Its whole covariance, as for `assimilate`, in the fit's units.
        out: A CSV file for the variances.
    """
    inputs = InputFiles.of(files_of(fit), at, background_error)
    destination = None if out is None else OutputFile(out, overwrite=overwrite, inputs=inputs.paths)
    options = AdviceOptions(background_sd=background_sd, background_error=background_error)
    fit = opened(fit)
    require_linear(fit, "Advice")
    notes = Notes()
    model, network = (fit._model, fit._model.sites) if at is None else _network_at(fit, at, notes)
    if not len(network):
        raise InputError("This fit has no fixed stations. Give typical observations with --at.")
    advice = advice_for(model, network, options.background_error, options.background_sd, notes)
    notes.warn()
    if destination:
        with destination.writing() as path:
            write_table(advice.variances.reset_index(), path)
    return advice


def _network_at(fit: Fit, at: TableSource, notes: Notes) -> tuple[ObservationModel, Observations]:
    """The rows of the table's busiest time, and the model that covers them."""
    layout = fit._model.layout
    first_notes = Notes()
    reader = RowReader(layout, CommandInput().read_options(fit.summary.settings), first_notes)
    rows = reader.requests(reader.table_of_places(at), layout.calendar)
    network = rows.in_windows(layout.step).in_busiest_window()
    covering = new_input.covering_fit(fit, network)
    if new_input.is_surrogate(covering, fit):
        return _network_at(covering, at, notes)
    notes.absorb(first_notes)
    return covering._model, network
