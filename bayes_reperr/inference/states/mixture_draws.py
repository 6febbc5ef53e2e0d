"""Draw the forecast state given observations, where the two are jointly a Gaussian mixture."""

from dataclasses import dataclass

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.inference.sampling.target import CHAINS
from bayes_reperr.theory import GaussianMixture


@dataclass(frozen=True, eq=False)
class MixtureStates:
    joint: GaussianMixture
    """The distribution of the observations followed by x_f."""
    sites: np.ndarray

    def simulate(self, dates: Dates, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A forecast and its observations for each date."""
        observed, forecast = np.split(self.joint.draw(len(dates), rng), [len(self.sites)], axis=1)
        return forecast, observed

    def sample(
        self, observed: np.ndarray, dates: Dates | None, draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Independent draws, laid out as (chains, draws, dates, M)."""
        state = np.arange(len(self.sites), self.joint.means.shape[1])
        by_date = []
        for row in observed:
            present = np.flatnonzero(np.isfinite(row))
            marginal = self.joint.marginal(np.r_[present, state])
            by_date.append(
                marginal.given(np.arange(len(present)), row[present]).draw(CHAINS * draws, rng)
            )
        return np.stack(by_date, axis=1).reshape(CHAINS, draws, len(observed), -1)
