"""A covariance that follows the innovations: slowly in its shape, and quickly in its size.

The standardised innovations z have covariance size x shape, where after each date

    shape = (weight I + sum of decay^age z z' / size) / (weight + sum of decay^age)
    size  = size + gain (z' shape^-1 z / sites - size), which then relaxes toward one

The constants are not known, so several of each run side by side. They are weighted by how well
they have predicted of late, which is the dynamic model averaging of Raftery et al. (2010).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from bayes_reperr.inference.temporal.kalman import ObservedErrors
from bayes_reperr.inference.temporal.modes import relative_to
from bayes_reperr.theory import kalman

_WEIGHTS, _DECAYS = np.transpose([(50, 1 - 1 / 300), (200, 1 - 1 / 1000), (200, 1), (1e12, 1)])
"""Each shape's prior weight, in dates, and its decay; the last shape never changes."""
_GAINS = np.c_[[0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1]]
_RELAXATIONS = np.array([0.6, 0.9, 0.99])
_FORGETTING = 0.995
"""The share of the evidence for each choice that is kept from one date to the next."""


class Running(NamedTuple):
    sums: np.ndarray
    """Of z z' / size, for each shape."""
    counts: np.ndarray
    shape_evidence: np.ndarray
    sizes: np.ndarray
    """(gains, relaxations)."""
    size_evidence: np.ndarray

    @classmethod
    def starting(cls, modes: int) -> "Running":
        none = np.zeros(len(_WEIGHTS))
        sizes = np.ones((len(_GAINS), len(_RELAXATIONS)))
        return cls(np.zeros((len(_WEIGHTS), modes, modes)), none, none, sizes, 0 * sizes)

    @property
    def size(self) -> float:
        return float((_softmax(self.size_evidence) * self.sizes).sum())

    @property
    def shape(self) -> np.ndarray:
        return _blend(self._shapes(self.sums), _softmax(self.shape_evidence))

    @property
    def change(self) -> np.ndarray:
        """The present shape, relative to that over all the dates so far, with a mean of one."""
        usual = self._shapes(self.counts[:, None, None] * self.sums[-1] / max(self.counts[-1], 1))
        changes = np.array(list(map(relative_to, usual, self._shapes(self.sums))))
        change = _blend(changes, _softmax(self.shape_evidence))
        return change / change.diagonal().mean()

    def after(self, steps: float) -> "Running":
        return self._replace(sizes=1 + _RELAXATIONS**steps * (self.sizes - 1))

    def given(self, observations: ObservedErrors) -> "Running":
        """The observations are of z. What they hide of z z' takes its mean."""
        count, modes = observations.operator.shape
        weights = _softmax(self.shape_evidence)
        size = self.size
        shapes = self._shapes(self.sums)
        z = observations.revealed()
        if z is None:
            z, hidden, square, densities = _estimated(observations, size * shapes, weights)
        else:
            logs, squares = _log_volumes_and_squares(z, _with_blend(size * shapes, weights))
            hidden = np.zeros(())
            square = squares[-1]
            densities = -logs[:-1] - squares[:-1] / 2

        square *= size / count
        return Running(
            _DECAYS[:, None, None] * self.sums + (np.outer(z, z) + hidden) / size,
            _DECAYS * self.counts + 1,
            _FORGETTING * self.shape_evidence + densities,
            self.sizes + _GAINS * (count / modes) * (square - self.sizes),
            _FORGETTING * self.size_evidence
            - count / 2 * (np.log(self.sizes) + square / self.sizes),
        )

    def _shapes(self, sums: np.ndarray) -> np.ndarray:
        totals = _WEIGHTS + self.counts
        shapes = sums / totals[:, None, None]
        np.einsum("kii->ki", shapes)[:] += (_WEIGHTS / totals)[:, None]
        return shapes


def present_variance(series: np.ndarray) -> float:
    """The recent variance of (dates, modes) over that of all dates, weighted as the first shape.

    It is that of the changes from date to date, so that a drifting bias has no say.
    """
    weight = _WEIGHTS[0]
    squares = (np.diff(series, axis=0) ** 2).mean(axis=1) + 1e-150
    weights = _DECAYS[0] ** np.arange(len(squares))[::-1]
    return float((weight + weights @ squares / squares.mean()) / (weight + weights.sum()))


def _estimated(
    observations: ObservedErrors, shapes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """Under the blend: the mean and the covariance of z, and the innovation's squared length.

    Last is its log density under each shape, but for a constant.
    """
    root, innovation, noise = observations
    totals = _with_blend(root @ shapes @ root.T + np.diag(noise), weights)
    logs, squares = _log_volumes_and_squares(innovation, totals)
    shape = _blend(shapes, weights)
    update = kalman.update(root @ shape, totals[-1], innovation)
    hidden = shape - update.covariance_reduction
    return update.increment, (hidden + hidden.T) / 2, squares[-1], -logs[:-1] - squares[:-1] / 2


def _log_volumes_and_squares(
    values: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Half the log determinant of each covariance, and the squared length of the values in it."""
    factors = np.linalg.cholesky(covariances)
    white = np.array([dtrsv(factor.T, values, trans=1) for factor in factors])
    return np.log(factors.diagonal(0, 1, 2)).sum(axis=1), (white**2).sum(axis=1)


def _blend(matrices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights @ matrices.reshape(len(weights), -1)).reshape(matrices.shape[1:])


def _with_blend(matrices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.concatenate([matrices, _blend(matrices, weights)[None]])


def _softmax(evidence: np.ndarray) -> np.ndarray:
    """Without SciPy's handling of its arguments, which would dominate a small network's step."""
    weights = np.exp(evidence - evidence.max())
    return weights / weights.sum()
