"""An ensemble as its mean x and its anomalies X, (values, members), whose covariance is X X'."""

import jax
import jax.numpy as jnp
import numpy as np

from bayes_reperr.theory.linalg import Array


def moments(members: Array) -> tuple[Array, Array]:
    x = members.mean(axis=0)
    return x, (members - x[None]).T / np.sqrt(len(members) - 1)


def members_of(x: Array, X: Array) -> Array:
    return x[None] + np.sqrt(X.shape[1] - 1) * X.T


def with_noise(X: Array, root: Array, key: Array) -> Array:
    """Anomalies whose covariance has gained root root'.

    That is exact where the members outnumber the values. Random draws, the only way otherwise,
    are correlated with X by chance, and the analysis then takes that for information.
    """
    values, members = X.shape
    basis = _basis(X.shape[1])
    if not root.shape[1]:
        return X
    if values >= members:
        white = jax.random.normal(key, (root.shape[1], members - 1))
        return X + root @ white @ basis.T / np.sqrt(members - 1)
    directions, old = jnp.linalg.qr((X @ basis).T)
    new = jnp.linalg.qr(jnp.vstack([old, root.T]), mode="r")
    signs = jnp.where(jnp.diag(old) * jnp.diag(new) < 0, -1, 1)  # Each member keeps its side.
    return (basis @ directions @ (signs[:, None] * new)).T


def rotated(X: Array, key: Array) -> Array:
    """Mix the members at random, keeping their mean and covariance."""
    basis = _basis(X.shape[1])
    return X @ basis @ jax.random.orthogonal(key, X.shape[1] - 1) @ basis.T


def _basis(members: int) -> np.ndarray:
    """An orthonormal basis of the combinations of members whose weights sum to zero."""
    return np.linalg.qr(np.ones((members, 1)), mode="complete")[0][:, 1:]
