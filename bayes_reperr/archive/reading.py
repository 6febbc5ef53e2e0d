"""From the user's sources and options to a checked archive and network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import pandas as pd

from bayes_reperr.archive.io.fields.layout import Selection
from bayes_reperr.archive.io.fields.reader import Field, read_field
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import (
    Table,
    TableOptions,
    TableSource,
    is_table,
    read_table,
    source_name,
)
from bayes_reperr.archive.matching.collocation import with_columns, with_field
from bayes_reperr.archive.matching.pairing import Archive, pair
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reports import (
    Reports,
    for_reports,
    forecast_values,
    geometry_of,
    read_reports,
    read_rows,
)
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.network import SiteNetwork, connect
from bayes_reperr.archive.space.sites import read_sites, spread_sites
from bayes_reperr.archive.units import convert
from bayes_reperr.errors import InputError, require_non_negative


@dataclass(frozen=True)
class Reading:
    """How to read the sources. Each field is the argument of `fit` with the same name."""

    var: str | None = None
    truth_var: str | None = None
    forecast_var: str | None = None
    level: float | None = None
    select: Mapping[str, object] = field(default_factory=dict)
    start: str | None = None
    end: str | None = None
    match_days: bool = False
    periodic: bool = False
    instrument_sd: float | None = None
    truth_noise_sd: float = 0.0
    forecast_columns: Sequence[str] = ()
    obs_units: str | None = None
    covariates: Sequence[str] | None = None
    table: TableOptions = field(default_factory=TableOptions)

    def __post_init__(self) -> None:
        require_non_negative(instrument_sd=self.instrument_sd, truth_noise_sd=self.truth_noise_sd)

    def field(
        self,
        source: Source,
        role: str,
        notes: Notes,
        *,
        timeless: bool = False,
        streamed: bool = False,
    ) -> Field:
        """Read the truth or the forecast. `var` need not match a file that has only one field."""
        own = self.truth_var if role == "truth" else self.forecast_var
        selection = Selection(
            own or self.var,
            not own,
            self.level,
            self.select,
            self.start,
            self.end,
            self.periodic,
            timeless,
        )
        return read_field(source, role, selection, notes, streamed=streamed)

    def archive(
        self,
        truth: Source,
        forecast: Source,
        notes: Notes,
        *,
        keep_gaps: bool = False,
        streamed: bool = False,
    ) -> tuple[Archive, dict]:
        """The paired fields, and a record of where each came from."""
        fields = {"truth": self.field(truth, "truth", notes, streamed=streamed)}
        fields["forecast"] = self.field(forecast, "forecast", notes)
        self.check_used(list(fields.values()))
        archive = pair(
            fields["truth"],
            fields["forecast"],
            notes,
            match_days=self.match_days,
            keep_gaps=keep_gaps,
        )
        archive = replace(archive, noise_sd=archive.noise_sd + self.truth_noise_sd)
        return archive, {role: one.provenance for role, one in fields.items()}

    def reports(
        self, obs: TableSource, forecast: Source | TableSource, notes: Notes, *, wild: bool = False
    ) -> tuple[Archive, SiteNetwork, dict]:
        """Reports paired with a gridded forecast or a table of forecasts, and their sources.

        With `wild`, gross errors are expected, and so are not taken for a mistake in the units.
        """
        table = read_table(obs, ["time", "site", "value"], self.table, notes)
        inputs: dict[str, dict] = {"obs": {"sources": [table.name], "variable": ""}}
        values = table.numbers("value")

        def reports(geometry: Geometry, calendar: str) -> Reports:
            usable = read_rows(table, values, calendar, (self.start, self.end), notes)
            found = read_reports(*usable, geometry, self.instrument_sd, self.covariates, notes)
            return replace(found, wild=wild)

        if source := self._as_table(forecast):
            geometry, same = geometry_of(table), source[0] is obs or str(source[0]) == table.name
            found = reports(geometry, "standard")
            rows = self.forecast_rows(table if same else source[0], Notes() if same else notes)
            inputs["forecast"] = {"sources": [source_name(source[0])], "variable": ""}
            at_sites = for_reports(rows, found, match_days=self.match_days)
            return *with_columns(found, at_sites, geometry, self.obs_units or "", notes), inputs

        field = self.field(cast(Source, forecast), "forecast", notes)
        self.check_used([field])
        found = reports(field.grid.geometry, field.dates.calendar)
        if units := self.obs_units or _gauge_units(field, found, notes):
            field = field.in_units(units, notes)
        inputs["forecast"] = field.provenance
        return *with_field(found, field, notes, match_days=self.match_days), inputs

    def forecast_rows(self, source: Table | Source | TableSource, notes: Notes) -> pd.DataFrame:
        """The time, site and value of each forecast in a table."""
        if not isinstance(source, Table):
            if not (found := self._as_table(source)):
                raise InputError("This fit takes its forecasts as a table, with time and site.")
            source = read_table(found[0], ["time", "site"], self.table, notes)
        values = forecast_values(source, self.forecast_columns)
        return read_rows(source, values, "standard", (self.start, self.end), notes)[1]

    def _as_table(self, source: Source | TableSource) -> list[TableSource]:
        """A list of the one table that a forecast is, or an empty list for a gridded one."""
        parts = list(source) if isinstance(source, list | tuple) else [source]
        if not (self.forecast_columns or any(map(is_table, parts))):
            return []
        if len(parts) != 1:
            raise InputError("Forecasts at the sites must be in one table. Join the files.")
        return cast(list[TableSource], parts)

    def network(
        self, sites: TableSource | None, fine: Cells, coarse: Cells, notes: Notes
    ) -> SiteNetwork:
        """The user's sites, or evenly spread ones."""
        if sites is None:
            return connect(spread_sites(fine, self.instrument_sd), fine, coarse, notes)
        listed = read_sites(sites, fine.grid.geometry, self.instrument_sd, self.table, notes)
        return connect(listed, fine, coarse, notes)

    def check_used(self, fields: list[Field]) -> None:
        """An option that no source answers to is a mistake, which must not pass in silence."""
        names = [one.variable for one in fields]
        if self.var and self.var not in names:
            raise InputError(f"No source has a variable '{self.var}', only: {', '.join(names)}.")
        for dim in (dim for dim in self.select if not any(dim in one.axes for one in fields)):
            raise InputError(f"No source has a dimension '{dim}'. Check --select.")


def _gauge_units(forecast: Field, reports: Reports, notes: Notes) -> str | None:
    """mm/day, for reports that are far from a forecast's water flux, but near it in those units."""
    try:
        factor = convert(np.ones(1), forecast.units, "mm/day", "the forecast")[0]
    except InputError:
        return None
    modelled, measured = np.nanmean(forecast.values), np.nanmean(reports.values)
    if factor < 1000 or not measured / 3 < factor * modelled < 3 * measured:
        return None
    why = f"taken to be in mm/day, not {forecast.units}; --obs-units says otherwise"
    notes.add(np.isfinite(reports.values).sum(), "reports", why)
    return "mm/day"
