"""What any forecast offers, once it has been read."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.climate import Climate
from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.matching.times import TimeMatching
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.space.sites import Sites


class State(NamedTuple):
    """A forecast at the cells of a fit."""

    dates: Dates
    values: np.ndarray
    """(dates, cells), with NaN in gaps."""
    cells: Cells

    def serving(self, dates: Dates) -> "State":
        """A forecast without a time is repeated on these dates. Any other stays as it is."""
        if not self.dates.timeless:
            return self
        return State(dates, self.values.repeat(len(dates), axis=0), self.cells)


class Forecast(Protocol):
    """The forecast's layers, with any spread, predictors and layers that operators derive."""

    @property
    def dates(self) -> Dates: ...

    @property
    def calendar(self) -> str:
        """The calendar in which the times of observations are to be read."""

    @property
    def matching(self) -> TimeMatching:
        """How the times of observations are paired with its own."""

    @property
    def layer_fields(self) -> list[LayerField]:
        """Each layer as a field. For a table, the cells are its places."""

    def column(self, variable: Layer) -> list[Layer]:
        """The levels that a variable is held against."""

    def state(self, cells: Cells, sites: Sites, notes: Notes) -> State:
        """The forecast at the cells of a fit. Those of a fit to a table are its `sites`."""

    def at(self, observations: Observations, notes: Notes) -> tuple[Observations, list[Climate]]:
        """The rows with their days, windows and forecasts; and the climate on those dates."""

    def operators(
        self, observations: Observations, slopes: dict[str, np.ndarray], date: int
    ) -> list[csr_array]:
        """For each layer, (rows, cells): the change of a sum of columns times their `slopes`."""

    def why_unpaired(self, observations: Observations) -> dict[str, int]:
        """How many rows `at` has left without a forecast, for each cause."""
