"""The record of a cycled filter, and the check that it has not diverged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_reperr.errors import AssimilationError, InputError

_WINDOW = 30
_LARGEST_MISFIT = 4.0


@dataclass(frozen=True, eq=False)
class Cycled:
    """A filter's run. The first three fields are (cycles, M), and the rest (cycles, sites)."""

    background: np.ndarray
    analysis: np.ndarray
    analysis_sd: np.ndarray
    observations: np.ndarray
    background_at_sites: np.ndarray
    analysis_at_sites: np.ndarray
    background_sd_at_sites: np.ndarray
    """It includes the spread of any unresolved part that the filter carries."""
    error_sd: np.ndarray

    def innovations(
        self, times: Sequence | np.ndarray | None = None, sites: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """The innovation table: a row for each observation that was present.

        `sites` has a row for each site, such as its name and position. By default, cycles and sites
        are numbered from zero.
        """
        cycles, count = self.observations.shape
        places = pd.DataFrame({"site": range(count)}) if sites is None else sites
        if len(places) != count or (times is not None and len(times) != cycles):
            raise InputError(f"The run has {cycles} times and {count} sites. Give as many.")
        table = pd.DataFrame({"time": range(cycles) if times is None else times})
        table = table.merge(places, how="cross").assign(
            value=self.observations.ravel(),
            background=self.background_at_sites.ravel(),
            analysis=self.analysis_at_sites.ravel(),
            background_sd=self.background_sd_at_sites.ravel(),
            error_sd=self.error_sd.ravel(),
        )
        return table.dropna(subset="value").reset_index(drop=True)

    def consistency_ratio(self, skip: int = 0) -> float:
        """sqrt(tr(H B H' + R) / tr E[d d']) after `skip` cycles. Below one is overconfident."""
        actual, expected = self._squares()
        return float(np.sqrt(expected[skip:].sum() / actual[skip:].sum()))

    def check(self, *, tracking: bool) -> None:
        """Raise at the first cycle that is not finite or, with `tracking`, has lost the truth.

        The truth is lost when, for 30 cycles, the innovations are over twice the size expected and
        larger than the observations' own variation.
        """
        sound = np.isfinite(self.analysis + self.analysis_sd).all(axis=1)
        if not sound.all():
            cycle = int(sound.argmin())
            cause = (
                "H B H' + R is singular. Give the observations some error"
                if (self.background_sd_at_sites[cycle] <= 1e6 * self.error_sd.max()).all()
                else "the forecast is not finite, or its spread is vast. Shorten the model's step"
            )
            raise AssimilationError(f"The filter diverged at cycle {cycle}: {cause}.", cycle)
        if not tracking or len(sound) < _WINDOW:
            return
        observations = pd.DataFrame(self.observations)
        plain = ((observations - observations.mean()) ** 2).sum(axis=1)
        actual, expected, plain = (
            np.convolve(a, np.ones(_WINDOW), "valid") for a in (*self._squares(), plain)
        )
        lost = (actual > _LARGEST_MISFIT * expected) & (actual > plain)
        if lost.any():
            cycle = int(lost.argmax())
            raise AssimilationError(
                f"The filter diverged in cycles {cycle} to {cycle + _WINDOW - 1}: its innovations "
                f"are {(actual[cycle] / expected[cycle]) ** 0.5:.1f} times the size that it "
                "expects, and climatology would predict the observations better. Add inflation or "
                "model error.",
                cycle,
            )

    def _squares(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cycle's sum of squared innovations, and the filter's expectation of it."""
        squares = (self.observations - self.background_at_sites) ** 2
        expected = (self.background_sd_at_sites**2 + self.error_sd**2) * np.isfinite(squares)
        return np.nansum(squares, axis=1), expected.sum(axis=1)
