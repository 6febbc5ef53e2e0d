"""An archive as its sites see it. A result folder keeps this much of it."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.space.network import SiteNetwork


class SiteArchive(NamedTuple):
    """The observations at the sites and the forecast, in the archive's own units."""

    network: SiteNetwork
    observed: np.ndarray
    """(dates, sites)."""
    forecast: np.ndarray
    dates: Dates

    @classmethod
    def of(cls, held_out: xr.Dataset, network: SiteNetwork) -> "SiteArchive":
        observed, forecast, time = (held_out[n].values for n in ("observed", "forecast", "time"))
        return cls(network, observed, forecast, Dates(time))

    def on(self, dates: np.ndarray | slice) -> "SiteArchive":
        network, observed, forecast, all_dates = self
        return SiteArchive(network, observed[dates], forecast[dates], all_dates[dates])

    @property
    def interpolated(self) -> np.ndarray:
        return self.forecast @ self.network.forecast_operator.T
