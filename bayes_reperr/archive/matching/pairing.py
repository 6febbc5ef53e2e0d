"""Align a fine truth with a coarse forecast, and keep the cells and dates that can be used."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.io.fields.projection import Projection
from bayes_reperr.archive.matching import plausibility
from bayes_reperr.archive.matching.cells import Survey, usable_cells, within_reach, without_gaps
from bayes_reperr.archive.matching.times import TimeMatching
from bayes_reperr.archive.matching.unit_mistakes import check_units
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.error_spectrum import ErrorSpectrum
from bayes_reperr.archive.series.streams import Series, Stream, columns, gathered, mapped
from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.archive.space.interpolation import interpolate
from bayes_reperr.errors import InputError, TooFewDates

Kind: TypeAlias = Literal["field", "samples", "reports", "columns"]
"""What the fine cells are: a whole field, its values at the sites, or the sites' own observations.

With "columns" they are observations, and the forecast too is given at the sites.
"""
OF_INSTRUMENTS = "reports", "columns"
"""The kinds whose values hold an instrument's error."""

FEWEST_DATES = 30
REACH = 2.0
"""Cells are kept within this many coarse spacings of the other field."""
_CELLS_JUDGED = 150
_VALUES_JUDGED = 2**24
_DATES_JUDGED = 32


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
    projection: Projection | None = None
    """What ties a plane to the Earth, if the files say."""
    static: tuple[str, ...] = ()
    """The names of the last covariates, which are predictors that do not change in time."""
    spectrum: ErrorSpectrum | None = None
    """Of the truth's errors given the forecast, once a first look has found it."""

    @property
    def truth(self) -> np.ndarray:
        """The whole series in memory, for the models that cannot take a stream."""
        return gathered(self.series)

    @property
    def role(self) -> str:
        """What messages call the fine values."""
        return "truth" if self.kind == "field" else "observations"

    def seen_by(self, operator: csr_array) -> np.ndarray:
        """H x_t, (dates, sites)."""
        used = np.unique(operator.indices)
        weights = operator[:, used].T
        return gathered(mapped(lambda rows: rows @ weights, columns(self.series, used)))

    def on(self, dates: np.ndarray) -> "Archive":
        """The archive on some of its dates."""
        return replace(
            self,
            series=self.series[dates],
            forecast=self.forecast[dates],
            dates=self.dates[dates],
            spectrum=None,
        )


def pair(
    truth: Field, forecast: Field, matching: TimeMatching, notes: Notes, *, keep_gaps: bool
) -> Archive:
    """Check that the two fields belong together. Only the truth's gaps can be kept."""
    forecast = forecast.in_units(truth.units, notes)
    _check_grids(truth.grid, forecast.grid)
    in_truth, in_forecast = matching.fields(truth.dates, forecast.dates, notes)
    notes.add(len(forecast.dates) - len(in_truth), "forecast dates", "absent from the truth")
    check_length(len(in_truth))
    both = truth.dates, forecast.dates
    plausibility.check_quantities(truth.quantity, forecast.quantity, both, forecast.units, notes)

    fine_values = truth.series[in_truth]
    coarse_values = forecast.values[in_forecast]
    survey = Survey.of(fine_values)
    fine = usable_cells(survey, truth.grid, "truth", notes)
    coarse = usable_cells(Survey.of(coarse_values), forecast.grid, "forecast", notes)
    reach = REACH * forecast.grid.spacing
    fine = within_reach(fine, coarse.points, reach, "truth", notes)
    coarse = within_reach(coarse, fine.points, reach, "forecast", notes)

    dates = np.arange(len(in_truth))
    if not keep_gaps:
        fine, dates = without_gaps(fine_values, survey, fine, "truth", notes)
    remaining = coarse_values[dates]
    coarse, complete = without_gaps(remaining, Survey.of(remaining), coarse, "forecast", notes)
    dates = dates[complete]
    check_length(len(dates))
    archive = Archive(
        columns(fine_values[dates], fine.index),
        coarse_values[np.ix_(dates, coarse.index)],
        truth.dates[in_truth[dates]],
        fine,
        coarse,
        forecast.units,
        np.zeros(len(fine)),
        projection=truth.projection or forecast.projection,
    )
    _judge(archive, notes)
    return archive


def check_length(dates: int) -> None:
    if dates < FEWEST_DATES:
        raise TooFewDates(
            f"Too few dates: the sources share {dates} usable ones, and a fit needs at least "
            f"{FEWEST_DATES}. Give a longer archive."
        )


def _judge(archive: Archive, notes: Notes) -> None:
    """Hold some of the fine cells against the forecast there. Of a stream, some dates will do."""
    if isinstance(archive.series, Stream):
        count = max(_VALUES_JUDGED // archive.series.width, _DATES_JUDGED)
        archive = archive.on(np.arange(min(count, len(archive.dates))))
    cells = np.sort(np.random.default_rng(0).permutation(len(archive.fine))[:_CELLS_JUDGED])
    Hf = interpolate(archive.coarse.grid, archive.coarse.index, archive.fine.points[cells]).weights
    observed = gathered(columns(archive.series, cells))
    interpolated = archive.forecast @ Hf.T
    plausibility.check_accumulation(observed, interpolated, notes)
    check_units(observed, interpolated, archive.units, None, notes)
    plausibility.check_relation(observed, interpolated, archive.dates, notes)


def _check_grids(fine: Grid, coarse: Grid) -> None:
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
