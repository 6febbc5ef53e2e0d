"""The Kalman filter's analysis step, in NumPy or JAX.

With L L' = H B H' + R and W = L^-1 H B, the increment is W' L^-1 d and the covariance falls by W'W.
H B H' + R must be positive definite. `blue.kalman_gain` serves where it may be singular.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayes_reperr.theory.linalg import Array, namespace


class Update(NamedTuple):
    factor: Array
    """L, (observations, observations)."""
    whitened_cross: Array
    """W, (observations, state)."""
    whitened_innovation: Array
    """L^-1 d, which is standard normal if B and R are right."""

    @property
    def increment(self) -> Array:
        return self.whitened_innovation @ self.whitened_cross

    @property
    def covariance_reduction(self) -> Array:
        """B less the covariance of the analysis."""
        return self.whitened_cross.T @ self.whitened_cross

    @property
    def variance_reduction(self) -> Array:
        """The diagonal of `covariance_reduction`."""
        return (self.whitened_cross**2).sum(axis=0)

    @property
    def gain(self) -> Array:
        """K = B H' (H B H' + R)^-1, (state, observations)."""
        return _solve(self.factor.T, self.whitened_cross, lower=False).T

    @property
    def weighted_innovation(self) -> Array:
        """(H B H' + R)^-1 d."""
        return _solve(self.factor.T, self.whitened_innovation, lower=False)


def update(cross: Array, innovation_covariance: Array, innovation: Array | None = None) -> Update:
    """The analysis from `cross` = H B and H B H' + R, which the caller forms as it best can."""
    xp = namespace(cross, innovation_covariance, innovation)
    if innovation is None:
        innovation = xp.zeros(len(cross))
    factor = xp.linalg.cholesky(innovation_covariance)
    whitened = _solve(factor, xp.column_stack([cross, innovation]), lower=True)
    whitened_cross = whitened[:, :-1].copy()  # BLAS multiplies a contiguous array faster.
    return Update(factor, whitened_cross, whitened[:, -1])


def _solve(triangle: Array, values: Array, *, lower: bool) -> Array:
    if namespace(triangle, values) is np:
        return scipy.linalg.solve_triangular(triangle, values, lower=lower, check_finite=False)
    from jax.scipy.linalg import solve_triangular  # NumPy's callers start without JAX.

    return solve_triangular(triangle, values, lower=lower)
