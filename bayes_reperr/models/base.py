"""What every fitted model offers. The commands call this, and never ask which model it is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.protocol import Forecast, State
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.layout import Layout
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.options import Inputs, ReadOptions
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError
from bayes_reperr.inference.analysis.backgrounds import MatrixSource
from bayes_reperr.inference.record import FitRecord
from bayes_reperr.inference.temporal.window import ErrorProcess
from bayes_reperr.models.linear import ByDate, Linearisation, Period
from bayes_reperr.theory import TwoAttractors


@dataclass(frozen=True)
class PredictionOptions:
    quantiles: Sequence[float] = (0.5,)
    covariance: bool = False
    start: str | None = None
    end: str | None = None
    """These two bound the dates to predict at the sites. Earlier ones may serve the past."""

    def __post_init__(self) -> None:
        if not all(0 < probability < 1 for probability in self.quantiles):
            raise InputError(f"Quantiles must lie between 0 and 1, unlike {list(self.quantiles)}.")


@dataclass(frozen=True, eq=False)
class AnalysisOptions:
    """With neither a matrix nor members, the background's error is the archive's climate."""

    matrix: MatrixSource | None = None
    members: Sequence[Forecast] = ()
    localisation: float | None = None
    true_state: bool = False
    overrides_instrument_sd: bool = False
    """Whether the user gave an instrument error for the observations that state none."""


class NewDates(NamedTuple):
    """What `update` adds: observations or the truth, as the fit had."""

    forecast: Forecast
    observations: Observations | None
    truth: Sequence[LayerField]
    listed: Table | None
    """Further sites."""
    instrument_sd: float | None
    """The instrument error of the observations that state none."""


class Grids(NamedTuple):
    """Where a fit at fixed sites has its values, for plots."""

    fine: Cells
    coarse: Cells
    sites: Points
    noise_sd: np.ndarray | None
    """The known noise in a fine field. Observations have none apart from their errors."""


class ObservationModel(Protocol):
    """A fitted model, in NumPy. All rows and forecasts have been read against its `layout`.

    A method that means nothing for a model raises an `InputError` that says why.
    """

    @property
    def layout(self) -> Layout: ...

    @property
    def sites(self) -> Observations:
        """A row for each `site` of the operators."""

    @property
    def grids(self) -> Grids: ...

    # Where it answers.

    @property
    def answers_anywhere(self) -> bool:
        """Whether it answers at any place. If not, its `surrogate` answers for the rest."""

    def covers(self, observations: Observations) -> np.ndarray:
        """Which observations it can take."""

    def can_predict(self, rows: Observations, forecast: Forecast) -> np.ndarray:
        """Which rows it has an answer for, at just their times, places and instrument errors."""

    def can_move_to(self, places: Points) -> np.ndarray:
        """At which of these places `at_sites` can give it exact operators."""

    @property
    def can_move(self) -> bool:
        """Whether it has `at_sites` at all."""

    def at_sites(self, sites: Table, options: ReadOptions, notes: Notes) -> FitRecord:
        """The same fit with its operators at other sites."""

    def surrogate(self) -> FitRecord:
        """A fit of the same archive that answers anywhere. It may take minutes."""

    # Pairing with a forecast.

    def collocate(self, rows: Observations, forecast: Forecast, notes: Notes) -> Observations:
        """The rows that it covers and can pair, with their `forecast`, `window` and `group`.

        Their `row` is the position that they had.
        """

    def match(self, observations: Observations, forecast: Forecast, notes: Notes) -> Observations:
        """Collocate observed values with the forecast, and screen them too."""

    def state(self, forecast: Forecast) -> State:
        """What a filter would cycle."""

    # The distribution of observations.

    def predict(
        self,
        rows: Observations,
        forecast: Forecast,
        past: Observations | None,
        options: PredictionOptions,
        notes: Notes,
    ) -> xr.Dataset:
        """Predict along `report`. Each row is conditioned on any earlier `past` observations."""

    def predict_at_sites(
        self,
        forecast: Forecast,
        past: Observations | None,
        options: PredictionOptions,
        notes: Notes,
    ) -> xr.Dataset:
        """Predict at all its sites and on all the forecast's dates, by `time` and `site`."""

    def analyse(
        self,
        observations: Observations,
        background: Forecast,
        options: AnalysisOptions,
        notes: Notes,
    ) -> xr.Dataset:
        """The analysis, on the background's grid and in its units."""

    # Its Gaussian and linear form.

    def typical(self, observations: Observations) -> Observations:
        """The network of one time that stands for these matched observations."""

    def linearise(self, rows: Observations, beside: Observations | None = None) -> Linearisation:
        """Linearise rows of one time. The state also holds any cells that rows `beside` see."""

    def period(
        self, observations: Observations, forecast: Forecast, is_usual: np.ndarray
    ) -> Period:
        """Matched observations date by date, on the cells of `state`.

        A filter does not know the state, so the errors' size is that at a usual one. A model that
        keeps none takes the mean of the forecast's dates that `is_usual` marks.
        """

    def by_date(self, rows: Observations, dates: Dates) -> ByDate:
        """How each date differs from the linearisation of these sites, as `predict` has it."""

    def archived_states(self) -> State | None:
        """The archive's forecasts, if the fit keeps them."""

    def archived_period(self) -> Period | None:
        """The archive's forecasts and observations, if those are at the fit's present sites."""

    def between_variables(self, rows: Observations | None) -> xr.DataArray:
        """The mean error covariance at one place and level, in a network like these rows."""

    def error_process(self, sites: np.ndarray | None) -> ErrorProcess:
        """How the errors persist, at these positions among its sites or at all."""

    # The rest.

    def check_updatable(self) -> None:
        """Refuse a fit that keeps too little of its archive, before any new input is read."""

    def updated(self, new: NewDates, inputs: Inputs, notes: Notes) -> FitRecord | None:
        """The fit with these dates too, from these sources in all; or None if none is new."""

    def layer_scores(self) -> pd.DataFrame:
        """The held-out RMSE, CRPS and cover of each variable and level."""

    def attractors(self, draws: int) -> Iterator[TwoAttractors]:
        """Posterior draws of the joint distribution of the truth and the forecast."""
