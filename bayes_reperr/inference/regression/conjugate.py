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

Both beta and sigma^2 integrate out, so NUTS sees only the shared parameters.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.lax.linalg import cholesky, triangular_solve
from jax.scipy.special import gammaln
from numpyro.distributions import MultivariateNormal, Normal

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
OTHER_DECAY, PAIR_LEVEL, VARIABLE_LEVEL = (1.0, 1.0), (-2.0, 2.0), (0.0, 1.0)
OF_LAYERS = ("pair_level", "other_decay")
BY_GROUP = ("level", "decay", "level_trend", "decay_trend", "level_power")


class Regressions(NamedTuple):
    """All that the likelihood needs of the data."""

    gram: Array
    """[X y]' [X y], weighted for serial correlation: (points, k + 1, k + 1)."""
    count: Array
    """The effective number of dates at each point."""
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


class Decoupled(NamedTuple):
    """Stands in for the Gram matrices near some precisions, at a cost of k for each point.

    It is exact where any one precision changes alone, which is an update of rank one. That suits
    regressors that explain next to nothing, whose prior the data leave free to change a lot.
    """

    precision: Array
    log_determinant: Array
    squares: Array
    inverse_diagonal: Array
    squared_coefficients: Array

    def ridge(self, precision: Array) -> tuple[Array, Array]:
        informed = jnp.maximum(1 - self.precision * self.inverse_diagonal, 0)
        factor = informed + precision * self.inverse_diagonal
        change = ((precision - self.precision) * self.squared_coefficients / factor).sum(axis=1)
        squares = self.squares * jnp.exp(change / self.squares)  # Which keeps them positive.
        return self.log_determinant + jnp.log(factor).sum(axis=1), squares


def model(
    data: Regressions | list[Regressions],
    prior: Mapping[str, tuple[float, float]] = PRIOR,
    group_correlation: Mapping[str, float] | None = None,
) -> None:
    """The NumPyro model of the shared parameters.

    A subsample may be a list of parts. `group_correlation` gives a parameter's prior correlation
    among all groups but the first.
    """
    parts = data if isinstance(data, list) else [data]
    shared, later = {}, np.arange(parts[0].groups.shape[1]) > 0
    for name, (mean, sd) in prior.items():
        law = Normal(mean, sd).expand(later.shape if name in BY_GROUP else ())
        if group_correlation and name in group_correlation:
            correlation = np.maximum(
                np.eye(len(later)), group_correlation[name] * np.outer(later, later)
            )
            law = MultivariateNormal(law.mean, sd**2 * correlation)
        shared[name] = numpyro.sample(name, law)
    if parts[0].pairs is not None:
        decay = Normal(*OTHER_DECAY).expand(parts[0].other_groups.shape[1:])
        for name, law in zip(OF_LAYERS, (Normal(*parts[0].pair_prior), decay), strict=True):
            shared[name] = numpyro.sample(name, law)
    numpyro.factor("evidence", sum(part.weight @ log_evidence(part, shared) for part in parts))


def conjugate_prior(data: Regressions, shared: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    """The inverse gamma's shape and scales, and the coefficients' precisions times sigma^2."""
    xp = namespace(*shared.values())
    shape = xp.exp(shared["log_shape"])
    scale = shape * xp.exp(shared["residual_level"] + shared["residual_trend"] * data.log_spacing)
    return shape, scale, xp.exp(_log_precision(data, shared))


def _log_precision(data: Regressions, shared: Mapping[str, Array]) -> Array:
    xp, h = namespace(*shared.values()), data.log_spacing[:, None]
    own = {name: shared[name][None, :] for name in BY_GROUP}
    level = own["level"] + own["level_trend"] * h
    level = level + (own["level_power"] - 1) * xp.log(data.pilot)[:, None]
    decay = xp.logaddexp(0, own["decay"] + own["decay_trend"] * h)
    precision = decay @ (data.groups * data.log_rank[:, None]).T - level @ data.groups.T
    if data.pairs is None:
        return precision
    others = data.other_groups @ xp.logaddexp(0, shared["other_decay"]) * data.log_rank
    return precision + others[None, :] - xp.append(shared["pair_level"], 0)[data.pairs]


def log_evidence(data: Regressions, shared: Mapping[str, Array]) -> Array:
    """Each point's log likelihood, with its coefficients and its variance integrated out."""
    shape, scale, precision = conjugate_prior(data, shared)
    solve = Decoupled.ridge if isinstance(data.gram, Decoupled) else ridge
    log_determinant, squares = solve(data.gram, precision)
    half = data.count / 2
    return (
        (_log_precision(data, shared).sum(axis=1) - log_determinant) / 2
        - shape * jnp.log1p(squares / (2 * scale))
        - half * jnp.log(np.pi * (2 * scale + squares))
        + gammaln(shape + half)
        - gammaln(shape)
    )


@jax.custom_vjp
def ridge(gram: Array, precision: Array) -> tuple[Array, Array]:
    """log |X'X + diag(precision)|, and the least penalised sum of squares, at each point.

    Their derivatives with respect to the precisions are the diagonal of the inverse and the squared
    coefficients, which cost far less than differentiating through the Cholesky factor. The Gram
    matrices are data, and get no derivative.
    """
    diagonal = jax.lax.map(lambda point: jnp.diagonal(_factor(*point)), (gram, precision))
    return 2 * jnp.log(diagonal[:, :-1]).sum(axis=1), diagonal[:, -1] ** 2


def _factor(gram: Array, precision: Array) -> Array:
    """The transpose spares a copy into LAPACK's layout."""
    return cholesky(gram.T + jnp.diag(jnp.append(precision, 0)), symmetrize_input=False)


def ridge_with_derivatives(gram: Array, precision: Array) -> tuple[tuple, tuple]:
    def one(point: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        factor = _factor(*point)  # Its solve from the right is quicker.
        inverse = triangular_solve(factor, jnp.eye(len(factor)), left_side=False, lower=True)
        return jnp.diagonal(inverse), (inverse[:-1] ** 2).sum(axis=0), inverse[-1]

    # Not vmap: JAX 0.10 deadlocks when several threads call its batched LAPACK routines at once.
    diagonal, inverse_diagonal, last_row = jax.lax.map(one, (gram, precision))
    values = -2 * jnp.log(diagonal[:, :-1]).sum(axis=1), diagonal[:, -1] ** -2
    return values, (inverse_diagonal[:, :-1], (last_row[:, :-1] / last_row[:, -1:]) ** 2)


ridge.defvjp(
    ridge_with_derivatives,
    lambda slopes, bars: (None, bars[0][:, None] * slopes[0] + bars[1][:, None] * slopes[1]),
)


def draw(
    data: Regressions, shared: Mapping[str, np.ndarray], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """An exact draw of the coefficients, (points, k), and of the residual standard deviations."""
    shape, scale, precision = conjugate_prior(data, shared)
    gamma, normal = rng.gamma(shape + data.count / 2), rng.standard_normal(precision.shape)
    each = data.gram, precision, scale, gamma, normal
    parts = [_draw(*(array[some] for array in each)) for some in batches(len(gamma))]
    coefficients, sd = map(np.concatenate, zip(*parts, strict=True))
    return coefficients, sd


def batches(points: int) -> list[slice]:
    """Few enough that their Gram matrices are cheap to copy."""
    return [slice(start, start + 512) for start in range(0, points, 512)]


def _draw(
    gram: np.ndarray,
    precision: np.ndarray,
    scale: np.ndarray,
    gamma: np.ndarray,
    normal: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    k, penalised = precision.shape[1], gram.copy()
    penalised[:, range(k), range(k)] += precision
    factor = np.linalg.cholesky(penalised)
    sd = np.sqrt((scale + factor[:, k, k] ** 2 / 2) / gamma)
    coefficients = factor[:, k, :k] + sd[:, None] * normal
    for j in reversed(range(k)):  # Back-substitution, which NumPy does not offer for a batch.
        coefficients[:, j] /= factor[:, j, j]
        coefficients[:, :j] -= coefficients[:, j, None] * factor[:, j, :j]
    return coefficients, sd
