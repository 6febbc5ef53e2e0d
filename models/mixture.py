"""A truth with two regimes, whose labels are summed out. `--regimes 2` is its collapsed twin.

bayes-reperr fit --truth ... --forecast ... --truth-noise-sd 0.1 --model mixture.py --out ...

Recording the three `regime_` sites makes the predictions those of the exact mixture.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import deterministic, sample
from numpyro import distributions as dist

from bayes_reperr import ModelData

REGIMES = 2


def model(data: ModelData) -> None:
    if not data.noise_sd.all():
        raise ValueError("x_t is latent only where it is seen with noise. Give --truth-noise-sd.")
    (dates, N), M = data.truth.shape, data.forecast.shape[1]
    centre, size = data.truth.mean(axis=0), data.truth.std()

    # Each regime's mean is drawn toward its own end of the leading pattern, which fixes the labels.
    pattern = np.linalg.svd(data.truth - centre, full_matrices=False)[2][0]
    ends = np.quantile((data.truth - centre) @ pattern, (np.arange(REGIMES) + 0.5) / REGIMES)
    weights = sample("regime_weights", dist.Dirichlet(np.full(REGIMES, 2.0)))
    means = sample("regime_means", dist.Normal(centre + np.outer(ends, pattern), size / 4))
    prior = dist.InverseWishartCholesky(N + 2, 0.1 * np.eye(N)).expand([REGIMES])
    roots = size * sample("roots", prior)
    deterministic("regime_covariances", roots @ roots.mT)
    regimes = dist.MultivariateNormal(means, scale_tril=roots)
    attractor = dist.MixtureSameFamily(dist.Categorical(weights), regimes)

    S = sample("S", dist.Normal(0, 2).expand([M, N]))
    level = sample("level", dist.Normal(data.forecast.mean(axis=0), size))
    offset = deterministic("offset", level - S @ centre)
    noise = sample("map_noise_sd", dist.HalfNormal(size))
    deterministic("Q", noise**2 * jnp.eye(M))

    with numpyro.plate("dates", dates):
        # x_t is drawn about its noisy value and then weighted by its prior, so that it starts well.
        x_t = sample("x_t", dist.Normal(data.truth, data.noise_sd).to_event(1))
        sample("attractor", attractor, obs=x_t)
        x_f = deterministic("x_f", x_t @ S.T + offset)
        sample("forecast", dist.Normal(x_f, noise).to_event(1), obs=data.forecast)
