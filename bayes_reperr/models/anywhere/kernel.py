"""The covariance of the errors of any two observations, in NumPy or JAX.

    error = size (fine field + local part) + broad field + instrument error

Both fields are Matern of order 3/2, and their lengths are in one ratio. They may differ
between the two places (Paciorek and Schervish 2006), and each decays in time as an
Ornstein-Uhlenbeck process. The local part is a platform's own; a share of it lasts, and the rest is
white. The fields and the local part each have their own correlations between variables.

Close observations tell mostly of the fine field, so the broad one follows only a power of the size.
"""

from typing import NamedTuple

import numpy as np

from bayes_reperr.theory.linalg import Array, namespace

ASPECTS = ("size", "local", "broad", "lasting", "length", "rate")
"""Each observation's kernel parameters. `lasting` is the logit of a share; the rest are logs."""
SHARED = ("broad length", "broad rate", "lasting rate", "vertical rate", "broad power")
"""What all observations share: logs, and a logit. The loadings of the variables follow them."""
_BROADER = 4.0
_FLOOR = 1e-8


class Marks(NamedTuple):
    """What is known of each observation. Distances, times and errors are in typical sizes."""

    place: Array
    """Cartesian, along a last axis."""
    time: Array
    height: Array
    variable: Array
    platform: Array
    """A number that the observations of one platform share."""
    spot: Array
    """A number that the variables of a single observation share."""
    noise: Array
    """The variance of a known instrument error."""

    def at(self, rows: np.ndarray) -> "Marks":
        return Marks(*(column[rows] for column in self))


def shared_count(variables: int) -> int:
    return len(SHARED) + variables * (variables - 1)


def covariance(aspects: Array, shared: Array, marks: Marks) -> Array:
    """The covariance of the observations along the marks' last axis. `aspects` has one more."""
    xp = namespace(aspects, shared)
    size, local, _, lasting, length, rate = xp.exp(xp.moveaxis(aspects, -1, 0))
    broad_length, broad_rate, lasting_rate, vertical_rate = xp.exp(shared[:4])
    of_field, of_platform = between_variables(shared)
    rows = (..., slice(None), None)
    columns = (..., None, slice(None))

    def outer(values: Array) -> Array:
        return values[rows] * values[columns]

    def mixed(loadings: Array) -> Array:
        loading = loadings[marks.variable]
        return sum(outer(loading[..., k]) for k in range(len(loadings))) if len(loadings) > 1 else 1

    axes = xp.moveaxis(marks.place, -1, 0)
    distance = xp.sqrt(sum((axis[rows] - axis[columns]) ** 2 for axis in axes))
    lag = marks.time[rows] - marks.time[columns]
    apart = vertical_rate * xp.abs(marks.height[rows] - marks.height[columns])
    inverse = 1 / xp.sqrt((length[rows] ** 2 + length[columns] ** 2) / 2)
    x = distance * inverse
    age = xp.maximum(lag * rate[rows], -lag * rate[columns])
    overlap = (outer(xp.sqrt(length)) * inverse) ** len(axes)
    overlap = overlap * 2 * outer(xp.sqrt(rate)) / (rate[rows] + rate[columns])
    field = outer(size) * (1 + x) * xp.exp(-x - age - apart)
    x = x / (_BROADER * broad_length)
    age = broad_rate * age
    field = field + outer(_broad(aspects, shared)) * (1 + x) * xp.exp(-x - age - apart)

    white = size * local / xp.sqrt(1 + lasting)
    local_part = outer(white * xp.sqrt(lasting)) * xp.exp(-lasting_rate * xp.abs(lag) - apart)
    local_part = local_part * (marks.platform[rows] == marks.platform[columns])
    local_part = local_part + outer(white) * (marks.spot[rows] == marks.spot[columns])
    noise = xp.eye(lag.shape[-1]).reshape((1,) * (lag.ndim - 2) + lag.shape[-2:])
    noise = noise * (marks.noise + _FLOOR * size**2)[rows]
    return mixed(of_field) * overlap * field + mixed(of_platform) * local_part + noise


def variance(aspects: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """The diagonal of `covariance`, less the instrument's."""
    small = np.exp(2 * aspects[..., 0]) * (1 + np.exp(2 * aspects[..., 1]))
    return np.asarray(small + _broad(aspects, shared) ** 2)


def averaged(aspects: np.ndarray, variances: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """For normally distributed aspects, the fixed ones that give each part its mean square."""
    size, local, broad, *rest = np.moveaxis(variances, -1, 0)
    changes = (
        size,
        local,
        broad + (_power(shared) - 1) * _power(shared) * size,
        *(0 * x for x in rest),
    )
    return np.asarray(aspects + np.stack(np.broadcast_arrays(*changes), axis=-1))


def scaled(aspects: np.ndarray, logs: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """The aspects of errors that are larger in every part, by factors with these logs."""
    return np.asarray(aspects + np.outer(logs, [1, 0, 1 - _power(shared), 0, 0, 0]))


def between_variables(shared: Array) -> Array:
    """For the fields and for the local one, a root of the variables' correlations."""
    xp = namespace(shared)
    free = shared[len(SHARED) :].reshape(2, -1)
    count = round((1 + (1 + 8 * free.shape[1]) ** 0.5) / 2)
    basis = np.zeros((free.shape[1], count, count))
    basis[(range(len(basis)), *np.tril_indices(count, -1))] = 1
    root = xp.eye(count)[None] + xp.tensordot(free, basis, 1)
    return root / xp.sqrt((root**2).sum(axis=2, keepdims=True))


def correlation_length(aspects: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """The distance at which the two fields have fallen to 1/e, were the length constant."""
    share = 1 / (1 + (np.exp(aspects[..., 0]) / _broad(aspects, shared)) ** 2)
    ratio = _BROADER * np.exp(shared[..., 0])
    low, high = (
        np.log(x) + 0 * share for x in (2 * np.minimum(ratio, 1), 3 * np.maximum(ratio, 1))
    )
    for _ in range(16):
        middle = (low + high) / 2
        x = np.exp(middle)
        near = (1 - share) * (1 + x) * np.exp(-x) + share * (1 + x / ratio) * np.exp(
            -x / ratio
        ) > np.exp(-1)
        low = np.where(near, middle, low)
        high = np.where(near, high, middle)
    return np.asarray(np.exp(aspects[..., 4] + (low + high) / 2))


def _broad(aspects: Array, shared: Array) -> Array:
    return namespace(aspects, shared).exp(aspects[..., 2] + _power(shared) * aspects[..., 0])


def _power(shared: Array) -> Array:
    return 1 / (1 + namespace(shared).exp(-shared[..., 4]))
