"""A truth with exponential correlations, and a forecast that is a blurred, noisy copy of it.

The shortest of these models, and the one to copy first. It takes any small grid:

    bayes-reperr fit --truth ... --forecast ... --truth-noise-sd 0.3 --model local_map.py --out ...
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import deterministic, sample
from numpyro.distributions import HalfNormal, LogNormal, MultivariateNormal, Normal

from bayes_reperr import ModelData


def model(data: ModelData) -> None:
    if not data.noise_sd.all():
        raise ValueError("x_t is latent only where it is seen with noise. Give --truth-noise-sd.")
    (dates, N), M = data.truth.shape, data.forecast.shape[1]
    level, size = np.nanmean(data.truth), np.nanstd(data.truth)
    between = data.distance(data.fine_points, data.fine_points)
    across = data.distance(data.coarse_points, data.fine_points)
    spacing = between[between > 0].min()

    sd = sample("sd", HalfNormal(2 * size))
    length = sample("length", LogNormal(np.log(3 * spacing), 1))
    mean = sample("truth_mean", Normal(level, 3 * size).expand([N]))
    Pt = deterministic("Pt", sd**2 * jnp.exp(-between / length))

    blur = sample("blur", LogNormal(np.log(spacing), 0.5))
    S = deterministic("S", jax.nn.softmax(-((across / blur) ** 2) / 2, axis=1))
    offset = sample("offset", Normal(0, size).expand([M]))
    noise = sample("map_noise_sd", HalfNormal(size))
    deterministic("Q", noise**2 * jnp.eye(M))

    with numpyro.plate("dates", dates):
        x_t = sample("x_t", MultivariateNormal(mean, Pt))
        x_f = deterministic("x_f", x_t @ S.T + offset)
        seen = Normal(x_t, data.noise_sd).mask(np.isfinite(data.truth))
        sample("truth", seen.to_event(1), obs=np.nan_to_num(data.truth))
        sample("forecast", Normal(x_f, noise).to_event(1), obs=data.forecast)
