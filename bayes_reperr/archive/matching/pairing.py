"""Align a fine truth with a coarse forecast, and keep the cells and dates that can be used."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from bayes_reperr.archive.dates import Dates, match
from bayes_reperr.archive.io.fields.reader import Field
from bayes_reperr.archive.matching.cells import Survey, usable_cells, within_reach, without_gaps
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.streams import Series, columns, gathered, mapped
from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.errors import InputError

Kind: TypeAlias = Literal["field", "samples", "reports", "columns"]
"""What the fine cells are: a whole field, its values at the sites, or the sites' own reports.

With "columns" they are reports, and the forecast too is given at the sites.
"""

FEWEST_DATES = 30
_REACH = 2.0
"""Cells are kept within this many coarse spacings of the other field."""


@dataclass(frozen=True, eq=False)
class Archive:
    """Truth and forecast on the same dates and in the same units."""

    series: Series
    """The truth, (dates, fine cells), with NaN in any gaps that were kept."""
    forecast: np.ndarray
    """(dates, coarse cells)."""
    dates: Dates
    fine: Cells
    coarse: Cells
    units: str
    noise_sd: np.ndarray
    """The known noise in the truth's values, (fine cells,)."""
    kind: Kind = "field"
    covariates: np.ndarray | None = None
    """What is known of each site, with NaN where it is not: (fine cells, any)."""

    @property
    def truth(self) -> np.ndarray:
        """In memory, for the models that cannot take a stream."""
        return gathered(self.series)

    def seen_by(self, operator: csr_array) -> np.ndarray:
        """H x_t, (dates, sites)."""
        used = np.unique(operator.indices)
        weights = operator[:, used].T
        return gathered(mapped(lambda rows: rows @ weights, columns(self.series, used)))

    def on(self, dates: np.ndarray) -> "Archive":
        """The archive on some of its dates."""
        return replace(
            self, series=self.series[dates], forecast=self.forecast[dates], dates=self.dates[dates]
        )


def pair(
    truth: Field, forecast: Field, notes: Notes, *, match_days: bool, keep_gaps: bool
) -> Archive:
    """Check that the two fields belong together. Only the truth's gaps can be kept."""
    forecast = forecast.in_units(truth.units, notes)
    forecast = forecast.in_distance_units(truth.grid.geometry.units)
    _check_grids(truth.grid, forecast.grid)
    in_truth, in_forecast = match(truth.dates, forecast.dates, by_day=match_days)
    notes.add(len(truth.dates) - len(in_truth), "truth dates", "absent from the forecast")
    notes.add(len(forecast.dates) - len(in_truth), "forecast dates", "absent from the truth")
    check_length(len(in_truth))

    fine_values, coarse_values = truth.series[in_truth], forecast.values[in_forecast]
    fine = usable_cells(survey := Survey.of(fine_values), truth.grid, "truth", notes)
    coarse = usable_cells(Survey.of(coarse_values), forecast.grid, "forecast", notes)
    reach = _REACH * forecast.grid.spacing
    fine = within_reach(fine, coarse.points, reach, "truth", notes)
    coarse = within_reach(coarse, fine.points, reach, "forecast", notes)

    dates = np.arange(len(in_truth))
    if not keep_gaps:
        fine, dates = without_gaps(fine_values, survey, fine, "truth", notes)
    remaining = coarse_values[dates]
    coarse, complete = without_gaps(remaining, Survey.of(remaining), coarse, "forecast", notes)
    check_length(len(dates := dates[complete]))
    return Archive(
        columns(fine_values[dates], fine.index),
        coarse_values[np.ix_(dates, coarse.index)],
        truth.dates[in_truth[dates]],
        fine,
        coarse,
        forecast.units,
        np.zeros(len(fine)),
    )


def check_length(dates: int) -> None:
    if dates < FEWEST_DATES:
        raise InputError(
            f"Too few dates: the sources share {dates} usable ones, and a fit needs at least "
            f"{FEWEST_DATES}. Give a longer archive."
        )


def _check_grids(fine: Grid, coarse: Grid) -> None:
    if fine.geometry.names != coarse.geometry.names:
        raise InputError(
            f"The truth is on {', '.join(fine.geometry.names)} but the forecast is on "
            f"{', '.join(coarse.geometry.names)}. Give both the same kind of coordinates."
        )
    if not np.allclose(fine.geometry.periods, coarse.geometry.periods, rtol=1e-3, atol=0):
        raise InputError(
            f"The truth has period {fine.geometry.periods} but the forecast has "
            f"{coarse.geometry.periods}. List each point once, without repeating the seam."
        )
    if fine.spacing > 1.05 * coarse.spacing:
        raise InputError(
            f"The truth (spacing {fine.spacing:.3g}) is coarser than the forecast "
            f"({coarse.spacing:.3g}). The files look swapped: --truth takes the fine one."
        )
