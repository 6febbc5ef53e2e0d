"""A first look at a fit's sources, which settles the model and refuses a job that is too large.

Of gridded sources, only the first file's header and first dates are read. Whatever is wrong with a
source is left for the full reading to name.
"""

from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from bayes_reperr.archive import memory
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.observations import platforms
from bayes_reperr.archive.io.tables.places import geometry_of, site_facts
from bayes_reperr.archive.io.tables.reader import parts_of
from bayes_reperr.archive.io.tables.table import Table, TableSource
from bayes_reperr.archive.io.tables.times import read_times
from bayes_reperr.archive.layer_fields import GriddedSource, in_one_geometry
from bayes_reperr.archive.limits import MOST_SITES, check_layer_count, check_site_count
from bayes_reperr.archive.matching import collocation, pairing
from bayes_reperr.archive.matching.times import USUAL_TOLERANCE, usual_step
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import days_of
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.series.streams import first_row
from bayes_reperr.archive.space.geometry import SPHERE
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError, TooLarge
from bayes_reperr.models.limits import check_memory, check_sparse_memory
from bayes_reperr.models.spec import ModelSpec

MOST_CELLS = 10_000
"""By default, the sites model takes so many of the forecast's cells, over all its layers."""
_FEW_CELLS = 500
"""A forecast with fewer is left to the exact checks of memory, which come later."""
_MOST_MOVING, _FAR = 0.1, 0.02
"""The share of observations that may have moved, by more than this share of the domain's size."""
_FEWEST_UNNAMED = 50
_FEWEST_OFFSETS = 12
_CLOCK = ("time", "start", "lead", "year", "month", "day", "day_of_year", "hour", "minute")
_NOWHERE = Points(SPHERE, np.zeros((0, 2)))


@dataclass(frozen=True, eq=False)
class Preflight:
    options: ReadOptions
    forecast: Source | None
    """None for a table."""
    truth: Source | None
    table: Table | None
    """The observations."""
    listed: Table | None

    @classmethod
    def of(
        cls,
        options: ReadOptions,
        forecast: Source | TableSource,
        truth: Source | None,
        obs: TableSource | None,
        listed: Table | None,
        may_move: bool,
    ) -> "Preflight":
        """With `may_move`, the anywhere model may yet be chosen, which has no limit on sites."""
        table = None
        gridded = None if options.as_table(forecast) else cast(Source, forecast)
        if obs is not None:
            size = sum(part.stat().st_size for part in parts_of(obs) if isinstance(part, Path))
            memory.require(
                size,
                "Reading these observations",
                "Give fewer files, and add the rest with update.",
            )
            is_limited = not may_move and not _drops_rows(options)
            limited = replace(options, table=replace(options.table, limits_sites=is_limited))
            try:
                sites = [] if listed is None else listed.text("site").tolist()
                table = limited.whole_table(obs, list(options.variables), sites, Notes())
            except TooLarge:
                raise
            except InputError:
                table = None
        return cls(options, gridded, truth, table, listed)

    @cached_property
    def places(self) -> Points | None:
        """The distinct places of the observations, if the tables give them."""
        if self.table is None:
            return None
        with suppress(InputError, KeyError):
            table = self.table if self.listed is None else self.listed
            geometry = geometry_of(table)
            rows = site_facts(table, geometry, (), Notes())[list(geometry.names)].dropna()
            return Points(geometry, rows.drop_duplicates().to_numpy(dtype=float)) or None
        return None

    def why_anywhere(self) -> str:
        """Why the sites model is no match for these observations; or nothing."""
        with suppress(InputError):
            if self._move():
                return "the observations move"
            if self._lack_names():
                return "many observations have no site's name"
            if self.places and self._fall_between_times():
                return "most observations fall between the forecast's times"
        if self.table and self._site_count > MOST_SITES:
            return f"there are {self._site_count} sites"
        if self.places and (cells := self._cells_near(self.places, collocation.REACH)) > MOST_CELLS:
            return f"{cells} values of the forecast lie near the sites"
        return ""

    def check_size(self, spec: ModelSpec) -> None:
        """Refuse a job that is too large, by the least that it can need."""
        check_site_count(self._site_count)
        if _count(self._coarse) < _FEW_CELLS:
            return
        if self.places:
            check_sparse_memory(0, self._cells_near(self.places, collocation.REACH), 0)
        fine = self._fields(self.truth, "truth")
        if not fine:
            return
        try:
            _check(spec, _count(fine), _count(self._coarse))
        except InputError:
            places = _filled(fine[0])
            cells = _filled(self._coarse[0])
            if places.geometry.names == cells.geometry.names and len(places) and len(cells):
                reach = pairing.REACH * self._coarse[0].grid.spacing
                near = int((places.nearest(cells)[0] <= reach).sum())
                _check(spec, near * len(fine), self._cells_near(places, pairing.REACH))

    def _move(self) -> bool:
        """Whether the observations move. Names that only number the rows count for nothing."""
        if not (self.table and self.places) or self.listed is not None:
            return False
        geometry = self.places.geometry
        visits = self._visits
        axes = list(geometry.names)
        if visits["site"].is_unique or not self.table.has("site"):
            once = visits.groupby(axes)["time"].transform("size") < 3
            return bool(once.mean() > _MOST_MOVING and visits["time"].nunique() >= 3)
        last = visits.groupby("site")[axes].transform("last").to_numpy()
        size = np.linalg.norm(np.ptp(geometry.embed(self.places.positions), axis=0))
        moved = geometry.distance(visits[axes].to_numpy(), last) > _FAR * size
        distinct = len(visits[["site", *axes]].drop_duplicates())  # A station moves once or twice.
        return bool(moved.mean() > _MOST_MOVING and distinct > _MOST_MOVING * len(visits))

    def _lack_names(self) -> bool:
        """Whether many observations lack a site's name, in a table that has a column for it."""
        if not (self.table and self.table.has("site") and self.places) or self.listed is not None:
            return False
        unnamed = self._visits["site"] == ""
        return bool(unnamed.sum() >= max(_FEWEST_UNNAMED, len(unnamed) / 100))

    def _fall_between_times(self) -> bool:
        """Whether most observations fall between the forecast's times, on no regular clock."""
        assert self.table
        options = self.options
        visits = self._visits
        if options.match_days or options.time_tolerance is not None or not len(visits):
            return False
        if visits["time"].nunique() < 3 * visits.groupby("site").size().max():
            return False
        fields = self._fields(self.forecast, "forecast", whole=True)
        if not fields:
            return False
        dates = fields[0].dates
        if dates.calendar == "steps" or not (step := usual_step(dates)) < 1:
            return False
        days = days_of(np.asarray(read_times(self.table, dates.calendar, Notes())))
        minutes = np.round(1440 * ((days - dates.days[0] + step / 2) % step - step / 2))
        return bool(
            np.median(np.abs(minutes)) > USUAL_TOLERANCE and len(set(minutes)) > _FEWEST_OFFSETS
        )

    @cached_property
    def _site_count(self) -> int:
        """The number of named sites to be fitted; or zero, if options may yet drop some."""
        table = self.table or self.listed
        options = self.options
        if table is None or not table.has("site"):
            return 0
        is_cut = _drops_rows(options) or (table.has("variable") and options.variables)
        return 0 if self.table and is_cut else int(table.text("site").nunique())

    @cached_property
    def _visits(self) -> pd.DataFrame:
        """The distinct rows of a name, a place and a time, which is still text."""
        assert self.table
        geometry = geometry_of(self.table)
        rows = site_facts(self.table, geometry, (), Notes()).drop(columns="instrument_sd")
        clock = [name for name in _CLOCK if self.table.has(name)]
        time = pd.DataFrame({name: self.table.text(name) for name in clock}).groupby(clock).ngroup()
        return rows.assign(site=platforms(self.table), time=time).dropna().drop_duplicates()

    @cached_property
    def _coarse(self) -> list[Field]:
        return self._fields(self.forecast, "forecast")

    def _cells_near(self, places: Points, reach: float) -> int:
        """Count the cells near these places. Each layer is taken to have as many as the first."""
        if (
            not self._coarse
            or (cells := _filled(self._coarse[0])).geometry.names != places.geometry.names
        ):
            return 0
        reach *= self._coarse[0].grid.spacing
        return (
            len(self._coarse) * int((cells.nearest(places)[0] <= reach).sum()) if len(cells) else 0
        )

    def _fields(self, source: Source | None, role: str, *, whole: bool = False) -> list[Field]:
        """The layers that the first file has, of the variables that are to be fitted."""
        if source is None:
            return []
        options = replace(self.options, start=None, end=None)
        with suppress(InputError), ExitStack() as stack:
            files = GriddedSource(
                parts_of(source)[: None if whole else 1], role, options, stack, Notes()
            )
            wanted = {*options.variables, *options.variables.values()}
            if not wanted and self.table and self.table.has("variable"):
                wanted = set(self.table.text("variable").unique())
            names = [name for name in files.held if name in wanted] or [files.only()]
            check_layer_count(files.count_layers(names))
            layer_fields = [
                layer_field
                for name in names
                for layer_field in files.layer_fields(
                    name, "forecast", timeless=True, around=_NOWHERE
                )
            ]
            on_sphere = bool(self.places and self.places.geometry.spherical)
            return [
                layer_field.field
                for layer_field in in_one_geometry(layer_fields, Notes(), on_sphere=on_sphere)
            ]
        return []


def _drops_rows(options: ReadOptions) -> bool:
    return bool(options.select or options.start or options.end or options.level is not None)


def _count(fields: list[Field]) -> int:
    return sum(len(field.grid.points) for field in fields)


def _filled(field: Field) -> Points:
    """The cells that have a value on the first date; or all, if none has."""
    present = np.isfinite(first_row(field.series))
    return field.grid.points[present | ~present.any()]


def _check(spec: ModelSpec, fine: int, coarse: int) -> None:
    if spec.entry.at_sites:
        check_sparse_memory(0, coarse, 0)
    elif not spec.entry.modes:  # That model is cut to a rectangle first.
        check_memory(fine, coarse, 0)
