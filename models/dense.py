"""Free-form S, P_t and Q, with both attractors written out. `--model dense` is its collapsed twin.

bayes-reperr fit --truth ... --forecast ... --truth-noise-sd 0.5 --model dense.py --out ...
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import deterministic, sample
from numpyro.distributions import HalfNormal, LKJCholesky, MultivariateNormal, Normal

from bayes_reperr import ModelData


def model(data: ModelData) -> None:
    if not data.noise_sd.all():
        raise ValueError("x_t is latent only where it is seen with noise. Give --truth-noise-sd.")
    (dates, N), M = data.truth.shape, data.forecast.shape[1]
    size = np.nanstd(data.truth)

    truth_mean = sample("truth_mean", Normal(np.nanmean(data.truth, axis=0), 10 * size))
    forecast_mean = sample("forecast_mean", Normal(data.forecast.mean(axis=0), 10 * size))
    S = sample("S", Normal(0, 2).expand([M, N]))
    offset = deterministic("offset", forecast_mean - S @ truth_mean)
    Pt, Q = covariance("Pt", N, size), covariance("Q", M, size)

    with numpyro.plate("dates", dates):
        x_t = sample("x_t", MultivariateNormal(truth_mean, Pt))
        x_f = deterministic("x_f", x_t @ S.T + offset)
        seen = Normal(x_t, data.noise_sd).mask(np.isfinite(data.truth))
        sample("truth", seen.to_event(1), obs=np.nan_to_num(data.truth))
        sample("forecast", MultivariateNormal(x_f, Q), obs=data.forecast)


def covariance(name: str, values: int, size: float) -> jax.Array:
    sd = sample(f"{name}_sd", HalfNormal(2 * size).expand([values]))
    shape = sample(f"{name}_shape", LKJCholesky(values)) if values > 1 else jnp.eye(1)
    root = sd[:, None] * shape
    return deterministic(name, root @ root.T)
