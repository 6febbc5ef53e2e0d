"""Read what a command is given against a fit, and find the fit that covers it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from bayes_reperr.api.options import CommandInput
from bayes_reperr.archive.forecasts.protocol import Forecast
from bayes_reperr.archive.forecasts.user_operators import load_operators
from bayes_reperr.archive.io.files import or_none
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.options import Inputs, ReadOptions
from bayes_reperr.archive.reading.new_fields import FieldReader
from bayes_reperr.archive.reading.new_rows import RowReader
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.errors import InputError
from bayes_reperr.models.base import ObservationModel
from bayes_reperr.results.fit import Fit

_MOST_MOVED = 1000
"""A fit to a fine field is moved to so many new places at most. Its surrogate takes more."""


@dataclass(frozen=True, eq=False)
class NewInput:
    fit: Fit
    """The fit that answers for these places."""
    options: ReadOptions
    forecast: Forecast
    observations: Observations | None
    tables: Mapping[int, Table]
    """The tables of the observations, by variable."""
    requests: Observations | None
    """The rows to predict."""
    listed: Table | None
    sources: Inputs

    @property
    def model(self) -> ObservationModel:
        return self.fit._model

    @property
    def observed(self) -> Observations:
        """The observations, for a command that cannot do without them."""
        if self.observations is None:
            raise InputError("Give the observations with --obs.")
        return self.observations


def field_reader(fit: Fit, inputs: CommandInput, notes: Notes) -> FieldReader:
    predictors = or_none(inputs.predictors)
    if predictors is not None and "predictors" not in fit.summary.inputs:
        raise InputError("This fit was made without --predictors. Leave them out, or fit again.")
    options = inputs.read_options(fit.summary.settings)
    sources = ForecastSources(inputs.forecast, options, predictors, load_operators(inputs.operator))
    return FieldReader(fit._model.layout, sources, notes)


def read(
    fit: Fit, inputs: CommandInput, notes: Notes, *, timeless: bool = False, whole: bool = False
) -> NewInput:
    """With `timeless`, one forecast may serve all dates. With `whole`, all its grid is needed."""
    fields = field_reader(fit, inputs, notes)
    layout = fields.layout
    options = fields.sources.options
    rows = RowReader(layout, options, notes)
    listed = None if inputs.sites is None else options.site_list(inputs.sites, notes)
    tables = {} if inputs.obs is None else rows.tables(inputs.obs)
    places = None if inputs.at is None else rows.table_of_places(inputs.at)
    placing = [table for table in (*tables.values(), places, listed) if table is not None]
    forecast, sources = fields.forecast(timeless=timeless, around=None if whole else placing)
    if not layout.is_tabled:
        _check_selection(options, fit.summary.settings["select"], forecast, placing)
    calendar = layout.calendar if layout.is_tabled or forecast.dates.timeless else forecast.calendar
    observations = None
    if tables:
        observations = rows.observations(tables, calendar, listed)
        sources["obs"] = {"sources": [table.name for table in tables.values()]}
    requests = None if places is None else rows.requests(places, calendar)
    return NewInput(fit, options, forecast, observations, tables, requests, listed, sources)


def read_covered(
    fit: Fit, inputs: CommandInput, notes: Notes, *, timeless: bool = False, whole: bool = False
) -> NewInput:
    """With a fit that covers the observations: this one, the same moved, or its surrogate."""
    first_notes = Notes()
    new = read(fit, inputs, first_notes, timeless=timeless, whole=whole)
    covering = covering_fit(fit, new.observed)
    if is_surrogate(covering, fit):
        return read(covering, inputs, notes, timeless=timeless, whole=whole)
    notes.absorb(first_notes)
    return replace(new, fit=covering)


def covering_fit(fit: Fit, observations: Observations) -> Fit:
    """No other fit could take an observation that has no place, so such are left to this one."""
    model = fit._model
    if (model.covers(observations) | ~observations.is_placed).all():
        return fit
    sites = observations.rows[["site", *observations.geometry.names]].dropna().drop_duplicates()
    are_stations = sites["site"].is_unique and (sites["site"] != "").all()
    if model.can_move and are_stations and len(sites) <= _MOST_MOVED:
        return fit.at_sites(sites)
    return fit._surrogate


def is_surrogate(covering: Fit, fit: Fit) -> bool:
    """A surrogate has a layout of its own, so the input must be read again against it."""
    return covering is not fit and covering._model.answers_anywhere


def moved_to_places(fit: Fit, rows: Observations) -> tuple[Fit, Observations] | None:
    """The fit at the rows' distinct places, with the rows named for those; if it can go there."""
    keys = [*rows.geometry.names, "instrument_sd"]
    places = rows.rows[keys].drop_duplicates()
    if not 0 < len(places) <= _MOST_MOVED or not fit._model.can_move_to(rows.points).all():
        return None
    site = rows.rows.groupby(keys, dropna=False, sort=False).ngroup()
    return fit.at_sites(places.assign(site=range(len(places)))), rows.assign(site=site.astype(str))


def _check_selection(
    options: ReadOptions, fitted: Collection[str], forecast: Forecast, tables: Sequence[Table]
) -> None:
    """What the fit selected need not be in new files, but what the user selects now must."""
    new = {dim: value for dim, value in options.select.items() if dim not in fitted}
    fields = [field for _, field in forecast.layer_fields]
    replace(options, select=new).check_selection(fields, tables)
