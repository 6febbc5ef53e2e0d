"""The NumPyro model of the parameters that the regressions of `conjugate` share."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import gammaln
from numpyro.distributions import MultivariateNormal, Normal

from bayes_reperr.inference.regression.conjugate import (
    BY_GROUP,
    OF_LAYERS,
    OTHER_DECAY,
    PRIOR,
    Regressions,
    conjugate_prior,
    log_precision,
)
from bayes_reperr.inference.regression.ridge import ridge
from bayes_reperr.theory.linalg import Array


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
    shared = {}
    later = np.arange(parts[0].groups.shape[1]) > 0
    for name, (mean, sd) in prior.items():
        distribution = Normal(mean, sd).expand(later.shape if name in BY_GROUP else ())
        if group_correlation and name in group_correlation:
            correlation = np.maximum(
                np.eye(len(later)), group_correlation[name] * np.outer(later, later)
            )
            distribution = MultivariateNormal(distribution.mean, sd**2 * correlation)
        shared[name] = numpyro.sample(name, distribution)
    if parts[0].pairs is not None:
        decay = Normal(*OTHER_DECAY).expand(parts[0].other_groups.shape[1:])
        for name, distribution in zip(
            OF_LAYERS, (Normal(*parts[0].pair_prior), decay), strict=True
        ):
            shared[name] = numpyro.sample(name, distribution)
    numpyro.factor("evidence", sum(part.weight @ log_evidence(part, shared) for part in parts))


def log_evidence(data: Regressions, shared: Mapping[str, Array]) -> Array:
    """Each point's log likelihood, with its coefficients and its variance integrated out."""
    shape, scale, precision = conjugate_prior(data, shared)
    solve = Decoupled.ridge if isinstance(data.gram, Decoupled) else ridge
    log_determinant, squares = solve(data.gram, precision)
    weight = data.variance_weight
    half = weight * data.count / 2
    of_coefficients = (log_precision(data, shared).sum(axis=1) - log_determinant) / 2
    # The rest of the count informs the coefficients alone, at the variance that the archive had.
    of_coefficients -= (1 - weight) * data.count / 2 * jnp.log(squares)
    return (
        of_coefficients
        - shape * jnp.log1p(weight * squares / (2 * scale))
        - half * jnp.log(np.pi * (2 * scale + weight * squares))
        + gammaln(shape + half)
        - gammaln(shape)
    )
