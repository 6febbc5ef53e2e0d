"""Many small conjugate regressions under one prior (after Katzfuss and Schafer 2024).

Each point's standardised series y is regressed on a few others, X:

    y = X beta + noise of variance sigma^2
    sigma^2 ~ InverseGamma(a, a s)          log s = residual_level + residual_trend h
    beta_j ~ Normal(0, sigma^2 v_j / pilot)  log v_j = level + level_trend h + level_power log pilot
                                                       - softplus(decay + decay_trend h) log rank_j

Here h is the log of the point's relative distance from those before it, and each group of
regressors has its own level, decay, trends and power: with shared trends, the groups compete for
them and the posterior has several modes. `pilot`, a first estimate of sigma^2, makes v_j the prior
variance of a coefficient. The power says how far coefficients grow with the residuals. Neighbours'
weights hardly do, and the forecast's effect does in proportion.

In a joint fit, each variable adds a level of its own to those groups. A regressor from another
layer has instead

    log v_j = pair_level + log pilot - softplus(other_decay) log rank_j

with a level for each group and pair of variables, by which a useless one shrinks away. Those levels
are independent. Under a shared one, a useless pair's posterior would be a plateau that ends in a
cliff, on which NUTS diverges.

Both beta and sigma^2 integrate out, so NUTS sees only the shared parameters: see `evidence`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from bayes_reperr.theory.linalg import Array, namespace

PRIOR = {
    "log_shape": (1.0, 2.0),
    "residual_level": (-3.0, 5.0),
    "residual_trend": (0.0, 3.0),
    "level": (-2.0, 3.0),
    "decay": (2.0, 1.5),
    "level_trend": (0.0, 1.0),
    "decay_trend": (0.0, 0.5),
    "level_power": (0.5, 0.5),
}
"""The mean and the standard deviation of each shared parameter's normal prior."""
LEAST_DISPERSION = 0.1
"""Points differ in their variance by at least about the root of this, as a share of it.

No real network has equal sites. Without that floor, each site's interval would claim the precision
of them all wherever their sample variances happen to agree.
"""
OTHER_DECAY = (1.0, 1.0)
PAIR_LEVEL = (-2.0, 2.0)
VARIABLE_LEVEL = (0.0, 1.0)
OF_LAYERS = ("pair_level", "other_decay")
BY_GROUP = ("level", "decay", "level_trend", "decay_trend", "level_power")


class Regressions(NamedTuple):
    """All that the likelihood needs of the data."""

    gram: Array
    """[X y]' [X y], as `serial_weights` has weighted it: (points, k + 1, k + 1)."""
    count: Array
    """The degrees of freedom of each point's regression."""
    pilot: Array
    """(points,)."""
    log_spacing: Array
    """h, (points,)."""
    weight: Array
    """How many points each one stands for in a subsample, and otherwise one."""
    groups: Array
    """Which group each regressor is in, as indicators: (k, groups)."""
    log_rank: Array
    """The log of each regressor's rank by distance within its group, (k,)."""
    other_groups: Array = None
    """The same as `groups`, for the regressors from other layers."""
    pairs: Array = None
    """Each regressor's position among the levels of pairs, or -1: (points, k)."""
    pair_prior: Array = None
    """The mean and the standard deviation of each of those, (2, pairs)."""
    variance_weight: Array = 1.0
    """The share of `count` that informs sigma^2, which heavy tails make less than one."""
    least_dispersion: Array = 0.0
    """The least value of 1 / a."""
    least_variance: Array = None
    """What is added to each v_j, (points, k)."""


def prior_means(data: Regressions) -> dict[str, np.ndarray]:
    groups = data.groups.shape[1]
    means = {k: np.full(groups if k in BY_GROUP else (), mean) for k, (mean, _) in PRIOR.items()}
    if data.pairs is None:
        return means
    decay = np.full(data.other_groups.shape[1], OTHER_DECAY[0])
    return means | {"pair_level": data.pair_prior[0], "other_decay": decay}


def conjugate_prior(data: Regressions, shared: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    """The inverse gamma's shape and scales, and the coefficients' precisions times sigma^2."""
    xp = namespace(*shared.values())
    shape = 1 / (xp.exp(-shared["log_shape"]) + data.least_dispersion)
    scale = shape * xp.exp(shared["residual_level"] + shared["residual_trend"] * data.log_spacing)
    return shape, scale, xp.exp(log_precision(data, shared))


def log_precision(data: Regressions, shared: Mapping[str, Array]) -> Array:
    xp = namespace(*shared.values())
    h = data.log_spacing[:, None]
    by_group = {name: shared[name][None, :] for name in BY_GROUP}
    level = by_group["level"] + by_group["level_trend"] * h
    level = level + (by_group["level_power"] - 1) * xp.log(data.pilot)[:, None]
    decay = xp.logaddexp(0, by_group["decay"] + by_group["decay_trend"] * h)
    precision = decay @ (data.groups * data.log_rank[:, None]).T - level @ data.groups.T
    if data.pairs is not None:
        others = data.other_groups @ xp.logaddexp(0, shared["other_decay"]) * data.log_rank
        precision = precision + others[None, :] - xp.append(shared["pair_level"], 0)[data.pairs]
    if data.least_variance is None:
        return precision
    return -xp.log(xp.exp(-precision) + data.least_variance / data.pilot[:, None])


def draw(
    data: Regressions,
    shared: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    spread: np.ndarray | float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """An exact draw of the coefficients, (points, k), and of the residual standard deviations.

    With an array of `spread`, there is a version of the coefficients for each, along a first axis,
    whose departure from the conditional mean is multiplied by that.
    """
    shape, scale, precision = conjugate_prior(data, shared)
    weight = data.variance_weight
    gamma = rng.gamma(shape + weight * data.count / 2) / weight
    normal = np.multiply.outer(spread, rng.standard_normal(precision.shape))
    parts = [
        _draw(
            data.gram[batch],
            precision[batch],
            scale[batch] / weight,
            gamma[batch],
            normal[..., batch, :],
        )
        for batch in batches(len(gamma))
    ]
    coefficients, sd = zip(*parts, strict=True)
    return np.concatenate(coefficients, axis=-2), np.concatenate(sd)


def batches(points: int) -> list[slice]:
    """Slices of the points, so short that their Gram matrices are cheap to copy."""
    return [slice(start, start + 512) for start in range(0, points, 512)]


def _draw(
    gram: np.ndarray,
    precision: np.ndarray,
    scale: np.ndarray,
    gamma: np.ndarray,
    normal: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    k = precision.shape[1]
    penalised = gram.copy()
    penalised[:, range(k), range(k)] += precision
    factor = np.linalg.cholesky(penalised)
    sd = np.sqrt((scale + factor[:, k, k] ** 2 / 2) / gamma)
    right_sides = np.zeros((*normal.shape[:-1], k + 1))
    right_sides[..., :k] = factor[:, k, :k] + sd[:, None] * normal
    versions = right_sides.reshape(-1, len(sd), k + 1)
    solved = [list(map(dtrsv, factor.mT, version)) for version in versions]
    return np.reshape(solved, right_sides.shape)[..., :k], sd
