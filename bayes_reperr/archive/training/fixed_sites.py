"""Pair observations at fixed sites with the forecast, layer by layer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import eye_array

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.gridded import GriddedForecast
from bayes_reperr.archive.forecasts.protocol import State
from bayes_reperr.archive.forecasts.tabled import TabledForecast, on_common_dates
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.tables.table import Table, TableSource
from bayes_reperr.archive.layer_fields import provenance
from bayes_reperr.archive.limits import check_layer_count
from bayes_reperr.archive.matching.collocation import REACH, with_columns, with_field
from bayes_reperr.archive.matching.levels import by_level, moved_to, standard_levels
from bayes_reperr.archive.matching.pairing import Archive, check_length
from bayes_reperr.archive.matching.stacking import Piece, sites_of, stacked, with_static
from bayes_reperr.archive.matching.state import StateFields
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.observed_variable import ObservedVariable
from bayes_reperr.archive.options import Inputs, ReadOptions, same_source
from bayes_reperr.archive.reading.for_a_fit import read_with_observations
from bayes_reperr.archive.reading.needs import USUAL_NEEDS, Needs
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.space.network import SiteNetwork, operator_within
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.training.layers import about_layer, to_be_fitted
from bayes_reperr.archive.training.site_data import SiteData

ObservedLayers = list[tuple[Layer, ObservedVariable]]


def at_sites(
    obs: TableSource,
    sources: ForecastSources,
    notes: Notes,
    needs: Needs = USUAL_NEEDS,
    listed: Table | None = None,
) -> SiteData:
    """The forecast may be fields or a table. `listed` gives the places of the sites."""
    observations, forecast, inputs, is_joint = read_with_observations(
        obs, listed, sources, needs, notes, moving=False
    )
    pairing = _Pairing(sources.options, needs, notes, same_source(sources.forecast, obs))
    if not is_joint:
        return pairing.of_one_layer(observations, forecast, inputs)
    if isinstance(forecast, TabledForecast):
        archive, network = pairing.with_a_table(observations, forecast)
        tables = [table.name for table in forecast.tables.values()]
        inputs = {"forecast": provenance(tables, archive.fine.layers)}
    else:
        archive, network = pairing.with_fields(observations, StateFields.of(forecast))
    files = [origin.source for origin in observations.origins]
    return SiteData(archive, network, {"obs": provenance(files, archive.fine.layers), **inputs})


@dataclass(frozen=True, eq=False)
class _Pairing:
    options: ReadOptions
    needs: Needs
    notes: Notes
    is_one_table: bool
    """Whether the forecast stands in the table of the observations."""

    def of_one_layer(
        self, observations: Observations, forecast: GriddedForecast | TabledForecast, inputs: Inputs
    ) -> SiteData:
        """Nothing is stacked, so a large forecast can stay on disk."""
        (variable,) = observations.variables
        observed = observations.of_variable(0)
        inputs = {"obs": observations.origins[0].provenance, **inputs}
        if isinstance(forecast, GriddedForecast):
            field = forecast.layer_fields[0].field
            self.options.check_variable([field.quantity, observed.quantity])
            return SiteData(*self._against_a_field(variable, observed, field, self.notes), inputs)
        forecasts = self._forecasts(variable, forecast, self.notes)
        inputs["forecast"] = forecasts.provenance
        return SiteData(*self._against_a_table(variable, observed, forecasts, self.notes), inputs)

    def with_fields(
        self, observations: Observations, forecast: StateFields
    ) -> tuple[Archive, SiteNetwork]:
        matching = self.options.matching
        layers = self._at_standard_levels(observations, forecast)
        check_layer_count(len(layers))
        forecast = forecast.in_units_of([layer for layer, _ in layers])
        positions = np.concatenate([observed.points.positions for _, observed in layers])
        stations = Points(observations.geometry, np.unique(positions, axis=0))
        state = forecast.stacked(stations, REACH, self.notes)
        pieces = []
        for layer, observed in layers:
            with about_layer(layer, self.notes) as notes:
                check_length(len(observed.dates))
                observed, dates = matching.observations(observed, state.dates, notes)
                observed = moved_to(layer, observed, observed.sites(Notes()).points, state, dates)
                field = forecast.field_at(layer, state.dates)
                assert field
                archive, network = self._against_a_field(layer, observed, field, notes)
                pieces.append(Piece(layer, archive, network.sites, observed.covariate_names))
        pieces = to_be_fitted(pieces, self.options, self.notes)
        archive = stacked(pieces, state, matching)
        sites = sites_of(pieces)
        network = SiteNetwork.direct(
            sites, operator_within(sites, state.cells, "forecast", Notes())
        )
        return with_static(archive, forecast.covariates(sites.points)), network

    def with_a_table(
        self, observations: Observations, forecast: TabledForecast
    ) -> tuple[Archive, SiteNetwork]:
        pieces = []
        for index, variable in enumerate(observations.variables):
            every_level = observations.of_variable(index)
            for level in (layer.level for layer in forecast.column(variable)):
                layer = replace(variable, level=level)
                is_at_level = np.isclose(every_level.rows["level"], level or 0, rtol=1e-6, atol=0)
                observed = every_level if level is None else every_level.where(is_at_level)
                with about_layer(layer, self.notes) as notes:
                    check_length(len(observed.dates))
                    forecasts = self._forecasts(layer, forecast, notes)
                    archive, network = self._against_a_table(layer, observed, forecasts, notes)
                    layer = replace(layer, units=archive.units)
                    pieces.append(Piece(layer, archive, network.sites, observed.covariate_names))
        pieces = to_be_fitted(pieces, self.options, self.notes)
        state = self._state_of(pieces, forecast)
        sites = sites_of(pieces)
        Hf = eye_array(len(sites), len(state.cells), format="csr")
        return stacked(pieces, state, self.options.matching), SiteNetwork.direct(sites, Hf)

    def _against_a_field(
        self, layer: Layer, observed: ObservedVariable, field: Field, notes: Notes
    ) -> tuple[Archive, SiteNetwork]:
        has_outliers = self.needs.has_outliers(layer.variable)
        return with_field(observed, field, self.options.matching, notes, has_outliers=has_outliers)

    def _against_a_table(
        self, layer: Layer, observed: ObservedVariable, forecasts: ObservedVariable, notes: Notes
    ) -> tuple[Archive, SiteNetwork]:
        matching = self.options.matching
        has_outliers = self.needs.has_outliers(layer.variable)
        return with_columns(observed, forecasts, matching, notes, has_outliers=has_outliers)

    def _forecasts(self, layer: Layer, forecast: TabledForecast, notes: Notes) -> ObservedVariable:
        """The rows of the observations' own table have had their notes, but not all its cells."""
        if not self.is_one_table:
            return forecast.at_stations(layer, notes)
        again = Notes()
        forecasts = forecast.at_stations(layer, again)
        notes.extend(note for note in again if note.what.startswith("cells"))
        return forecasts

    def _at_standard_levels(
        self, observations: Observations, forecast: StateFields
    ) -> ObservedLayers:
        layers = []
        for index, variable in enumerate(observations.variables):
            observed = observations.of_variable(index)
            if variable.level is None:
                layers.append((variable, observed))
                continue
            column = [layer for layer, _ in forecast.column(variable)]
            levels = standard_levels(observed, column, variable.level_units)
            with self.notes.about(variable.variable) as notes:
                nearest = by_level(observed, levels, column, variable.level_units, notes)
            for position, at_level in nearest.items():
                layers.append((replace(variable, level=float(levels[position])), at_level))
        return layers

    def _state_of(self, pieces: Sequence[Piece], forecast: TabledForecast) -> State:
        """A layer takes its mean on the dates when only others have a forecast."""
        layers = [replace(piece.layer, role="forecast") for piece in pieces]
        parts = [(piece.archive.dates, piece.archive.forecast) for piece in pieces]
        places = [piece.archive.fine for piece in pieces]
        if self.needs.with_spread:
            layers += [replace(piece.layer, role="spread") for piece in pieces]
            parts += [self._spread_of(piece, forecast) for piece in pieces]
            places += [piece.archive.fine for piece in pieces]
        dates, values = on_common_dates(parts)
        cells = Cells.stacked(places, layers)
        for members in cells.points.by_layer.values():
            of_layer = values[:, members]
            values[:, members] = np.where(np.isnan(of_layer), mean_of_present(of_layer), of_layer)
        return State(dates, values, cells)

    def _spread_of(self, piece: Piece, forecast: TabledForecast) -> tuple[Dates, np.ndarray]:
        assert piece.stations
        spreads = forecast.at_stations(replace(piece.layer, role="spread"), Notes())
        dates = piece.archive.dates
        in_piece, in_table = self.options.matching.fields(dates, spreads.dates, Notes())
        return dates[in_piece], spreads.arranged(piece.stations.names)[in_table]
