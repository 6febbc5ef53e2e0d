"""The sites' mean biases, which share a normal prior whose mean is linear in their covariates.

bias ~ Normal(covariates effect, variance)    effect ~ Normal(0, 10 variance), but the constant's
variance ~ InverseGamma(1, typical scale^2 / 10)

Each layer has a prior of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, cg, splu

from bayes_reperr.archive.series.gaps import mean_of_present

_MOST_DENSE = 500
"""With more sites, iteration is quicker than a dense factor."""


class Biases(NamedTuple):
    values: np.ndarray
    prior_mean: np.ndarray
    prior_variance: np.ndarray | float

    def given_residuals(
        self,
        whiten: csr_array,
        counts: np.ndarray,
        sums: np.ndarray,
        layers: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> "Biases":
        """Draw all biases at once, so that each site makes up for dates that its neighbours lack.

        `sums` are of the residuals under `whiten`, over `counts` independent dates.
        """
        # First each layer's move together with their prior's constant, which would hold them back.
        members = np.zeros((len(sums), len(layers)))
        for layer, sites in enumerate(layers):
            members[sites, layer] = 1
        effect = whiten @ members
        factor = np.linalg.cholesky(effect.T * counts @ effect)
        white = solve_triangular(factor, sums @ effect, lower=True)
        shifts = solve_triangular(factor.T, rng.normal(white))
        information = (sums - counts * (effect @ shifts)) @ whiten
        shift = members @ shifts
        information += (self.prior_mean - self.values) / self.prior_variance
        draw = _by_iteration if len(information) > _MOST_DENSE else _by_cholesky
        change = draw(whiten, counts, self.prior_variance, information, rng)
        return Biases(self.values + shift + change, self.prior_mean + shift, self.prior_variance)

    def with_new_prior(
        self,
        covariates: np.ndarray,
        scale: np.ndarray,
        layers: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> "Biases":
        """Draw the variances and the covariates' effects."""
        mean, variances = np.zeros((2, len(scale)))
        for sites in layers:
            X = covariates[sites]
            values = self.values[sites]
            factor = np.linalg.cholesky(X.T @ X + np.diag(np.arange(X.shape[1]) > 0) / 10)
            explained = np.linalg.solve(factor, X.T @ values)
            squares = max(values @ values - explained @ explained, 0)
            spread = np.median(scale[sites]) ** 2 / 10 + squares / 2
            variances[sites] = variance = spread / rng.gamma(1 + (len(sites) - 1) / 2)
            mean[sites] = X @ np.linalg.solve(factor.T, rng.normal(explained, np.sqrt(variance)))
        return Biases(self.values, mean, variances)


def design(covariates: np.ndarray) -> np.ndarray:
    """A constant and the standardised covariates, with an effect of its own for not being known."""
    centred = np.nan_to_num(covariates - mean_of_present(covariates))
    sd = centred.std(axis=0)
    return np.column_stack(
        [np.ones(len(covariates)), centred / np.where(sd > 0, sd, 1), np.isnan(covariates)]
    )


def _by_cholesky(
    A: csr_array,
    weights: np.ndarray,
    variance: np.ndarray | float,
    information: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A draw from Normal(P^-1 information, P^-1), where P = A' weights A + I / variance."""
    precision = A.T @ (weights[:, None] * A.toarray()) + np.eye(len(information)) / variance
    factor = cholesky(precision, lower=True, check_finite=False)
    return cho_solve((factor, True), information + factor @ rng.standard_normal(len(information)))


def _by_iteration(
    A: csr_array,
    weights: np.ndarray,
    variance: np.ndarray | float,
    information: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The draw of `_by_cholesky` by conjugate gradients, in coordinates in which P is near I."""
    noise = rng.standard_normal((2, len(information)))
    size = len(information)
    information = information + np.sqrt(weights) * noise[0] @ A + noise[1] / np.sqrt(variance)
    # A site with few observations, or none, has as much precision as its prior gives it.
    total = weights + 1 / (variance * A.diagonal() ** 2)
    root = splu((diags_array(np.sqrt(total)) @ A).tocsc(), "NATURAL", diag_pivot_thresh=0)
    precision = LinearOperator(
        (size, size), lambda z: weights / total * z + root.solve(root.solve(z) / variance, "T")
    )
    solution, unfinished = cg(precision, root.solve(information, "T"), rtol=1e-6)
    if unfinished:
        raise np.linalg.LinAlgError("The draw of the sites' biases did not converge.")
    return root.solve(solution)
