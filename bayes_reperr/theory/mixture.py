"""Mixtures of Gaussians, which stay mixtures under a linear map and under conditioning.

With x_t ~ sum_k pi_k N(m_k, P_k) and x_f = S x_t + c + e, each regime has its own Gaussian
attractors. Given x_f, the truth is again a mixture:

    weight      w_k(x_f) proportional to pi_k N(x_f; S m_k + c, S P_k S' + Q)
    mean        m_k + G_k (x_f - S m_k - c), where G_k = P_k S' (S P_k S' + Q)^-1
    covariance  P_k - G_k S P_k

Its mean is not linear in x_f, and its covariance, which gives R_f(x_f) of HN 17, is not constant.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

Positions = Sequence[int] | np.ndarray


class GaussianMixture(NamedTuple):
    """K components in d dimensions, in NumPy. Any leading axes run over cases, such as dates."""

    weights: np.ndarray
    """(..., K)."""
    means: np.ndarray
    """(..., K, d)."""
    covariances: np.ndarray
    """(K, d, d), the same in every case."""

    @property
    def mean(self) -> np.ndarray:
        return np.einsum("...k,...ki->...i", self.weights, self.means)

    @property
    def covariance(self) -> np.ndarray:
        """The mean covariance within components, plus the covariance of their means."""
        apart = self.means - self.mean[..., None, :]
        within = np.tensordot(self.weights, self.covariances, 1)
        return within + (self.weights[..., None] * apart).mT @ apart

    def mapped(
        self, matrix: np.ndarray, offset: np.ndarray | float = 0.0, noise: np.ndarray | float = 0.0
    ) -> "GaussianMixture":
        """The distribution of A x + c + e, for e ~ N(0, noise). Each may vary by component."""
        means = np.einsum("...ij,...j->...i", matrix, self.means) + offset
        return GaussianMixture(self.weights, means, matrix @ self.covariances @ matrix.mT + noise)

    def joined(
        self, matrix: np.ndarray, offset: np.ndarray | float = 0.0, noise: np.ndarray | float = 0.0
    ) -> "GaussianMixture":
        """The distribution of x followed by its image under `mapped`."""
        image = self.mapped(matrix, offset, noise)
        cross = matrix @ self.covariances
        return GaussianMixture(
            self.weights,
            np.concatenate([self.means, image.means], axis=-1),
            np.block([[self.covariances, cross.mT], [cross, image.covariances]]),
        )

    def marginal(self, positions: Positions) -> "GaussianMixture":
        """The distribution of some of the values."""
        covariances = self.covariances[:, positions][:, :, positions]
        return GaussianMixture(self.weights, self.means[..., positions], covariances)

    def given(self, positions: Positions, values: np.ndarray) -> "GaussianMixture":
        """The distribution of the rest, given `values`, (..., positions), at `positions`."""
        rest = np.delete(np.arange(self.means.shape[-1]), positions)
        known = self.marginal(positions)
        other = self.marginal(rest)
        cross = self.covariances[:, positions][:, :, rest]
        gain = np.linalg.solve(known.covariances, cross).mT
        return GaussianMixture(
            known.responsibilities(values),
            other.means + _each(gain, values[..., None, :] - known.means),
            other.covariances - gain @ cross,
        )

    def responsibilities(self, values: np.ndarray) -> np.ndarray:
        """The probability that each component gave these values, (..., K)."""
        return softmax(self._log_terms(values), axis=-1)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return logsumexp(self._log_terms(values), axis=-1)

    def draw_components(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent labels, (..., count)."""
        counts = rng.multinomial(count, self.weights / self.weights.sum(axis=-1, keepdims=True))
        labels = np.repeat(np.indices(counts.shape)[-1], counts.ravel())
        return rng.permuted(labels.reshape(*counts.shape[:-1], count), axis=-1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent draws, (..., count, d)."""
        labels = self.draw_components(count, rng)
        means = np.take_along_axis(self.means, labels[..., None], axis=-2)
        values, vectors = np.linalg.eigh(self.covariances)
        roots = vectors * np.sqrt(values.clip(0))[:, None, :]
        white = rng.standard_normal(means.shape)
        return means + sum(roots[labels, :, j] * white[..., [j]] for j in range(means.shape[-1]))

    def _log_terms(self, values: np.ndarray) -> np.ndarray:
        factors = np.linalg.cholesky(self.covariances)
        white = _each(np.linalg.inv(factors), values[..., None, :] - self.means)
        volume = np.log(np.sqrt(2 * np.pi) * factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        with np.errstate(divide="ignore"):
            return np.log(self.weights) - volume - (white**2).sum(axis=-1) / 2


def converse_mixture(
    truth: GaussianMixture,
    map: np.ndarray,
    forecast: np.ndarray,
    *,
    offset: np.ndarray | float = 0.0,
    map_noise: np.ndarray | float = 0.0,
) -> GaussianMixture:
    """The distribution of the truth given each forecast state, (..., M).

    With H, its `mapped(H).mean` is the expected observation, and `mapped(H, 0, R_i).covariance`
    is R_f(x_f).
    """
    M, N = np.shape(map)
    joint = truth.joined(np.asarray(map), offset, map_noise)
    return joint.given(N + np.arange(M), np.asarray(forecast))


def _each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each component's matrix times its vectors: (K, a, b) and (..., K, b)."""
    return np.einsum("kij,...kj->...ki", matrices, vectors, optimize=True)
