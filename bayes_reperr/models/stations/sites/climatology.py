"""The forecast's distribution, which G2 needs and the regressions on the forecast do not give.

    P_f ~ InverseWishart(M + 1 + k, k Psi)

The prior mean Psi has the archive's variances, and a correlation that falls exponentially with
distance within a layer. It counts for k dates, and keeps P_f of full rank on an archive with fewer
dates than cells. The length and k are those of highest evidence.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import multigammaln

from bayes_reperr.archive.series.gaps import by_layer
from bayes_reperr.archive.space.grid import Cells

_LENGTHS = (2, 8, 32, 128)
"""The correlation lengths that are tried, in spacings of the cells."""
_PRIOR_DATES = np.geomspace(1e-4, 1e4, 25)
_UNCORRELATED = 1e-3
"""A share of the prior variance, which lets two cells have one position."""


class Climatology(NamedTuple):
    mean: np.ndarray
    root: np.ndarray
    """A square root of the posterior mean of P_f."""
    dates: float
    """What the archive and the prior are worth together."""

    @classmethod
    def of(cls, forecast: np.ndarray, cells: Cells, dates: float) -> "Climatology":
        """The posterior under the prior of highest evidence. `dates` counts independent dates."""
        mean = forecast.mean(axis=0)
        sd = forecast.std(axis=0, ddof=1)
        M = len(cells)
        sd = by_layer(lambda layer_sd: layer_sd.clip(1e-4 * layer_sd.max()), sd, cells.points)
        scatter = (
            np.linalg.qr((forecast - mean) / sd, mode="r") * (dates / (len(forecast) - 1)) ** 0.5
        )
        distance = cells.points[:, None].distance(cells.points[None]) / (cells.grid.spacing or 1)
        layer = cells.points.layer
        if layer is not None:
            distance[layer[:, None] != layer] = np.inf

        def prior(length: float) -> np.ndarray:
            return (1 - _UNCORRELATED) * np.exp(-distance / length) + _UNCORRELATED * np.eye(M)

        evidence = np.array([_log_evidence(prior(length), scatter, dates) for length in _LENGTHS])
        best, k = np.unravel_index(evidence.argmax(), evidence.shape)
        total = _PRIOR_DATES[k] * prior(_LENGTHS[best]) + scatter.T @ scatter
        worth = float(dates + _PRIOR_DATES[k])
        return cls(mean, sd[:, None] * np.linalg.cholesky(total / worth), worth)

    def draw_root(self, rng: np.random.Generator) -> np.ndarray:
        """A root of P_f, by Bartlett's decomposition of its inverse."""
        M = self.root.shape[1]
        bartlett = np.tril(rng.standard_normal((M, M)), -1)
        bartlett[range(M), range(M)] = np.sqrt(rng.chisquare(self.dates + M + 1 - np.arange(M)))
        return np.sqrt(self.dates) * solve_triangular(bartlett, self.root.T, lower=True).T


def _log_evidence(prior: np.ndarray, scatter: np.ndarray, dates: float) -> np.ndarray:
    """The log marginal likelihood of each k, up to a constant, given scatter' scatter."""
    M = len(prior)
    k = _PRIOR_DATES
    factor = np.linalg.cholesky(prior)
    values = np.linalg.svdvals(solve_triangular(factor, scatter.T, lower=True)) ** 2
    before = (M + 1 + k) / 2
    after = (M + 1 + k + dates) / 2
    return np.asarray(
        multigammaln(after, M)
        - multigammaln(before, M)
        - after * np.log1p(values / k[:, None]).sum(axis=1)
        - dates * (M * np.log(k) / 2 + np.log(factor.diagonal()).sum())
    )
