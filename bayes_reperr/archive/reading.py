"""From the user's sources and options to a checked archive and network."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_reperr.archive.fields import Field, read_field
from bayes_reperr.archive.files import Source
from bayes_reperr.archive.grid import Cells
from bayes_reperr.archive.layout import Selection
from bayes_reperr.archive.network import SiteNetwork, connect
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.pairing import Archive, pair
from bayes_reperr.archive.sites import read_sites, spread_sites
from bayes_reperr.archive.tables import TableOptions, TableSource
from bayes_reperr.errors import InputError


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
    table: TableOptions = field(default_factory=TableOptions)

    def __post_init__(self) -> None:
        for option, sd in ("instrument", self.instrument_sd), ("truth-noise", self.truth_noise_sd):
            if sd is not None and not 0 <= sd < np.inf:
                raise InputError(f"--{option}-sd must be zero or more, not {sd}.")

    def field(self, source: Source, role: str, notes: Notes) -> Field:
        """Read the truth or the forecast. `var` need not match a file that has only one field."""
        own = self.truth_var if role == "truth" else self.forecast_var
        selection = Selection(
            own or self.var, not own, self.level, self.select, self.start, self.end, self.periodic
        )
        return read_field(source, role, selection, notes)

    def archive(
        self, truth: Source, forecast: Source, notes: Notes, *, keep_gaps: bool = False
    ) -> tuple[Archive, dict]:
        """The paired fields, and a record of where each came from."""
        fields = {"truth": self.field(truth, "truth", notes)}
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
