"""What any distribution of the observations given the forecast must offer."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bayes_reperr.archive.dates import Dates


class Description(NamedTuple):
    """A summary of the distribution, each field (dates, sites), on the observations' scale."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    """(dates, sites, levels)."""
    extras: Mapping[str, np.ndarray] = {}

    @classmethod
    def joined(cls, parts: Sequence["Description"]) -> "Description":
        """Runs of dates, one after the other."""
        mean, sd, quantiles = (np.concatenate([part[i] for part in parts]) for i in range(3))
        extras = {name: np.concatenate([p.extras[name] for p in parts]) for name in parts[0].extras}
        return cls(mean, sd, quantiles, extras)


class Scored(NamedTuple):
    """Predictions and their scores, each (dates, sites), with NaN where nothing was observed."""

    mean: np.ndarray
    sd: np.ndarray
    pit: np.ndarray
    """The predicted probability of a lower value. At a point mass it is drawn at random."""
    crps: np.ndarray
    log_score: np.ndarray
    """The joint negative log density, (dates,)."""


class Predictive(Protocol):
    """Forecasts are (dates, coarse cells), and observations (dates, sites), in their own units."""

    def describe(self, forecast: np.ndarray, dates: Dates, levels: Sequence[float]) -> Description:
        """The distribution at each site."""

    def covariance_at(self, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        """R_f(x_f) with the operator's uncertainty, on the fit's scale: (dates, sites, sites)."""

    def normal_scores(self, observed: np.ndarray, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        """Residuals that are standard normal if the distribution is right."""

    def score(
        self, observed: np.ndarray, forecast: np.ndarray, dates: Dates, scored: np.ndarray
    ) -> Scored:
        """Score the predictions. The log score is of the `scored` sites alone."""
