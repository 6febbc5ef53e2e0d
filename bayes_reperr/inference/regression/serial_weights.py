"""The likelihood of a least-squares regression whose errors persist in time.

Whitening the series would estimate other slopes than those at one time, since a forecast is not
independent of the errors at other times. So the least-squares statistics are whitened instead.

Let q_j be the regressors, made orthonormal in their order, and C the errors' correlation in time.
Then q_j' y is normal about q_j' X beta, with variance sigma^2 q_j' C q_j. The residual sum of
squares is a multiple of a chi-square with its mean and variance (Satterthwaite's approximation).
That is the likelihood of an ordinary regression, with a weight on each column of the Cholesky
factor of its Gram matrix.
"""

import numpy as np

from bayes_reperr.archive.series.error_spectrum import ErrorSpectrum
from bayes_reperr.inference.regression.conjugate import batches
from bayes_reperr.inference.regression.sums import NOISE_FLOOR, sums_by_point

_IDLE = 0.9
"""A q_j that is shorter is mostly the noise floor, and has no say in the weight."""


def of_columns(
    table: np.ndarray,
    regressors: np.ndarray,
    neighbours: int,
    spectrum: ErrorSpectrum,
    *,
    of_field: bool = False,
) -> np.ndarray:
    """1 / (q_j' C q_j), and last the weight of the residual: (k + 1,).

    The q_j are pooled over some points, whose `regressors` are columns of the table. The first are
    `neighbours`. Their coefficients and the residual make up a covariance, and so share the weight
    of the errors' products. A field may persist more than its errors, and then its neighbours share
    the weight of the nearest.
    """
    table = table - table.mean(axis=0)
    plain = sums_by_point(table.T, regressors, None).gram
    coloured = sums_by_point(spectrum.coloured(table).T, regressors, None).gram
    floor = NOISE_FLOOR**2 * len(table) * np.eye(regressors.shape[1])
    whiten = np.linalg.inv(np.linalg.cholesky(plain + floor))
    by_point = np.array([(whiten @ gram * whiten).sum(axis=2) for gram in (plain, coloured)])
    lengths, variances = (by_point * (by_point[0] > _IDLE)).sum(axis=1)
    weights = np.where(lengths > 0, lengths / variances.clip(1e-150), 1 / spectrum.of_products)
    of_covariances = 1 / spectrum.of_products
    if of_field and neighbours:
        of_covariances = min(of_covariances, weights[0] / spectrum.of_tails)
    weights[:neighbours] = of_covariances
    return np.append(weights, of_covariances)


def expected_squares(dates: np.ndarray, spectrum: ErrorSpectrum) -> np.ndarray:
    """The sum of squares over sigma^2 that the mean and its terms leave, on so many dates each."""
    most = len(spectrum.power)
    left = np.clip(spectrum.power[1:].sum() - spectrum.lost, most / 4, most - 1)
    excess = (most - 1) * ((most - 1) / left - 1)
    freedom = (dates - 1).clip(0)
    return np.asarray(freedom**2 / (freedom + excess).clip(1))


def counts(gram: np.ndarray, weights: np.ndarray, squares: np.ndarray, dates: int) -> np.ndarray:
    """Each weighted sum of squares of the errors over sigma^2, given their `expected_squares`.

    It is the regression's degrees of freedom. The errors have 1 / weight along each direction that
    the regressors span.
    """
    spanned = []
    for batch in batches(len(gram)):
        whiten = np.linalg.inv(_factor(gram[batch, :-1, :-1]))
        is_used = gram[batch].diagonal(0, 1, 2)[:, :-1] > 0
        spanned.append(is_used * (1 - NOISE_FLOOR**2 * dates * (whiten**2).sum(axis=2)))
    gained = np.concatenate(spanned).clip(0) @ (1 - weights[-1] / weights[:-1])
    plain = weights[-1] * squares
    return np.asarray(np.maximum(plain + gained, plain / 2))


def weighted(gram: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """L diag(weights) L', for each Gram matrix L L'."""
    result = np.empty_like(gram)
    for batch in batches(len(gram)):
        is_used = gram[batch].diagonal(0, 1, 2) > 0
        factor = _factor(gram[batch]) * np.sqrt(is_used * weights)[:, None, :]
        result[batch] = factor @ factor.mT
    return result


def _factor(gram: np.ndarray) -> np.ndarray:
    """The Cholesky factors, with a unit column for any regressor that a point lacks."""
    is_absent = gram.diagonal(0, 1, 2) <= 0
    return np.linalg.cholesky(gram + is_absent[:, None, :] * np.eye(gram.shape[1]))
