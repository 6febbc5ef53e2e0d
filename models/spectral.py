"""Section 4 of Hodyss and Nichols (2015) on a periodic line, with both attractors written out.

`--model spectral --form gaussian` is its collapsed twin. Both fields need some noise:

    bayes-reperr fit --truth ... --forecast ... --periodic --model spectral.py --out ...
"""

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import deterministic, sample
from numpyro.distributions import HalfNormal, LogNormal, Normal

from bayes_reperr import ModelData


def model(data: ModelData) -> None:
    (dates, N), M = data.truth.shape, data.forecast.shape[1]
    x, origin, size = data.fine_points[:, 0], data.coarse_points[0, 0], data.truth.std()
    length = N * (x[1] - x[0])
    E, k = sinusoids(x - origin, length)
    E_L, _ = sinusoids(data.coarse_points[:, 0] - origin, length)

    sd = sample("smooth_sd", LogNormal(np.log(size), 1))
    alpha = sample("alpha", LogNormal(-np.log(k[M - 1]), 1.5))
    white = sample("white_sd", HalfNormal(size / 2))
    shape = jnp.exp(-((alpha * k) ** 2))
    smooth = sd**2 * shape / shape.mean()

    beta = sample("beta", HalfNormal(2 / k[M - 1]))
    gain = sample("gain", Normal(1, 1))
    noise = sample("noise_sd", HalfNormal(size / 2))
    transfer = gain * np.sqrt(M / N) * jnp.exp(-((beta * k[:M]) ** 2) / 2)

    truth_mean = sample("truth_mean", Normal(data.truth.mean(axis=0), 10 * size))
    forecast_mean = sample("forecast_mean", Normal(data.forecast.mean(axis=0), 10 * size))
    with numpyro.plate("dates", dates):
        modes = sample("modes", Normal().expand([N]).to_event(1)) * jnp.sqrt(smooth)
        x_t = deterministic("x_t", truth_mean + modes @ E.T)
        x_f = deterministic("x_f", forecast_mean + (modes[:, :M] * transfer) @ E_L.T)
        sample("truth", Normal(x_t, white).to_event(1), obs=data.truth)
        sample("forecast", Normal(x_f, noise).to_event(1), obs=data.forecast)

    # The sites see the white part too, so it joins P_t, and S becomes the regression on the sum.
    share = (smooth / (smooth + white**2))[:M]
    deterministic("Pt", E @ jnp.diag(smooth + white**2) @ E.T)
    S = deterministic("S", E_L @ jnp.diag(transfer * share) @ E[:, :M].T)
    deterministic("offset", forecast_mean - S @ truth_mean)
    deterministic("Q", E_L @ jnp.diag(noise**2 + transfer**2 * share * white**2) @ E_L.T)


def sinusoids(x: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal columns constant, cos 1, sin 1, cos 2, ..., and their wavenumbers."""
    column = np.arange(len(x))
    k = 2 * np.pi / length * ((column + 1) // 2)
    basis = np.cos(np.outer(x, k) - np.pi / 2 * ((column % 2 == 0) & (column > 0)))
    if len(x) % 2 == 0:
        basis[:, -1] = (-1) ** column  # The shortest wave has no phase of its own.
    return basis / np.linalg.norm(basis, axis=0), k
