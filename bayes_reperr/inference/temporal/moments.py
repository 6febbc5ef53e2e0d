"""The errors' mean and covariance on each of some dates.

Within a tile the covariance is the filter's own. Between tiles, the whitened errors are correlated
as they are at one time: errors = B e, where e has the covariance R of one time, and B takes each
tile's Cholesky factor under R to the filter's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_reperr.inference.evaluation.scores import without_absent
from bayes_reperr.inference.temporal.modes import Among


class ErrorMoments(NamedTuple):
    mean: np.ndarray
    """(dates, sites)."""
    sd: np.ndarray
    tiles: Sequence[np.ndarray]
    """The sites of each tile."""
    correlations: Sequence[np.ndarray]
    """For each tile, (dates, its sites, its sites)."""

    @classmethod
    def of(
        cls, tiles: Sequence[np.ndarray], predictions: Sequence[Sequence[tuple]]
    ) -> "ErrorMoments":
        """From each tile's mean and covariance on each date."""
        mean, sd = np.zeros((2, len(predictions[0]), sum(map(len, tiles))))
        correlations = []
        for sites, by_date in zip(tiles, predictions, strict=True):
            mean[:, sites], covariances = map(np.array, zip(*by_date, strict=True))
            sd[:, sites] = spread = np.sqrt(covariances.diagonal(0, 1, 2))
            correlations.append(covariances / spread[:, :, None] / spread[:, None, :])
        return cls(mean, sd, tiles, correlations)

    def within(self, mean: np.ndarray, size: np.ndarray) -> "ErrorMoments":
        """The moments of mean + size x the errors."""
        return self._replace(mean=mean + size * self.mean, sd=size * self.sd)

    def as_usual(self, errors: np.ndarray, among: Among) -> tuple[np.ndarray, np.ndarray]:
        """From errors with these correlations and R's variances, e and log |B|. Gaps stay gaps."""
        usual = errors.copy()
        log_determinant = np.zeros(len(errors))
        for sites, correlations in zip(self.tiles, self.correlations, strict=True):
            present = np.isfinite(errors[:, sites])
            tile_errors = np.nan_to_num(errors[:, sites, None])
            at_once, now = _factors(among(sites), correlations, present)
            mapped = at_once @ np.linalg.solve(now, tile_errors)
            usual[:, sites] = np.where(present, mapped[..., 0], np.nan)
            log_determinant += np.log(now.diagonal(0, 1, 2) / at_once.diagonal(0, 1, 2)).sum(axis=1)
        return usual, log_determinant

    def covariances(self, sites: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """B R B' on each date, for some sites in ascending order, whose R is `usual`."""
        change = np.zeros((len(self.mean), *usual.shape))
        for tile, correlations in zip(self.tiles, self.correlations, strict=True):
            _, here, there = np.intersect1d(sites, tile, return_indices=True)
            block = correlations[:, there[:, None], there]
            every = np.ones((1, len(here)), bool)
            at_once, now = _factors(usual[np.ix_(here, here)], block, every)
            change[:, here[:, None], here] = now @ np.linalg.inv(at_once)
        return change @ usual @ change.mT


def _factors(
    usual: np.ndarray, correlations: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    sd = np.sqrt(usual.diagonal())
    return (
        np.linalg.cholesky(without_absent(usual, present)),
        np.linalg.cholesky(without_absent(correlations * np.outer(sd, sd), present)),
    )
