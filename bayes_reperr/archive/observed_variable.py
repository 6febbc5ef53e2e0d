"""Observations as a long table, which holds stations, gaps and moving platforms alike."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_reperr.archive import memory
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.limits import check_site_count
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.quantity import Quantity
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.errors import listing


@dataclass(frozen=True, eq=False)
class ObservedVariable:
    """The observations of one variable. Sites come in order of name and dates in order of time."""

    rows: pd.DataFrame
    """By line: `time`, `site`, `value` and `instrument_sd`; then any level, axes and covariates."""
    source: str
    units: str = ""
    quantity: Quantity = field(default_factory=Quantity)
    geometry: Geometry | None = None
    """The geometry of the axes, if the rows have them."""

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, kept: pd.Series | np.ndarray) -> "ObservedVariable":
        return replace(self, rows=self.rows[np.asarray(kept)])

    @cached_property
    def dates(self) -> Dates:
        return Dates(np.sort(np.asarray(self.rows["time"].unique())))

    @cached_property
    def names(self) -> np.ndarray:
        return np.sort(np.asarray(self.rows["site"].unique(), dtype=object))

    @cached_property
    def date(self) -> np.ndarray:
        """The position of each row among the `dates`."""
        return np.asarray(pd.Index(self.dates.values).get_indexer(self.rows["time"]))

    @cached_property
    def site(self) -> np.ndarray:
        """The position of each row among the `names`."""
        return np.asarray(pd.Index(self.names, dtype=object).get_indexer(self.rows["site"]))

    @property
    def points(self) -> Points:
        """Where each observation was made."""
        assert self.geometry is not None
        return Points(self.geometry, self.rows[list(self.geometry.names)].to_numpy(dtype=float))

    @property
    def covariates(self) -> np.ndarray:
        """The median of each covariate at each site, (sites, any)."""
        known = self.rows[self.covariate_names]
        return np.asarray(known.groupby(self.site).median(), dtype=float)

    @property
    def covariate_names(self) -> list[str]:
        return [str(name) for name in self.rows if str(name).startswith("covariate ")]

    @property
    def provenance(self) -> dict[str, object]:
        return self.quantity.provenance([self.source], self.units)

    def sites(self, notes: Notes) -> Sites:
        """The sites, each at its latest position."""
        check_site_count(len(self.names))
        points = self.points
        latest = pd.Series(self.date).groupby(self.site).idxmax().to_numpy()
        moves = points.distance(points[latest[self.site]])
        moved = self.names[np.unique(self.site[moves > 0])]
        reach = f"up to {moves.max():.3g} {points.geometry.units} away"
        why = f"each kept as one site at its last position, {reach}: {listing(moved)}"
        notes.add(len(moved), "sites that move", why)

        sd = self.rows["instrument_sd"]
        varying = self.names[sd.groupby(self.site).nunique() > 1]
        why = f"given its root mean square: {listing(varying)}"
        notes.add(len(varying), "sites whose instrument_sd varies", why)
        variance = (sd**2).groupby(self.site).mean().fillna(0).to_numpy()
        return Sites(self.names, points[latest], np.sqrt(variance))

    def arranged(self, names: np.ndarray | None = None, column: str = "value") -> np.ndarray:
        """(dates, sites), with NaN in gaps. By default, the sites are its own."""
        names = self.names if names is None else names
        memory.require(
            20 * len(self.dates) * len(names),
            f"A table of {len(self.dates)} times and {len(names)} sites",
            "Keep to the forecast's times, or choose a shorter period with --start and --end.",
        )
        # Sites that are not asked for fall in a last column, which is dropped.
        values = np.full((len(self.dates), len(names) + 1), np.nan)
        position = pd.Index(names, dtype=object).get_indexer(pd.Index(self.names, dtype=object))
        values[self.date, position[self.site]] = self.rows[column]
        return np.ascontiguousarray(values[:, :-1])
