"""Checks of the arrays that users pass in."""

import numpy as np

from bayes_reperr.errors import InputError
from bayes_reperr.theory.linalg import Array, namespace, square_root


def checked(name: str, value: Array, shape: tuple[int | None, ...]) -> Array:
    """`value` as a float array of this shape, where None allows any length; zeros if absent."""
    if value is None:
        return np.zeros([size or 0 for size in shape])
    xp = namespace(value)
    array = xp.asarray(value, dtype=float)
    if array.ndim != len(shape) or any(
        wanted not in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
    ):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise InputError(f"{name} has shape {array.shape}, but it must have shape ({wanted}).")
    if xp is np and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return array


def checked_covariance(name: str, value: Array, size: int) -> Array:
    """`value` as a covariance. Only NumPy input is checked in full, as a tracer has no values."""
    matrix = checked(name, value, (size, size))
    if isinstance(matrix, np.ndarray):
        root = square_root(matrix)
        sd = np.sqrt(np.abs(np.diagonal(matrix)))
        if (np.abs(root @ root.T - matrix) > 1e-5 * np.outer(sd, sd) + 1e-12 * sd.max() ** 2).any():
            raise InputError(f"{name} must be symmetric and positive semi-definite.")
    return matrix


def condition_number(covariance: np.ndarray) -> float:
    """The condition number of the correlation matrix, so that units do not count."""
    sd = np.sqrt(covariance.diagonal())
    return float(np.linalg.cond(covariance / np.outer(sd, sd))) if sd.all() else np.inf


def checked_observations(value: Array, shape: tuple[int | None, ...]) -> np.ndarray:
    """Observations, in which NaN or a mask marks a missing one."""
    array: np.ndarray = np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)
    checked("observations", np.where(np.isnan(array), 0, array), shape)
    return array
