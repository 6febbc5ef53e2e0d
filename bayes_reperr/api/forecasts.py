"""Read new forecasts as a fit read its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.fields.reader import Field
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableOptions, TableSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading import Reading
from bayes_reperr.archive.reports import at_known_sites
from bayes_reperr.archive.units import size_of_unit
from bayes_reperr.inference.result import Fit


@dataclass(frozen=True, eq=False)
class Forecasts:
    dates: Dates
    states: np.ndarray
    """At the fit's cells, and in its units."""
    field: Field | None = None
    """As it was read, unless that was from a table."""
    unit: float = 1.0
    """The size of the field's own unit, in the fit's."""

    def repeated(self, dates: Dates) -> "Forecasts":
        """A single forecast on each of these dates."""
        return replace(self, dates=dates, states=self.states.repeat(len(dates), axis=0))


def reading_for(
    fit: Fit,
    var: str | None,
    level: float | None,
    select: Mapping[str, object] | None,
    period: tuple[str | None, str | None],
    forecast_columns: Sequence[str],
    table: TableOptions,
) -> Reading:
    """What is not given is as it was for the fit."""
    settings = fit.summary.settings
    return Reading(
        var=fit.summary.inputs["forecast"]["variable"] or None,
        forecast_var=var,
        level=settings["level"] if level is None else level,
        select={**settings["select"], **(select or {})},
        start=period[0],
        end=period[1],
        forecast_columns=forecast_columns or settings["forecast_columns"],
        table=replace(
            table,
            columns=table.columns or settings["table"]["columns"],
            timezone=table.timezone or settings["table"]["timezone"],
        ),
    )


def read_forecasts(
    fit: Fit,
    source: Source | TableSource,
    reading: Reading,
    role: str,
    notes: Notes,
    *,
    timeless: bool = False,
) -> Forecasts:
    if fit._estimate.kind == "columns":
        rows = reading.forecast_rows(source, notes)
        return Forecasts(*at_known_sites(rows, fit.operators["site"].values, notes))
    field = reading.field(cast(Source, source), role, notes, timeless=timeless)
    own = reading.select.keys() - fit.summary.settings["select"].keys()
    Reading(select=dict.fromkeys(own)).check_used([field])
    renamed = reading.var and not reading.forecast_var and field.variable not in ("", reading.var)
    notes.add(bool(renamed), "variables", f"'{field.variable}' taken for '{reading.var}'")
    states = field.in_units(fit.summary.units, notes).at(fit._estimate.coarse)
    return Forecasts(field.dates, states, field, size_of_unit(field.units, fit.summary.units))
