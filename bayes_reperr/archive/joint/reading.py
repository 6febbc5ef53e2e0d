"""From the user's sources to a checked archive of several layers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.sparse import eye_array

from bayes_reperr.archive.by_variable import assignments
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.places import geometry_of
from bayes_reperr.archive.io.tables.reports import placed
from bayes_reperr.archive.io.tables.table import Table, TableSource
from bayes_reperr.archive.joint import columns, tables
from bayes_reperr.archive.joint.sheets import Gridded, Sheet, in_one_geometry, provenance
from bayes_reperr.archive.joint.stacking import Piece, stacked, with_static, without_dependent
from bayes_reperr.archive.joint.state import Sheets, State, StateSources
from bayes_reperr.archive.matching import collocation, pairing
from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading import Inputs, Reading, check_placed, same_source
from bayes_reperr.archive.reports import Reports
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.space.network import SiteNetwork, operator_within
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.errors import InputError, TooFewDates, listing


@dataclass(frozen=True, eq=False)
class JointReading:
    """What `Reading.archive` and `Reading.reports` do, for several layers."""

    reading: Reading
    forecast: Source | TableSource
    predictors: Source | None
    operators: Mapping[str, Callable]
    spread: bool
    notes: Notes

    def archive(self, truth: Source, *, keep_gaps: bool, on_sphere: bool) -> tuple[Archive, Inputs]:
        reading, notes = self.reading, self.notes
        with ExitStack() as stack:
            fine, sources = Gridded(truth, "truth", reading, stack, notes), self._sources(stack)
            shared = [name for name in self.operators if name in fine.held]
            variables = self._variables(shared, fine.only, sources)
            observed = [
                Sheet(replace(sheet.layer, source=source), sheet.field)
                for name, source in variables.items()
                for sheet in fine.sheets(_or_only(name, fine, len(variables)), "observed")
            ]
            sheets = sources.for_a_fit(list(variables.values()), spread=self.spread)
        reading.check_selection([sheet.field for sheet in (*observed, *sheets.varying)], [])
        every = [*observed, *sheets.varying, *sheets.static]
        every, count = in_one_geometry(every, notes, on_sphere=on_sphere), len(observed)
        observed, sheets = every[:count], sheets.replaced(every[count:])
        sheets = sheets.in_units_of([sheet.layer for sheet in observed])
        state = sheets.stacked(observed[0].field.grid.points, pairing.REACH, notes)

        pieces = []
        for layer, field in observed:
            _check_levels(layer, sheets)
            with self._about(layer) as own:
                if not Sheet(layer, field).varies:
                    own.add(1, "layers", "empty or constant, and left out")
                elif coarse := sheets.field_at(layer, state.dates):
                    archive = pairing.pair(
                        field, coarse, reading.matching, own, keep_gaps=keep_gaps
                    )
                    pieces.append(Piece(replace(layer, units=archive.units), archive))
                else:
                    own.add(1, "layers", "above or below all the forecast's levels, and left out")
        archive = stacked(self._checked(pieces), state, reading.matching)
        archive = replace(archive, noise_sd=archive.noise_sd + reading.truth_noise_sd)
        inputs = {"truth": provenance(fine.names, archive.fine.layers), **sheets.inputs}
        return with_static(archive, sheets.covariates(archive.fine.points)), inputs

    def reports(
        self, obs: TableSource, listed: Table | None, *, wild: Callable[[str], bool]
    ) -> tuple[Archive, SiteNetwork, Inputs]:
        """`wild` says of a variable whether gross errors are expected."""
        reading, notes = self.reading, self.notes
        names = [] if listed is None else listed.text("site").tolist()

        def tables_of(candidates: Sequence[str]) -> dict[str, Table]:
            """Unless the user names the variables, any that the forecast has will do."""
            wanted = list(reading.variables) or list(candidates) * (len(candidates) > 1)
            found = tables.by_variable(obs, wanted, names, reading, notes)
            if absent := [name for name in reading.variables if name not in found]:
                raise tables.lacking(absent, list(found))
            return found or tables.by_variable(obs, [], names, reading, notes)

        if reading.as_table(self.forecast):
            return self._with_columns(obs, tables_of([]), listed, wild)

        with ExitStack() as stack:
            sources = self._sources(stack)
            found = tables_of([*self.operators, *sources.forecast.held])
            known = [name for name in found if name in (*sources.forecast.held, *self.operators)]
            variables = self._variables(known, lambda: _only(found, sources), sources)
            sheets = sources.for_a_fit(list(variables.values()), spread=self.spread)
        if len(found) == len(variables) == 1:
            found = dict(zip(variables, found.values(), strict=True))
        unused = [name for name in found if name not in variables]
        why = f"not fitted, since --var or the forecast lacks them: {listing(unused)}"
        notes.add(len(unused), "variables of the reports", why)
        reading.check_selection([sheet.field for sheet in sheets.varying], list(found.values()))
        places = found[next(iter(variables))] if listed is None else listed
        every, on_sphere = [*sheets.varying, *sheets.static], geometry_of(places).spherical
        sheets = sheets.replaced(in_one_geometry(every, notes, on_sphere=on_sphere))
        check_placed(sheets.varying[0].field, places)

        layers = [
            pair
            for name, source in variables.items()
            for pair in self._layers(Layer(name, source=source), found[name], listed, sheets)
        ]
        sheets = sheets.in_units_of([layer for layer, _ in layers])
        stations = np.unique(np.concatenate([own.points.positions for _, own in layers]), axis=0)
        geometry = sheets.varying[0].field.grid.geometry
        state = sheets.stacked(Points(geometry, stations), collocation.REACH, notes)
        pieces = self._checked(list(self._collocated(layers, sheets, state, wild)))
        archive, sites = stacked(pieces, state, reading.matching), _sites(pieces)
        network = SiteNetwork.direct(
            sites, operator_within(sites, state.cells, "forecast", Notes())
        )
        files = [found[name].name for name in variables]
        inputs = {"obs": provenance(files, archive.fine.layers), **sheets.inputs}
        return with_static(archive, sheets.covariates(sites.points)), network, inputs

    def _sources(self, stack: ExitStack) -> StateSources:
        given = cast(Source, self.forecast), self.predictors, self.operators
        return StateSources(*given, self.reading, stack, self.notes)

    def _variables(
        self, shared: Sequence[str], only: Callable[[], str], sources: StateSources
    ) -> dict[str, str]:
        """Those that the user named; or else those that are `shared`, or the `only` one.

        A single variable takes a single operator, or the forecast's only field, by whatever name.
        """
        reading = self.reading
        variables = reading.variables or {name: name for name in shared or [only()]}
        if len(variables) == 1:
            ((name, source),) = variables.items()
            if len(self.operators) == 1:
                sources.operators = dict.fromkeys([source], *self.operators.values())
            elif not (reading.pair or source in self.operators):
                variables[name] = reading.forecast_var or _or_only(source, sources.forecast, 1)
        return variables

    def _layers(
        self, layer: Layer, table: Table, listed: Table | None, sheets: Sheets
    ) -> list[tuple[Layer, Reports]]:
        """One variable's reports, level by level."""
        reading, column = self.reading.of_variable(layer.variable), sheets.column(layer)
        field, levels = column[0].field, [sheet.layer for sheet in column]
        with self.notes.about(layer.label) as notes:
            reports, table, units = tables.reports_of(
                table, levels, field.dates.calendar, reading, notes
            )
            facts = field.grid.geometry, reading.covariates, reading.instrument_sd
            reports = placed(reports, table, listed, *facts, notes)
            own = collocation.units_against(reports, field, notes) or field.units
            layer, reports = replace(layer, units=own), replace(reports, units=own)
            if levels[0].level is None:
                return [(layer, reports)]
            standard = tables.standard_levels(reports, levels, units)
            return [
                (replace(layer, level=float(standard[index]), level_units=units), some)
                for index, some in tables.by_level(reports, standard, levels, units, notes).items()
            ]

    def _collocated(
        self,
        layers: Sequence[tuple[Layer, Reports]],
        sheets: Sheets,
        state: State,
        wild: Callable[[str], bool],
    ) -> Iterator[Piece]:
        matching = self.reading.matching
        for layer, reports in layers:
            with self._about(layer) as notes:
                pairing.check_length(len(reports.dates))
                reports, rows = matching.reports(reports, state.dates, notes)
                reports = tables.moved_to(
                    layer, reports, reports.sites(Notes()).points, state, rows
                )
                field = sheets.field_at(layer, state.dates)
                assert field
                archive, network = collocation.with_field(
                    reports, field, matching, notes, wild=wild(layer.variable)
                )
                yield Piece(layer, archive, network.sites, reports.covariate_names)

    def _with_columns(
        self,
        obs: TableSource,
        found: Mapping[str, Table],
        listed: Table | None,
        wild: Callable[[str], bool],
    ) -> tuple[Archive, SiteNetwork, Inputs]:
        """A forecast that is given at the sites."""
        if self.predictors is not None or self.operators or self.reading.pair:
            raise InputError(
                "--predictors, --operator and --pair need a gridded forecast, and this one is a "
                "table. Leave them out."
            )
        reading, same = self.reading, same_source(self.forecast, obs)
        whole = None if same else reading.forecast_table(self.forecast, self.notes)
        pieces, inputs, forecasts = [], Inputs(), dict[str, Table]()
        for name in (names := list(reading.variables or found)):
            table, layer = found[name], Layer(name or "value", source=name or "value")
            for own in columns.levels_in(table, layer, reading):
                with self._about(own) as notes:
                    rows = columns.rows_of(table, own, reading, alone=True)
                    assert rows
                    beside = (
                        columns.forecast_rows(whole, own, reading, alone=len(names) == 1)
                        if whole
                        else rows
                    )
                    forecasts[own.label], how = (
                        beside,
                        replace(reading.of_variable(name), level=None),
                    )
                    archive, network, inputs = how.reports(
                        rows, beside, notes, listed=listed, wild=wild(name)
                    )
                    count = 0 if archive.covariates is None else archive.covariates.shape[1]
                    known = list(map(str, range(count)))
                    pieces.append(
                        Piece(replace(own, units=archive.units), archive, network.sites, known)
                    )
        pieces = self._checked(pieces)
        sites = _sites(pieces)
        state = columns.state_of(pieces, forecasts, self.reading, spread=self.spread)
        archive = stacked(pieces, state, self.reading.matching)
        Hf = eye_array(len(sites), len(state.cells), format="csr")
        layers = archive.fine.layers
        inputs = {role: provenance((one or {})["sources"], layers) for role, one in inputs.items()}
        return archive, SiteNetwork.direct(sites, Hf), inputs

    @contextmanager
    def _about(self, layer: Layer) -> Iterator[Notes]:
        """A level with too few dates is left out, but a whole variable never is."""
        try:
            with self.notes.about(layer.label) as notes:
                yield notes
        except TooFewDates:
            if layer.level is None:
                raise
            with self.notes.about(layer.label) as notes:
                notes.add(1, "levels", f"left out, with fewer than {pairing.FEWEST_DATES} dates")

    def _checked(self, pieces: Sequence[Piece]) -> list[Piece]:
        reading, fitted = self.reading, {piece.layer.variable for piece in pieces}
        if not pieces or (len(reading.variables) > 1 and reading.variables.keys() - fitted):
            raise InputError(
                f"No layer of {listing(reading.variables.keys() - fitted or ['the observations'])} "
                f"can be fitted. Each needs {pairing.FEWEST_DATES} dates, within the forecast's "
                "levels."
            )
        named = {
            "--obs-units": assignments(reading.obs_units or ""),
            "--instrument-sd": reading.instrument_sds,
        }
        for option, names in named.items():
            if unknown := [name for name in names if name not in fitted]:
                raise InputError(
                    f"{option} names {listing(unknown)}, but the fit is of "
                    f"{listing(sorted(fitted))}."
                )
        plain = {
            "--instrument-sd": reading.instrument_sd,
            "--truth-noise-sd": reading.truth_noise_sd,
        }
        units = dict.fromkeys(piece.layer.units for piece in pieces)
        for option in (option for option, sd in plain.items() if sd and len(units) > 1):
            remedy = (
                "Give it as VARIABLE=SD,VARIABLE=SD" if "instrument" in option else "Leave it out"
            )
            raise InputError(f"One {option} cannot serve variables in {listing(units)}. {remedy}.")
        return without_dependent(pieces, self.notes)


def _sites(pieces: Sequence[Piece]) -> Sites:
    stations = [piece.stations for piece in pieces if piece.stations]
    return Sites.stacked(stations, [piece.layer for piece in pieces])


def _or_only(name: str, source: Gridded, variables: int) -> str:
    """The name of a single variable need not match a source that has only one field."""
    return name if name in source.held or variables > 1 or len(source.held) > 1 else source.only()


def _only(found: Mapping[str, Table], sources: StateSources) -> str:
    """The variable of reports that share no name with the forecast."""
    if len(found) > 1:
        raise InputError(
            f"The reports have several variables: {listing(found, 20)}. The forecast has none "
            f"of them ({listing(sources.forecast.held, 20)}). Choose one with --var, and say what "
            "each is held against with --pair OBSERVED=FORECAST."
        )
    return next(iter(found)) or next(iter(sources.operators), None) or sources.forecast.only()


def _check_levels(layer: Layer, sheets: Sheets) -> None:
    column = [sheet.layer for sheet in sheets.column(layer)]
    if (layer.level is None) != (column[0].level is None):
        several = "forecast" if layer.level is None else "truth"
        raise InputError(
            f"Of {layer.variable}, only the {several} has several levels. Choose one with --level."
        )
