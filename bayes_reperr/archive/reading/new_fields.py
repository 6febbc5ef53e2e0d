"""Read a new forecast, ensemble or truth against the layout of a fit."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from bayes_reperr.archive.forecasts.gridded import GriddedForecast
from bayes_reperr.archive.forecasts.protocol import Forecast
from bayes_reperr.archive.forecasts.tabled import TabledForecast
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.fields.reader import selections_of_members
from bayes_reperr.archive.io.fields.selection import MEMBER_NAMES
from bayes_reperr.archive.io.files import Source, open_source
from bayes_reperr.archive.io.tables.places import places_in
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.layer_fields import GriddedSource, LayerField, in_one_geometry, of_layer
from bayes_reperr.archive.layout import Layout
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import Inputs
from bayes_reperr.archive.reading.sources import ForecastSources, OpenFields, with_derived
from bayes_reperr.archive.space.grid import Grid
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class FieldReader:
    """Reads a fit's layers in the fit's units, whatever its model."""

    layout: Layout
    sources: ForecastSources
    notes: Notes

    def __post_init__(self) -> None:
        roles = self.layout.roles
        if self.sources.operators and "derived" not in roles:
            raise InputError("This fit was made without --operator. Leave it out, or fit again.")

    def forecast(
        self, *, timeless: bool, around: Sequence[Table] | None = None
    ) -> tuple[Forecast, Inputs]:
        """The forecast and a record of its source. With `timeless`, a field needs no time.

        If only the places of some tables and of the fit's stations are needed, a large grid may be
        read just `around` those.
        """
        layout = self.layout
        if layout.is_tabled:
            return self._tabled()
        layers = [layer for layer in layout.state if layer.role != "static"]
        with ExitStack() as stack:
            opened = OpenFields(self.sources, "forecast", stack, self.notes)
            layer_fields = self._fields(opened, layers, timeless, self._region(around))
        static = [
            climate.layer_field for climate in layout.climates if climate.layer.role == "static"
        ]
        forecast = GriddedForecast([*layer_fields, *static], self.sources.options.matching)
        if layout.climates and not forecast.dates.timeless:
            forecast.dates.check_like(layout.calendar)
        return forecast, {"forecast": {"sources": opened.forecast.names}}

    def members(self, ensemble: Source) -> list[Forecast]:
        """The layers that an analysis changes, from each member along a dimension of the files."""
        if self.layout.is_tabled:
            raise InputError(
                "This fit's forecast is a table, so it has no grid for the members of --ensemble. "
                "Give their covariance between the sites with --background-error."
            )
        options = self.sources.options
        layers = [layer for layer in self.layout.state if layer.role in ("forecast", "derived")]
        members: list[Forecast] = []
        with ExitStack() as stack:
            files = open_source(ensemble, "ensemble", stack)
            whole = replace(options.selection("ensemble"), variable=layers[0].variable)
            selections = selections_of_members(files, whole)
            if not selections:
                raise InputError(
                    f"{files[0].name} needs two or more members, along one of: "
                    f"{listing(MEMBER_NAMES, 9)}."
                )
            for selection in selections:
                sources = ForecastSources(ensemble, replace(options, select=selection.select))
                notes = Notes() if members else self.notes  # The first member's speak for all.
                opened = OpenFields(sources, "ensemble", stack, notes)
                layer_fields = self._fields(opened, layers, True, self._region(None))
                members.append(GriddedForecast(layer_fields, options.matching))
        return members

    def truth(self, source: Source) -> tuple[list[LayerField], Inputs]:
        """The observed layers of a fine field, with a record of its source."""
        layers = self.layout.observed
        options = self.sources.options
        names = list(dict.fromkeys(layer.variable for layer in layers))
        is_alone = len(layers) == 1
        levels = []
        with ExitStack() as stack:
            fine = GriddedSource(source, "truth", options, stack, self.notes)
            for name in names:
                in_files = fine.chosen(name, options.truth_var) if len(names) == 1 else name
                read = fine.layer_fields(in_files, "observed", is_alone=is_alone, streamed=is_alone)
                levels += [layer_field.named(name) for layer_field in read]
        layer_fields = [of_layer(levels, layer, self.notes) for layer in layers]
        on_sphere = self.layout.geometry.spherical
        layer_fields = in_one_geometry(layer_fields, self.notes, on_sphere=on_sphere)
        return layer_fields, {"truth": {"sources": fine.names}}

    def _tabled(self) -> tuple[Forecast, Inputs]:
        layout = self.layout
        names = {variable.variable: [variable.variable] for variable in layout.variables}
        if len(names) == 1:
            names = dict.fromkeys(
                names, self.layout.names_of_the_only_variable(self.sources.options.forecast_var)
            )
        tables = self.sources.forecast_tables(names, self.notes)
        options = self.sources.options
        forecast = TabledForecast(tables, layout.state, options, layout.calendar, layout.stations)
        return forecast, {"forecast": {"sources": [table.name for table in tables.values()]}}

    def _region(self, tables: Sequence[Table] | None) -> Points | None:
        """What to read a sampled grid around. No places at all stand for the whole of it."""
        layout = self.layout
        if not layout.climates:
            return None
        if tables is None:
            return layout.stations.points[:0]
        places = [layout.stations.points]
        if tables:
            places.append(places_in(tables, layout.geometry))
        return Points(layout.geometry, np.concatenate([points.positions for points in places]))

    def _fields(
        self, opened: OpenFields, layers: Sequence[Layer], timeless: bool, around: Points | None
    ) -> list[LayerField]:
        in_files = [layer for layer in layers if layer.role != "derived"]
        layer_fields = opened.like(in_files, timeless=timeless, around=around)
        if len(in_files) < len(layers):
            layer_fields = self._with_derived(layer_fields, layers)
        on_sphere = self.layout.geometry.spherical
        layer_fields = in_one_geometry(layer_fields, opened.notes, on_sphere=on_sphere)
        grids = {
            (climate.layer.field, climate.layer.level): climate.grid
            for climate in self.layout.climates
        }
        if not grids:
            return layer_fields
        return [
            LayerField(layer, _on_a_grid_like(grids[layer.field, layer.level], field))
            for layer, field in layer_fields
        ]

    def _with_derived(
        self, layer_fields: Sequence[LayerField], layers: Sequence[Layer]
    ) -> list[LayerField]:
        """The operators see each variable in the units that its files had for the fit."""
        names = list(dict.fromkeys(layer.variable for layer in layers if layer.role == "derived"))
        operators = self.sources.operators
        if len(names) == len(operators) == 1:
            operators = dict(zip(names, operators.values(), strict=True))
        if absent := [name for name in names if name not in operators]:
            raise InputError(f"This fit has your operator for {listing(absent)}. Give --operator.")
        in_files = (layer for layer in layers if layer.role != "derived")
        as_fitted = [
            LayerField(layer, field)
            for layer, (_, field) in zip(in_files, layer_fields, strict=True)
        ]
        used = {name: operators[name] for name in names}
        every = [*layer_fields, *with_derived(as_fitted, used, self.sources.options)]
        return [of_layer(every, layer, Notes()) for layer in layers]


def _on_a_grid_like(fitted: Grid, field: Field) -> Field:
    """The field in the fit's units of distance. Any region of the same model will do."""
    if field.grid.geometry.names == fitted.geometry.names:
        field = field.in_distance_units(fitted.geometry.units)
        grid = replace(field.grid, points=replace(field.grid.points, geometry=fitted.geometry))
        if np.isclose(grid.resolution, fitted.resolution, rtol=0.25):
            return replace(field, grid=grid)
    raise InputError(
        f"{field.sources[0]} is not on a grid like the fit's, whose cells are "
        f"{fitted.resolution:.3g} {fitted.geometry.units} apart. Representation error "
        "depends on that. Give a field from the same model."
    )
