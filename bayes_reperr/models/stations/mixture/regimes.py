"""A true attractor that is a mixture of regimes, each under the `dense` model's prior."""

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from numpyro import handlers
from numpyro.distributions import Dirichlet

from bayes_reperr.models.stations.dense import SCATTER, gaussian_prior
from bayes_reperr.theory import GaussianMixture
from bayes_reperr.theory.linalg import Array

_STARTS = 8
_STEPS = 150


def attractor(truth: Array, weight: Array, regimes: int) -> tuple[Array, Array, Array]:
    """Weights, means and roots of the covariances. Each date's regime is summed out."""
    shares = (
        numpyro.sample("shares", Dirichlet(2 * np.ones(regimes))) if regimes > 1 else jnp.ones(1)
    )
    gaussians = [
        handlers.scope(gaussian_prior, f"regime{k}", "_")(truth.shape[1]) for k in range(regimes)
    ]
    terms = [
        jnp.log(share)
        - jnp.log(jnp.diag(root)).sum()
        - (solve_triangular(root, (truth - mean[None]).T, lower=True) ** 2).sum(axis=0) / 2
        for share, (mean, root) in zip(shares, gaussians, strict=True)
    ]
    numpyro.factor("truth", weight * logsumexp(jnp.stack(terms), axis=0).sum())
    means, roots = map(jnp.stack, zip(*gaussians, strict=True))
    return shares, means, roots


def first_regimes(truth: np.ndarray, weight: float, most: int) -> GaussianMixture:
    """The best of several runs of EM, with as many regimes as Schwarz's criterion supports.

    A regime that the data do not need is not identified, and NUTS could not converge on it.
    """
    rng = np.random.default_rng(0)
    dates, N = truth.shape

    def merit(mixture: GaussianMixture) -> float:
        cost = len(mixture.weights) * (N + 1) * (N + 2) / 4 * np.log(weight * dates)
        return weight * mixture.log_density(truth).sum() - cost

    counts = [1, *np.repeat(range(2, most + 1), _STARTS)]
    best = max((_expectation_maximisation(truth, count, rng) for count in counts), key=merit)
    return GaussianMixture(*(part[np.argsort(-best.weights)] for part in best))


def as_parameters(mixture: GaussianMixture) -> dict[str, np.ndarray]:
    """The values of the sites of `attractor` that give this mixture."""
    values = {"shares": mixture.weights}
    for k, root in enumerate(np.linalg.cholesky(mixture.covariances)):
        unmix = np.linalg.inv(root / root.diagonal())
        values[f"regime{k}_variance"] = root.diagonal() ** 2
        values[f"regime{k}_weight"] = -unmix[np.tril_indices(len(root), -1)]
        values[f"regime{k}_intercept"] = unmix @ mixture.means[k]
    return values


def _expectation_maximisation(
    truth: np.ndarray, count: int, rng: np.random.Generator
) -> GaussianMixture:
    identity = np.eye(truth.shape[1])
    sizes = rng.uniform(0.2, 1.5, (count, 1, 1))
    covariances = sizes * (truth.T @ truth + identity) / len(truth)
    mixture = GaussianMixture(np.full(count, 1 / count), rng.choice(truth, count), covariances)
    for _ in range(_STEPS if count > 1 else 1):
        shares = mixture.responsibilities(truth).T
        dates = shares.sum(axis=1) + 1e-3
        means = shares @ truth / dates[:, None]
        apart = truth - means[:, None]
        scatter = (shares[..., None] * apart).mT @ apart + SCATTER * identity
        mixture = GaussianMixture(dates / dates.sum(), means, scatter / (dates + 1)[:, None, None])
    return mixture
