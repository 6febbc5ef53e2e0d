"""How the user's sources are to be read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import cast

from bayes_reperr.archive.by_variable import for_variable, names_in
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.fields.selection import Selection
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.places import read_sites
from bayes_reperr.archive.io.tables.reader import is_table, read_table
from bayes_reperr.archive.io.tables.table import OneTable, Table, TableOptions, TableSource
from bayes_reperr.archive.matching.times import TimeMatching
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.quantity import Quantity
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.network import SiteNetwork, at_every_layer, connect
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.space.sites import spread_sites
from bayes_reperr.errors import InputError, listing, require_non_negative

Inputs = dict[str, dict | None]
"""For each role, a record of its source."""


@dataclass(frozen=True)
class ReadOptions:
    """How to read the sources. Each field is the argument of `fit` with the same name."""

    var: str | None = None
    truth_var: str | None = None
    forecast_var: str | None = None
    level: float | None = None
    select: Mapping[str, object] = field(default_factory=dict)
    start: str | None = None
    end: str | None = None
    match_days: bool = False
    time_tolerance: float | None = None
    periodic: bool = False
    instrument_sd: float | None = None
    """One value for all variables. Values that differ between them are in `instrument_sds`."""
    truth_noise_sd: float = 0.0
    forecast_columns: Sequence[str] = ()
    obs_units: str | None = None
    qc_pass: Sequence[str] = ()
    covariates: Sequence[str] | None = None
    pair: Mapping[str, str] = field(default_factory=dict)
    instrument_sds: Mapping[str, float] = field(default_factory=dict)
    table: TableOptions = field(default_factory=TableOptions)
    around: Points | None = None
    """As in `Selection`. It is no argument of `fit`."""

    def __post_init__(self) -> None:
        require_non_negative(
            instrument_sd=self.instrument_sd,
            truth_noise_sd=self.truth_noise_sd,
            time_tolerance=self.time_tolerance,
        )
        for sd in self.instrument_sds.values():
            require_non_negative(instrument_sd=sd)

    @property
    def variables(self) -> dict[str, str]:
        """Each observed variable that was named, with the forecast's that it is held against."""
        observed = names_in(self.truth_var or self.var)
        listed = (self.forecast_var or self.var or self.truth_var or "").split(",")
        sources = [name.strip() for name in listed if name.strip()]
        sources = sources * len(observed) if len(sources) == 1 else sources
        if observed and len(sources) != len(observed):
            raise InputError(
                f"{listing(observed)} cannot be held against {listing(sources)}. Name one of the "
                "forecast's variables for each, or use --pair OBSERVED=FORECAST."
            )
        return dict(zip(observed, sources, strict=False)) | dict(self.pair)

    @property
    def period(self) -> tuple[str | None, str | None]:
        return self.start, self.end

    def of_variable(self, name: str) -> "ReadOptions":
        """The options as they apply to this variable alone."""
        sd = self.instrument_sds.get(name, self.instrument_sd)
        units = self.obs_units
        return replace(self, instrument_sd=sd, obs_units=for_variable(units, name))

    @property
    def matching(self) -> TimeMatching:
        return TimeMatching(self.match_days, self.time_tolerance)

    def selection(self, role: str, timeless: bool = False) -> Selection:
        """What to select from a gridded source, apart from its variable."""
        return Selection(
            level=self.level,
            select=self.select,
            start=self.start,
            end=self.end,
            periodic=self.periodic,
            timeless=timeless,
            statistic=None if role == "truth" else "mean",
            around=self.around,
        )

    def whole_table(
        self, obs: TableSource, variables: Sequence[str], sites: Sequence[str], notes: Notes
    ) -> Table:
        others = [["time", place] for place in ("site", "lat", "x")]
        if len(sites):
            others.append(["time"])
        return read_table(obs, ["time", "site", "value"], self.table, notes, others, variables)

    def site_list(self, sites: TableSource, notes: Notes) -> Table:
        return read_table(sites, ["site", "lat", "lon"], self.table, notes, [["site", "x"]])

    def network(
        self, sites: Table | TableSource | None, fine: Cells, coarse: Cells, notes: Notes
    ) -> SiteNetwork:
        """The user's sites, or evenly spread ones."""
        default = 0.0 if fine.layers else self.instrument_sd
        if sites is None:
            listed = spread_sites(fine, default)
        else:
            table = sites if isinstance(sites, Table) else self.site_list(sites, notes)
            listed = read_sites(table, fine.grid.geometry, default, notes)
        if fine.layers:
            if listed.instrument_sd.any() and len({layer.units for layer in fine.layers}) > 1:
                raise InputError(
                    "One instrument_sd for a site cannot serve variables with different units. "
                    "Remove that column, and give --instrument-sd as VARIABLE=SD,VARIABLE=SD."
                )
            layer_sds = [self.of_variable(layer.variable).instrument_sd for layer in fine.layers]
            listed = at_every_layer(listed, fine, layer_sds, notes)
        return connect(listed, fine, coarse, notes)

    def check_variable(self, quantities: Sequence[Quantity]) -> None:
        """A --var that no source answers to is a mistake, which must not pass in silence."""
        names = [quantity.variable for quantity in quantities]
        if self.var and self.var not in names:
            raise InputError(
                f"No source has a variable '{self.var}', only: {listing(filter(None, names))}."
            )

    def check_selection(self, fields: Sequence[Field], tables: Sequence[Table]) -> None:
        known = {
            *(dim for gridded in fields for dim in gridded.axes),
            *(header for table in tables for header in table.cells),
        }
        if unknown := [dim for dim in self.select if dim not in known]:
            raise InputError(f"No source has a dimension '{unknown[0]}'. Check --select.")

    def as_table(self, source: Source | TableSource) -> list[OneTable]:
        """The tables that a forecast is in, or an empty list for a gridded one."""
        parts = list(source) if isinstance(source, list | tuple) else [source]
        if not (self.forecast_columns or any(map(is_table, parts))):
            return []
        return cast(list[OneTable], parts)


def same_source(first: object, second: object) -> bool:
    def identities(source: object) -> list[str | int]:
        parts = source if isinstance(source, list | tuple) else [source]
        return [str(part) if isinstance(part, str | PathLike) else id(part) for part in parts]

    return identities(first) == identities(second)
