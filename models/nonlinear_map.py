"""A Gaussian truth, and a forecast that is a quadratic in its mean, and so is two to one.

bayes-reperr fit --truth ... --forecast ... --truth-noise-sd 0.1 --model nonlinear_map.py --out ...

A model that returns its map, in place of recording S and `offset`, is predicted through that map.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import deterministic, sample
from numpyro.distributions import HalfNormal, InverseWishartCholesky, MultivariateNormal, Normal

from bayes_reperr import ModelData


def model(data: ModelData) -> Callable[[jax.Array], jax.Array]:
    if not data.noise_sd.all():
        raise ValueError("x_t is latent only where it is seen with noise. Give --truth-noise-sd.")
    (dates, N), M = data.truth.shape, data.forecast.shape[1]
    centre, size = data.truth.mean(axis=0), data.truth.std()

    mean = sample("truth_mean", Normal(centre, size))
    root = size * sample("root", InverseWishartCholesky(N + 2, 0.1 * np.eye(N)))
    deterministic("Pt", root @ root.T)

    level = sample("level", Normal(data.forecast.mean(axis=0), 3 * data.forecast.std()))
    gain, bend = sample("gain", Normal(1, 2)), sample("bend", Normal(0, 2 / size))
    noise = sample("map_noise_sd", HalfNormal(data.forecast.std()))
    deterministic("Q", noise**2 * jnp.eye(M))
    nearest = data.distance(data.fine_points, data.coarse_points).argmin(axis=1)
    boxes = np.eye(M)[nearest] / np.bincount(nearest, minlength=M).clip(1)

    def forecast_map(truth: jax.Array) -> jax.Array:
        box_mean = (truth - centre) @ boxes
        return level + gain * box_mean + bend * box_mean**2

    with numpyro.plate("dates", dates):
        # x_t is drawn about its noisy value and then weighted by its prior, so that it starts well.
        x_t = sample("x_t", Normal(data.truth, data.noise_sd).to_event(1))
        sample("attractor", MultivariateNormal(mean, scale_tril=root), obs=x_t)
        x_f = deterministic("x_f", forecast_map(x_t))
        sample("forecast", Normal(x_f, noise).to_event(1), obs=data.forecast)
    return forecast_map
