"""Read new forecasts as a fit read its own."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.files import Source, open_source
from bayes_reperr.archive.io.tables.table import TableOptions, TableSource
from bayes_reperr.archive.matching.known_sites import at_known_sites
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading import Reading
from bayes_reperr.archive.units import size_of_unit
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.results.outline import Outline

_MEMBER_NAMES = ("member", "members", "number", "realization", "ensemble", "ens", "ensemble_member")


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
    fit: Outline,
    var: str | None,
    level: float | None,
    select: Mapping[str, object] | None,
    period: tuple[str | None, str | None],
    forecast_columns: Sequence[str],
    table: TableOptions,
) -> Reading:
    """What is not given is as it was for the fit."""
    settings = fit.settings
    return Reading(
        var=fit.variable or None,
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
    fit: Outline,
    source: Source | TableSource,
    reading: Reading,
    role: str,
    notes: Notes,
    *,
    timeless: bool = False,
) -> Forecasts:
    if fit.kind == "columns":
        rows = reading.forecasts(source, fit.units, notes)
        return Forecasts(rows.dates, at_known_sites(rows, fit.sites.values, notes))
    field = _field(fit, cast(Source, source), reading, role, notes, timeless=timeless)
    own = reading.select.keys() - fit.settings["select"].keys()
    Reading(select=dict.fromkeys(own)).check_used([field])
    variable = field.quantity.variable
    renamed = reading.var and not reading.forecast_var and variable not in ("", reading.var)
    notes.add(bool(renamed), "variables", f"'{variable}' taken for '{reading.var}'")
    states = field.in_units(fit.units, notes).at(fit.coarse)
    return Forecasts(field.dates, states, field, size_of_unit(field.units, fit.units))


def read_members(source: Source, reading: Reading, fit: Outline, notes: Notes) -> list[Field]:
    """Each member of an ensemble, whose file has a dimension such as `member`."""
    with ExitStack() as stack:
        name, arrays, _ = open_source(source, "ensemble", stack)[0]
        axes = [a[dim] for a in arrays for dim in a.dims if str(dim).lower() in _MEMBER_NAMES]
        if not axes or axes[0].size < 2:
            raise InputError(
                f"{name} needs two or more members, along one of: {listing(_MEMBER_NAMES, 9)}."
            )
        dim, values = str(axes[0].name), axes[0].values.tolist()
    if len(set(values)) < len(values):
        raise InputError(f"{name} repeats labels along '{dim}'. Number its members one by one.")
    readings = [replace(reading, select={**reading.select, dim: value}) for value in values]
    own = [notes, *(Notes() for _ in values[1:])]  # The first member's notes speak for all.
    return [
        _field(fit, source, one, "ensemble", said, timeless=True).in_units(fit.units, said)
        for one, said in zip(readings, own, strict=True)
    ]


def _field(
    fit: Outline, source: Source, reading: Reading, role: str, notes: Notes, *, timeless: bool
) -> Field:
    field = reading.field(source, role, notes, timeless=timeless)
    return field.on_sphere(notes) if fit.coarse.grid.geometry.spherical else field
