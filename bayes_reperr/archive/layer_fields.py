"""Read the layers of gridded sources, each as a field of its own."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.fields.contents import Held, contents
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.fields.reader import from_files
from bayes_reperr.archive.io.fields.selection import Selection
from bayes_reperr.archive.io.files import Opened, Source, open_source
from bayes_reperr.archive.matching.times import TimeMatching
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.space.layers import Layer, Role
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError, listing


class LayerField(NamedTuple):
    layer: Layer
    field: Field

    @property
    def varies(self) -> bool:
        """Whether any cell changes in time."""
        values = self.field.values
        return bool((np.fmax.reduce(values) > np.fmin.reduce(values)).any())

    def named(self, variable: str) -> "LayerField":
        return self._replace(layer=replace(self.layer, variable=variable))

    def in_units(self, units: str) -> "LayerField":
        field = self.field.in_units(units, Notes())
        return LayerField(replace(self.layer, units=field.units), field)

    def on(self, dates: Dates, matching: TimeMatching) -> "LayerField":
        """The field on these dates, with NaN on those that it lacks."""
        field = self.field
        if np.array_equal(field.dates.values, dates.values):
            return self
        with Notes().about(self.layer.label) as unused:
            rows, in_field = matching.fields(dates, field.dates, unused)
        values = np.full((len(dates), len(field.grid.points)), np.nan)
        values[rows] = field.values[in_field]
        return self._replace(field=replace(field, series=values, dates=dates))


class GriddedSource:
    """One source, whose files stay open until `stack` closes them."""

    def __init__(
        self, source: Source, role: str, options: ReadOptions, stack: ExitStack, notes: Notes
    ) -> None:
        files = open_source(source, role, stack)
        self.names = [file.name for file in files]
        self.held = contents(files, options.select)
        self._role = role
        self._options = options
        self._notes = notes

    @property
    def varying(self) -> list[str]:
        """The variables that are fields in time; or, for want of any, the other fields."""
        names = [name for name, held in self.held.items() if held.is_field]
        return [name for name in names if self.held[name].times > 1] or names

    def only(self) -> str:
        """The variable, where the user has named none."""
        names = self.varying
        if len(names) != 1:
            raise InputError(
                f"{listing(self.names, 3)} has {'several variables' if names else 'no field'}. It "
                f"holds: {listing(names, 20)}. Choose one, or several as A,B, with --var."
            )
        return names[0]

    def or_only(self, name: str) -> str:
        """The name of a fit's one variable need not match a source that has only one field."""
        return name if name in self.held or len(self.varying) != 1 else self.only()

    def chosen(self, known: str, named: str | None) -> str:
        """For a fit of one variable: the one `named` now, the `known` one, or else the only one."""
        if named:
            return named
        name = self.or_only(known) if known else self.only()
        is_renamed = bool(known and name and name != known)
        self._notes.add(is_renamed, "variables", f"'{name}' taken for '{known}'")
        return name

    def why_several_layers(self, variables: Collection[str], *, is_named: bool) -> str:
        """What makes a fit of these variables a joint one, as a message; or nothing."""
        files = listing(self.names, 3)
        if len(variables) > 1 or (len(self.varying) > 1 and not is_named):
            names = listing(self.varying, 20)
            return f"{files} has several variables: {names}. Choose one with --var."
        if self.count_layers(variables) > 1:
            levels = listing(level for name in variables for level in self.held[name].levels)
            return f"{files} has several levels: {levels}. Choose one with --level."
        return ""

    def count_layers(self, variables: Iterable[str]) -> int:
        """How many `layer_fields` these variables have in all."""
        held = (self.held[name] for name in variables if name in self.held)
        return sum(
            len(variable.levels) or 1 if self._options.level is None else 1 for variable in held
        )

    def layer_fields(
        self,
        variable: str,
        role: Role,
        *,
        timeless: bool = False,
        around: Points | None = None,
        is_alone: bool = False,
        streamed: bool = False,
    ) -> list[LayerField]:
        """Every level of a variable, in ascending order; or the one that --level chooses.

        With places to be `around`, the values stay in their files until they are asked for. With
        `streamed`, they do so if they are many. A variable that `is_alone` is all that a fit takes.
        """
        held = self._held(variable, role)
        selection = self._selection(variable, role, timeless, around)
        levels = held.levels if held.levels and selection.level is None else [None]
        layer_fields = []
        for level in levels:
            layer = Layer(variable, role, level, "" if level is None else held.level_units)
            wanted = selection.level if level is None else level
            # Files of one level each are chosen whole, and a surface variable serves any level.
            in_file = wanted if held.stacked or is_alone else None
            notes = Notes() if role == "spread" else self._notes
            with notes.about("" if is_alone and level is None else layer.label) as layer_notes:
                files = self._files_at(held, wanted)
                if is_alone:
                    self._note_the_unused(files, layer_notes)
                of_level = replace(selection, level=in_file)
                field = from_files(files, self._role, of_level, layer_notes, streamed)
            layer = replace(layer, units=field.units, native_units=field.units)
            layer_fields.append(LayerField(layer, field))
        return layer_fields

    def _held(self, variable: str, role: Role) -> Held:
        if variable in self.held:
            return self.held[variable]
        message = (
            f"The {self._role} ({listing(self.names, 3)}) has no variable '{variable}'. It "
            f"holds: {listing(self.held, 20)}. Choose one with --var."
        )
        if role == "forecast":
            message += " If the model does not carry it, give --pair or --operator."
        raise InputError(message)

    def _selection(
        self, variable: str, role: Role, timeless: bool, around: Points | None
    ) -> Selection:
        selection = replace(
            self._options.selection(self._role, timeless), variable=variable or None
        )
        if around is not None:
            selection = replace(selection, around=around, lazy=True)
        if role == "spread":
            selection = replace(selection, statistic="spread")
        if role == "predictor":
            selection = replace(selection, level=None)
        if role == "predictor" and self.held[variable].times < 2:
            selection = replace(selection, start=None, end=None, timeless=True)
        return selection

    def _files_at(self, held: Held, level: float | None) -> list[Opened]:
        if files := held.files_at(level):
            return files
        raise InputError(
            f"The {self._role} has no level {level:g}. Choose from: {listing(held.files, 20)}."
        )

    def _note_the_unused(self, files: Sequence[Opened], notes: Notes) -> None:
        used = {file.name for file in files}
        unused = [name for name in self.names if name not in used]
        why = f"of another variable or level, and not used: {listing(unused, 3)}"
        notes.add(len(unused), f"{self._role} files", why)

    def provenance(self, layer_fields: Sequence[LayerField]) -> dict[str, object]:
        return provenance(self.names, [layer_field.layer for layer_field in layer_fields])


def of_layer(layer_fields: Sequence[LayerField], layer: Layer, notes: Notes) -> LayerField:
    """The field of a fit's layer, in the fit's units. Its `native_units` are these files'."""
    levels = [level for level in layer_fields if level.layer.field == layer.field]
    for candidate, field in levels:
        if candidate.is_at(layer):
            native_units = candidate.native_units if layer.units else ""
            in_fit_units = field.in_units(layer.units, notes)
            return LayerField(replace(layer, native_units=native_units), in_fit_units)
    held = listing((level.layer.label for level in levels), 12)
    remedy = " Choose one with --level." if layer.level is None else ""
    raise InputError(
        f"The fit needs the {layer.role} {layer.label}, but the files hold: {held}.{remedy}"
    )


def provenance(sources: Sequence[str], layers: Sequence[Layer]) -> dict[str, object]:
    """What a summary records of a source of several layers."""
    levels = sorted(
        {(layer.level, layer.level_units) for layer in layers if layer.level is not None}
    )
    units = dict.fromkeys(layer.units for layer in layers)
    return {
        "sources": list(dict.fromkeys(sources)),
        "variable": ",".join(dict.fromkeys(layer.variable for layer in layers)),
        "units": ", ".join(filter(None, units)),
        "level": listing(f"{x:g} {unit}".strip() for x, unit in levels) if levels else "",
        "statistic": "",
    }


def in_one_geometry(
    layer_fields: Sequence[LayerField], notes: Notes, *, on_sphere: bool
) -> list[LayerField]:
    """Fields on one projection stay on its plane, unless something needs them `on_sphere`."""
    fields = [layer_field.field for layer_field in layer_fields]
    maps = [field.projection for field in fields if field.projection]
    on_sphere |= any(field.grid.geometry.spherical for field in fields)
    on_sphere |= not all(maps[0].equals(other) for other in maps[1:])
    placed = []
    first = fields[0].on_sphere(notes) if on_sphere else fields[0]
    for layer, field in layer_fields:
        field = field.on_sphere(Notes()) if on_sphere else field
        geometry = field.grid.geometry
        wanted = first.grid.geometry
        if geometry.names != wanted.names:
            raise InputError(
                f"{field.sources[0]} is on {', '.join(geometry.names)}, but {first.sources[0]} is "
                f"on {', '.join(wanted.names)}. Give both the same kind of coordinates, or give "
                "the plane a grid mapping."
            )
        placed.append(LayerField(layer, field.in_distance_units(wanted.units)))
    return placed
