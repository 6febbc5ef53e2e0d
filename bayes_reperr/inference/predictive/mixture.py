"""The observations' distribution given a forecast, if truth and forecast are jointly a mixture."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from bayes_reperr.archive.dates import Dates
from bayes_reperr.inference.evaluation.scores import crps, normal_scores_of
from bayes_reperr.inference.predictive.protocol import Description, Scored
from bayes_reperr.theory import GaussianMixture

_PAIRS = 2048
"""Pairs of components that are drawn for the spread term of the CRPS."""


@dataclass(frozen=True, eq=False)
class MixturePredictive:
    """Any cycles are refused beforehand, so the dates are not used."""

    joint: GaussianMixture
    """The distribution of x_t followed by x_f."""
    truth_operator: np.ndarray
    noise: np.ndarray
    """The covariance of the observations about H x_t."""

    def with_forecast(self, sites: np.ndarray) -> GaussianMixture:
        """The joint distribution of the observations at these sites, followed by x_f."""
        H = self.truth_operator[sites]
        p = len(sites)
        N = self.truth_operator.shape[1]
        M = self.joint.means.shape[1] - N
        matrix = np.block([[H, np.zeros((p, M))], [np.zeros((M, N)), np.eye(M)]])
        return self.joint.mapped(matrix, 0, np.pad(self.noise[np.ix_(sites, sites)], (0, M)))

    def describe(self, forecast: np.ndarray, dates: Dates, levels: Sequence[float]) -> Description:
        parts = [
            (*_moments(mixture), _quantiles(mixture, np.array(levels)))
            for _, mixture in self._given(forecast)
        ]
        mean, sd, quantiles = map(np.concatenate, zip(*parts, strict=True))
        return Description(mean, sd, quantiles)

    def covariance_at(self, forecast: np.ndarray, dates: Dates | None = None) -> np.ndarray:
        return np.concatenate([mixture.covariance for _, mixture in self._given(forecast)])

    def average_error(self, rng: np.random.Generator) -> np.ndarray:
        """The mean of R_f(x_f) over the forecast's attractor (HN 25), from 4000 states."""
        forecast = self.joint.draw(4000, rng)[:, self.truth_operator.shape[1] :]
        return (
            np.sum([mixture.covariance.sum(axis=0) for _, mixture in self._given(forecast)], 0)
            / 4000
        )

    def normal_scores(self, observed: np.ndarray, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        pits = [_pit(mixture, observed[rows]) for rows, mixture in self._given(forecast)]
        return normal_scores_of(np.concatenate(pits))

    def score(
        self, observed: np.ndarray, forecast: np.ndarray, dates: Dates, scored: np.ndarray
    ) -> Scored:
        rng = np.random.default_rng(0)
        parts = []
        for rows, mixture in self._given(forecast):
            y = observed[rows]
            density = mixture.marginal(scored).log_density(y[:, scored])
            parts.append((*_moments(mixture), _pit(mixture, y), _crps(mixture, y, rng), -density))
        return Scored(*map(np.concatenate, zip(*parts, strict=True)))

    def _given(self, forecast: np.ndarray) -> Iterator[tuple[np.ndarray, GaussianMixture]]:
        """A few dates at a time, with the distribution of their observations."""
        K, d = self.joint.means.shape
        p, N = self.truth_operator.shape
        for rows in np.array_split(
            np.arange(len(forecast)), 1 + len(forecast) * K * (d + p) // 2**22
        ):
            truth = self.joint.given(np.arange(N, d), forecast[rows])
            yield rows, truth.mapped(self.truth_operator, 0, self.noise)


def _moments(mixture: GaussianMixture) -> tuple[np.ndarray, np.ndarray]:
    return mixture.mean, np.sqrt(mixture.covariance.diagonal(0, 1, 2))


def _deviations(mixture: GaussianMixture) -> np.ndarray:
    return np.sqrt(mixture.covariances.diagonal(0, 1, 2))


def _pit(mixture: GaussianMixture, observed: np.ndarray) -> np.ndarray:
    below = ndtr((observed[:, None] - mixture.means) / _deviations(mixture))
    return np.einsum("tk,tkp->tp", mixture.weights, below)


def _quantiles(mixture: GaussianMixture, levels: np.ndarray) -> np.ndarray:
    """The quantiles, (dates, sites, levels), by root-finding between those of the components."""
    sd = _deviations(mixture)

    def miss(x: np.ndarray, date: np.ndarray, site: np.ndarray, level: np.ndarray) -> np.ndarray:
        t = date.astype(int)
        i = site.astype(int)
        below = ndtr((x[..., None] - mixture.means[t, :, i]) / sd.T[i])
        return (mixture.weights[t] * below).sum(axis=-1) - level

    reach = (1 + np.abs(ndtri(levels))) * sd.max(axis=0)[:, None]
    bracket = (
        mixture.means.min(axis=1)[..., None] - reach,
        mixture.means.max(axis=1)[..., None] + reach,
    )
    date, site, _ = np.indices(bracket[0].shape)
    return find_root(miss, bracket, args=(date, site, levels), tolerances={"fatol": 1e-9}).x


def _crps(mixture: GaussianMixture, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """E|X - y| - E|X - X'| / 2, where each term is a mean over components of a closed form."""

    def mean_size(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return crps(mean, sd) + sd / np.sqrt(np.pi)

    sd = _deviations(mixture)
    dates = np.arange(len(observed))[:, None]
    a, b = (mixture.draw_components(_PAIRS, rng) for _ in range(2))
    apart = mean_size(mixture.means[dates, a] - mixture.means[dates, b], np.hypot(sd[a], sd[b]))
    error = np.einsum(
        "tk,tkp->tp", mixture.weights, mean_size(observed[:, None] - mixture.means, sd)
    )
    return error - apart.mean(axis=1) / 2
