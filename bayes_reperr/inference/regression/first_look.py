"""A quick ridge regression of each site's innovations on the forecast and on terms in time.

Its errors show which observations are gross, which terms the mean needs, and how the errors
persist. The posterior takes nothing else from it.
"""

from dataclasses import dataclass

import numpy as np

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.cycles import PRIOR_DATES
from bayes_reperr.archive.series.gaps import by_layer, mean_of_present, variance_of_present
from bayes_reperr.archive.series.streams import columns, gathered
from bayes_reperr.archive.space.interpolation import to_points
from bayes_reperr.inference.regression.ridge_path import RidgePath
from bayes_reperr.inference.regression.sums import NOISE_FLOOR, sums_by_point
from bayes_reperr.inference.terms.forecast import sharpenings

_MOST_PATTERNS = 48
_DATES_A_PATTERN = 6


@dataclass(frozen=True, eq=False)
class Pairing:
    """Innovations, beside the features of the forecast that they may depend on."""

    innovations: np.ndarray
    """(dates, sites), with NaN in the gaps."""
    features: np.ndarray
    """(dates, any), each as large as its likely effect."""
    chosen: np.ndarray
    """The features of each site, (sites, any)."""

    @classmethod
    def of(cls, archive: Archive, sites: np.ndarray) -> "Pairing":
        """At some of the fine cells, in ascending order."""
        interpolation = to_points(archive.coarse, archive.fine.points[sites]).weights
        observed = gathered(columns(archive.series, sites))
        anomalies = archive.forecast - archive.forecast.mean(axis=0)
        sizes = by_layer(lambda values: values.std() or 1.0, anomalies, archive.coarse.points)
        series, singular, _ = np.linalg.svd(anomalies / sizes, full_matrices=False)
        count = min(_MOST_PATTERNS, len(series) // _DATES_A_PATTERN)
        count = min(count, (singular > NOISE_FLOOR * singular[0]).sum())
        patterns = series[:, :count] * np.sqrt(len(series) * singular[:count] / singular[0])
        local = [anomalies @ operator.T for operator in sharpenings(interpolation, archive.coarse)]
        own_features = np.hstack(local)
        sd = own_features.std(axis=0)
        features = np.hstack([patterns, own_features / np.where(sd > 0, sd, 1)])
        shared = np.tile(np.arange(count), (len(sites), 1))
        own = count + np.arange(len(sd)).reshape(len(local), -1).T
        innovations = observed - archive.forecast @ interpolation.T
        return cls(innovations, features, np.hstack([shared, own]))


class FirstLook:
    """The regressions with all of some terms in time, and with any subset of those."""

    def __init__(self, pairing: Pairing, terms: np.ndarray) -> None:
        """`terms` is (dates, any)."""
        innovations = pairing.innovations
        dates, sites = innovations.shape
        self.present = np.isfinite(innovations)
        self._centre = mean_of_present(innovations)
        self._sd = np.sqrt(variance_of_present(innovations, prior_dates=1))
        self._table = np.hstack([pairing.features, terms])
        self._slopes = pairing.chosen.shape[1]
        of_terms = pairing.features.shape[1] + np.arange(terms.shape[1])
        self._regressors = np.hstack([pairing.chosen, np.tile(of_terms, (sites, 1))])

        response = np.nan_to_num(innovations - self._centre) / self._sd
        every = np.column_stack([self._regressors, self._table.shape[1] + np.arange(sites)])
        self._sums = sums_by_point(np.hstack([self._table, response]).T, every, self.present)
        prior = np.zeros(every.shape)
        prior[:, self._slopes : -1] = PRIOR_DATES
        prior[:, -1] = NOISE_FLOOR**2 * dates
        self._gram = self._sums.gram + prior[:, None, :] * np.eye(every.shape[1])
        self._penalty = self._best_penalty()
        self._gram[:, range(self._slopes), range(self._slopes)] += self._penalty[:, None]

    def squares(self, used: np.ndarray) -> np.ndarray:
        """Each site's penalised sum of squares with the terms `used`, up to a factor of its own."""
        kept = np.r_[np.ones(self._slopes, bool), used, True]
        return np.asarray(np.linalg.cholesky(self._gram[:, kept][:, :, kept])[:, -1, -1] ** 2)

    def expected(self, used: np.ndarray) -> np.ndarray:
        """The fitted innovations with the terms `used`, on every date: (dates, sites)."""
        kept = np.r_[np.ones(self._slopes, bool), used, False]
        gram = self._gram[:, kept]
        coefficients = np.linalg.solve(gram[:, :, kept], gram[:, :, -1:])[..., 0]
        weights = np.zeros((len(gram), self._table.shape[1]))
        np.put_along_axis(weights, self._regressors[:, kept[:-1]], coefficients, axis=1)
        offset = (coefficients * self._sums.means[:, kept]).sum(axis=1)
        return self._centre + self._sd * (self._table @ weights.T - offset)

    def absorbed(self, used: np.ndarray) -> np.ndarray:
        """Z for which Z Z' is what a typical site's regression takes from its errors."""
        site = np.argsort(self._penalty)[len(self._penalty) // 2]
        design = self._table[:, self._regressors[site, np.r_[np.ones(self._slopes, bool), used]]]
        penalty = np.r_[
            np.full(self._slopes, self._penalty[site]), np.full(used.sum(), PRIOR_DATES)
        ]
        series, sizes, _ = np.linalg.svd(design / np.sqrt(penalty), full_matrices=False)
        left = 1 / (1 + sizes**2)
        return series * np.sqrt(1 - left**2)

    def _best_penalty(self) -> np.ndarray:
        """On each site's slopes, once all the terms have been taken out."""
        is_term = np.arange(self._gram.shape[1]) >= self._slopes
        is_term[-1] = False
        of_terms = self._gram[:, is_term]
        cross = of_terms[:, :, ~is_term]
        explained = cross.mT @ np.linalg.solve(of_terms[:, :, is_term], cross)
        rest = self._gram[:, ~is_term][:, :, ~is_term] - explained
        dates = self._sums.dates.clip(1)
        count = (dates - 1 - is_term.sum()).clip(0)
        return RidgePath(rest / dates[:, None, None]).best(count).penalty * dates
