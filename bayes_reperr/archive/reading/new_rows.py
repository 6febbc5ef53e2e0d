"""Read new observations, or places to predict at, against the layout of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_reperr.archive.io.tables.places import once_each, respelled, site_facts
from bayes_reperr.archive.io.tables.reader import read_table
from bayes_reperr.archive.io.tables.requests import requested
from bayes_reperr.archive.io.tables.selection import refuse_corrected
from bayes_reperr.archive.io.tables.table import Table, TableSource
from bayes_reperr.archive.layout import Layout
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.rows import read_variable
from bayes_reperr.archive.reading.units import as_rate
from bayes_reperr.archive.reading.variables import lacking, split_by_variable, tables_by_variable
from bayes_reperr.archive.space.layers import Layer, in_level_units
from bayes_reperr.archive.units import convert, size_of_unit
from bayes_reperr.errors import InputError, NoUsableRows, listing


@dataclass(frozen=True, eq=False)
class RowReader:
    """Reads a fit's variables in the fit's units, whatever its model."""

    layout: Layout
    options: ReadOptions
    notes: Notes

    def tables(self, obs: TableSource) -> dict[int, Table]:
        """The rows of each variable that the source has, by its position in the layout."""
        options = self.options
        names = [variable.variable for variable in self.layout.variables]
        hints = (
            self.layout.names_of_the_only_variable(self.options.forecast_var)
            if len(names) == 1
            else []
        )
        stations = self.layout.stations.rows["site"].unique().tolist()
        wanted = hints[:1] if len(names) == 1 else names
        tables = tables_by_variable(obs, wanted, stations, options, self.notes, hints)
        if len(names) == 1:
            held = [name for name in hints if name in tables]
            held = list(tables) if len(tables) == 1 else held
            tables = {names[0]: tables[held[0]]} if held else tables
        absent = [name for name in names if name not in tables]
        if absent == names:
            raise lacking(wanted, list(tables))
        self.notes.add(len(absent), "variables", f"without observations: {listing(absent)}")
        return {index: tables[name] for index, name in enumerate(names) if name in tables}

    def observations(
        self, tables: Mapping[int, Table], calendar: str, listed: Table | None = None
    ) -> Observations:
        """Read the `tables`. `listed` gives places to sites, and a row that gets none has NaN."""
        layout = self.layout
        self._check_instrument_sd()
        parts = {}
        for index, table in tables.items():
            refuse_corrected(table)
            variable = layout.variables[index]
            with self.notes.about(layout.stations.subject(variable)) as notes:
                try:
                    parts[index] = self._rows(variable, table, calendar, listed, notes)
                except NoUsableRows:
                    if len(tables) == 1:
                        raise
                    notes.add(1, "variables", "without usable observations")
        if not parts:
            raise InputError("No observation is usable. Check their values, --start and --end.")
        observations = Observations.stacked(parts, layout.geometry, layout.variables)
        return self._identified(observations.holding(observations.rows))

    def table_of_places(self, source: TableSource) -> Table:
        otherwise = [["time", "x"], ["time", "site"]]
        options = self.options.table
        return read_table(source, ["time", "lat", "lon"], options, self.notes, otherwise)

    def requests(self, table: Table, calendar: str) -> Observations:
        """Every row of a table of times and places, in its order."""
        layout = self.layout
        parts = {}
        for index, part in self._requests_by_variable(table).items():
            variable = layout.variables[index]
            column = layout.column(variable)
            rows = requested(part, column, layout.geometry, calendar, layout.covariates, self.notes)
            levels = rows["level"].to_numpy(dtype=float)
            parts[index] = rows.assign(
                level=in_level_units(levels, column[0].level_units, variable.level_units)
            )
        requests = Observations.stacked(parts, layout.geometry, layout.variables)
        requests = self._identified(requests.holding(requests.rows.loc[table.cells.index]))
        for axis in layout.geometry.names:
            blamed = axis if table.has(axis) else "site"
            table.refuse(np.isnan(requests[axis]), blamed, "gives no place")
        return requests

    def _check_instrument_sd(self) -> None:
        units = dict.fromkeys(variable.units for variable in self.layout.variables)
        if self.options.instrument_sd is not None and len(units) > 1:
            raise InputError(
                f"One --instrument-sd cannot serve variables in {listing(units)}. Give each row "
                "its own, in a column instrument_sd."
            )

    def _rows(
        self, variable: Layer, table: Table, calendar: str, listed: Table | None, notes: Notes
    ) -> pd.DataFrame:
        layout = self.layout
        options = self.options.of_variable(variable.variable)
        observed, table, level_units = read_variable(
            table, layout.column(variable), calendar, options, notes, moving=True
        )
        rows = self._with_facts(observed.rows, table, listed, notes)
        if options.instrument_sd is not None:
            rows = rows.fillna({"instrument_sd": options.instrument_sd})
        units = as_rate(observed.units, variable.units, layout.step, calendar) or variable.units
        values = rows["value"].to_numpy()
        return rows.assign(
            value=convert(values, units, variable.units or units, "the observations"),
            instrument_sd=rows["instrument_sd"] * size_of_unit(units, variable.units),
            level=in_level_units(rows["level"].to_numpy(), level_units, variable.level_units),
        )

    def _with_facts(
        self, rows: pd.DataFrame, table: Table, listed: Table | None, notes: Notes
    ) -> pd.DataFrame:
        """Add the rows' positions and covariates. A list of sites outranks the table itself."""
        geometry = self.layout.geometry
        covariates = self.layout.covariates
        table = table.where(table.cells.index.isin(rows.index))
        facts = site_facts(table, geometry, covariates, notes)
        facts = facts.assign(instrument_sd=rows["instrument_sd"])
        if listed is not None:
            of_sites = site_facts(listed, geometry, covariates, notes)
            of_sites = once_each(listed, of_sites, geometry, notes)
            names = respelled(rows["site"], of_sites.index, listed.name, notes)
            facts = of_sites.reindex(names).set_axis(rows.index).combine_first(facts)
        facts = facts.reindex(columns=list(dict.fromkeys([*facts, *geometry.names])))
        return rows.drop(columns="instrument_sd").join(facts)

    def _identified(self, rows: Observations) -> Observations:
        """A station's name gives its place, and its place its name."""
        stations = self.layout.stations
        rows = self._respelled(rows).at_stations_of(stations)
        return rows.named_for(stations, self.layout.same_place)

    def _respelled(self, rows: Observations) -> Observations:
        """A name that a spreadsheet has changed is its station's, unless the row lies elsewhere."""
        stations = self.layout.stations
        known = pd.Index(stations.rows["site"].unique())
        names = rows.rows["site"]
        spelt = respelled(names, known, "the fit", Notes())
        changed = np.flatnonzero(spelt != names)
        if not len(changed):
            return rows
        unplaced = dict.fromkeys(rows.geometry.names, np.nan)
        home = rows.assign(site=spelt, **unplaced).where(changed).at_stations_of(stations)
        is_elsewhere = rows.points[changed].distance(home.points) > self.layout.same_place
        accepted = changed[~is_elsewhere]
        names = names.copy()
        names.iloc[accepted] = respelled(names.iloc[accepted], known, "the fit", self.notes)
        return rows.assign(site=names)

    def _requests_by_variable(self, table: Table) -> dict[int, Table]:
        names = [variable.variable for variable in self.layout.variables]
        if not table.has("variable"):
            if len(names) == 1:
                return {0: table}
            raise InputError(
                f"{table.name} needs a column 'variable', with any of: {listing(names)}."
            )
        held = table.text("variable")
        if len(names) == held.nunique() == 1:
            is_renamed = names[0] and held.iloc[0] not in self.layout.names_of_the_only_variable(
                self.options.forecast_var
            )
            self.notes.add(
                bool(is_renamed), "variables", f"'{held.iloc[0]}' taken for '{names[0]}'"
            )
            return {0: table}
        table.refuse(~held.isin(names), "variable", f"is none of the fit's: {listing(names)}")
        return {names.index(name): part for name, part in split_by_variable(table).items()}
