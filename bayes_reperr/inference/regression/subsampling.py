"""Cheap stand-ins for many regressions. The sampler checks each against the exact density."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import numpy as np

from bayes_reperr.inference.regression.conjugate import Regressions, conjugate_prior
from bayes_reperr.inference.regression.evidence import Decoupled
from bayes_reperr.inference.regression.ridge import ridge_with_derivatives
from bayes_reperr.theory.linalg import Array

_SIZES = (48, 192, 768, 3072)
_DECOUPLED_GAIN = 30
"""About how many decoupled regressions cost as much as an exact one."""


def subsamples(data: Regressions) -> list[Regressions | Callable]:
    """Approximations to the regressions for the sampler to try, the cheapest first."""
    points = len(data.count)
    plain = [subset(data, size) for size in _SIZES if _DECOUPLED_GAIN * size <= points]
    # A subset that costs far less than the decoupled part would give up accuracy for nothing.
    worthwhile = (size for size in _SIZES if 2 * size <= points <= 2 * _DECOUPLED_GAIN * size)
    blends = [partial(_blend, data, size) for size in worthwhile]
    return [*plain, *blends]


def subset(data: Regressions, size: int) -> Regressions:
    """The first points, which set the trends, and an even sample that stands for the rest."""
    chosen, weight = _choose(len(data.count), size)
    return data._replace(
        gram=data.gram[chosen],
        count=data.count[chosen],
        pilot=data.pilot[chosen],
        log_spacing=data.log_spacing[chosen],
        weight=weight,
        pairs=None if data.pairs is None else data.pairs[chosen],
        least_variance=None if data.least_variance is None else data.least_variance[chosen],
    )


def _blend(data: Regressions, size: int, shared: Mapping[str, Array]) -> list[Regressions]:
    """Every point decoupled about these parameters, and a subset to estimate what that misses."""
    chosen, standing_for = _choose(len(data.count), size)
    weight = np.ones(len(data.count))
    weight[chosen] -= standing_for
    return [_decoupled(data, shared)._replace(weight=weight), subset(data, size)]


@jax.jit
def _decoupled(data: Regressions, shared: Mapping[str, Array]) -> Regressions:
    precision = conjugate_prior(data, shared)[2]
    values, slopes = ridge_with_derivatives(data.gram, precision)
    return data._replace(gram=Decoupled(precision, *values, *slopes))


def _choose(points: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    head = size // 4
    rest = head + ((np.arange(size - head) + 0.5) * (points - head) / (size - head)).astype(int)
    return np.r_[:head, rest], np.r_[np.ones(head), np.full(len(rest), (points - head) / len(rest))]
