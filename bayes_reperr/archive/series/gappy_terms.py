"""The coefficients of the terms in time, at sites that have gaps.

Each site's are normal about those that all sites share. A group of terms has one prior variance,
that of highest evidence. So a site that has missed a season takes it from the others, and is as
unsure of it as the sites differ.
"""

from typing import NamedTuple, Self

import numpy as np

from bayes_reperr.archive.series.gaps import mean_of_present

_ROUNDS = 30
_MOST_LEVERAGE = 2
"""Over that of as many dates that are spread evenly."""
_PRIOR_DATES = 5
"""A site's variance shrinks toward that of them all, as if that rested on so many dates."""


class GappyTerms(NamedTuple):
    """Arrays run over the sites first. The terms are those that are centred over the archive."""

    coefficients: np.ndarray
    centre: np.ndarray
    """The terms' mean over each site's own dates."""
    covariance: np.ndarray
    """Of the coefficients, (sites, terms, terms)."""

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        terms: np.ndarray,
        groups: np.ndarray,
        ridge: float,
        inflation: float,
    ) -> Self:
        """From series, (dates, sites), whose persistence multiplies a variance by `inflation`."""
        present = np.isfinite(values)
        dates = present.sum(axis=0)
        centre = present.T @ terms / dates.clip(1)[:, None]
        outer = terms[:, :, None] * terms[:, None, :]
        grams = np.tensordot(1.0 * present.T, outer, 1)
        grams -= dates[:, None, None] * centre[:, :, None] * centre[:, None, :]
        centred = np.nan_to_num(values - mean_of_present(values))
        products = centred.T @ terms
        penalty = ridge * np.eye(len(groups))

        alone = np.linalg.inv(grams + penalty)
        squares = (centred**2).sum(axis=0) - np.einsum("si,sij,sj->s", products, alone, products)
        freedom = (dates - 1 - np.einsum("sij,sji->s", alone, grams)).clip(0)
        usual = squares.sum() / max(freedom.sum(), 1) + 1e-150
        noise = inflation * (squares + _PRIOR_DATES * usual) / (freedom + _PRIOR_DATES)

        shared = np.linalg.solve(grams.sum(axis=0) + penalty, products.sum(axis=0))
        information = (products - grams @ shared) / noise[:, None]
        variances = np.full(len(groups), usual)
        for _ in range(_ROUNDS):  # Of expectation and maximisation.
            covariance = np.linalg.inv(grams / noise[:, None, None] + np.diag(1 / variances))
            own = (covariance @ information[..., None])[..., 0]
            moments = (own**2 + covariance.diagonal(0, 1, 2)).mean(axis=0)
            variances = (np.bincount(groups, moments) / np.bincount(groups))[groups]

        # The regressions allow for all that least squares absorbs, so it is used where it is safe.
        leverage = np.einsum("sij,ji->s", alone, terms.T @ terms) * dates / len(terms)
        is_spread = (leverage <= _MOST_LEVERAGE * len(groups)) & (dates > len(terms) / 2)
        coefficients = np.where(
            is_spread[:, None], (alone @ products[..., None])[..., 0], shared + own
        )
        covariance[is_spread] = (noise[:, None, None] * alone)[is_spread]
        return cls(coefficients, centre, covariance)

    def variances(self, terms: np.ndarray) -> np.ndarray:
        """What the coefficients' doubt adds to each site's mean on some dates, (dates, sites)."""
        outer = terms[:, :, None] * terms[:, None, :]
        pull = (self.covariance @ self.centre[..., None])[..., 0]
        of_dates = np.tensordot(outer, self.covariance, ((1, 2), (1, 2)))
        return np.asarray(of_dates - 2 * terms @ pull.T + (pull * self.centre).sum(axis=1))

    def errors_of_average(self, draws: int, seed: int) -> np.ndarray:
        """Draws of what it adds to each site's mean over the whole archive. They sum to zero."""
        variances = self.variances(np.zeros((1, self.centre.shape[1])))
        normal = np.random.default_rng([seed, 13]).standard_normal((draws, len(self.centre)))
        return np.asarray(np.sqrt(variances.clip(0)) * (normal - normal.mean(axis=0)))
