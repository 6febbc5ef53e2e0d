"""Linear algebra for covariances that may be singular, in NumPy or JAX.

Rank is always judged after scaling each variable to order one, and nothing is added to a diagonal,
so no result depends on the units. Shapes never depend on the rank, which keeps `jit` working.
"""

from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy array, a JAX array or a JAX tracer."""


def namespace(*arrays: Array) -> ModuleType:
    """`jax.numpy` if any argument belongs to JAX, and otherwise `numpy`."""
    spaces = (a.__array_namespace__() for a in arrays if hasattr(a, "__array_namespace__"))
    return next((space for space in spaces if space is not np), np)


def row_norms(root: Array) -> Array:
    """The standard deviations of the covariance `root @ root.T`."""
    return namespace(root).sqrt((root**2).sum(axis=1))


def square_root(covariance: Array) -> Array:
    """A square Z with Z Z' = `covariance`, which may be singular."""
    xp = namespace(covariance)
    scale = _nonzero(xp.sqrt(xp.abs(xp.diagonal(covariance))))
    values, vectors, kept = _scaled_spectrum(covariance, scale)
    return scale[:, None] * vectors * (kept * xp.sqrt(xp.where(kept, values, 1)))[None, :]


def pseudo_inverse(covariance: Array, scale: Array) -> Array:
    """The Moore-Penrose inverse of a covariance whose rounding errors are about eps * scale^2."""
    scale = _nonzero(scale)
    values, vectors, kept = _scaled_spectrum(covariance, scale)
    basis = _within_range(vectors / scale[:, None], kept)
    return (basis * (kept / namespace(values).where(kept, values, 1))[None, :]) @ basis.T


def regress(target: Array, predictor: Array, scale: Array) -> tuple[Array, Array]:
    """Regress `target @ u` on `predictor @ u`, for standard normal u.

    Returns the coefficients, target predictor^+, and a square root of the residual covariance.
    Working on roots halves the digits lost to conditioning. `scale` is the size that each row of
    `predictor` would have without cancellation, and `predictor` must not be taller than wide.
    """
    xp = namespace(target, predictor)
    scale = _nonzero(scale)
    left, values, right = xp.linalg.svd(predictor / scale[:, None], full_matrices=False)
    kept = _above_rounding(values, predictor.shape[1])
    explained = (target @ right.T) * kept[None, :]
    basis = _within_range((left / scale[:, None])[:, ::-1], kept[::-1])[:, ::-1]
    coefficients = (explained / xp.where(kept, values, 1)[None, :]) @ basis.T
    return coefficients, target - explained @ right


def _nonzero(scale: Array) -> Array:
    return namespace(scale).where(scale > 0, scale, 1)


def _above_rounding(values: Array, size: int) -> Array:
    xp = namespace(values)
    return values > xp.finfo(values.dtype).eps * (16 + size**0.5) * xp.maximum(values.max(), 1)


def _scaled_spectrum(covariance: Array, scale: Array) -> tuple[Array, Array, Array]:
    values, vectors = namespace(covariance).linalg.eigh(covariance / scale[:, None] / scale[None])
    return values, vectors, _above_rounding(values, len(values))


def _within_range(basis: Array, kept: Array) -> Array:
    """Project out of `basis` the span of its leading columns, which are those not `kept`.

    This turns the generalised inverse of a scaled matrix into the Moore-Penrose one.
    """
    null = namespace(basis).linalg.qr(basis)[0] * ~kept[None, :]
    return basis - null @ (null.T @ basis)
