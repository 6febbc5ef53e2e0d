"""Free-form S, P_t and Q, with both attractors written out. `--model dense` is its collapsed twin.

bayes-reperr fit --truth ... --forecast ... --truth-noise-sd 0.5 --model dense.py --out ...
"""

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import deterministic, sample
from numpyro.distributions import InverseWishartCholesky, MultivariateNormal, Normal

from bayes_reperr import ModelData


def model(data: ModelData) -> None:
    if not data.noise_sd.all():
        raise ValueError("x_t is latent only where it is seen with noise. Give --truth-noise-sd.")
    (dates, N), M = data.truth.shape, data.forecast.shape[1]
    both = np.hstack([data.truth, data.forecast])
    centre, size = np.nanmean(both, axis=0), np.nanstd(both, axis=0)

    # One weak prior on the joint covariance of x_t and x_f stands for those on P_t, S and Q.
    root = size[:, None] * sample("root", InverseWishartCholesky(N + M + 2, 0.1 * np.eye(N + M)))
    joint, mean = root @ root.T, sample("mean", Normal(centre, 10 * size))
    truth_mean, Pt = deterministic("truth_mean", mean[:N]), deterministic("Pt", joint[:N, :N])
    S = deterministic("S", jnp.linalg.solve(Pt, joint[:N, N:]).T)
    offset = deterministic("offset", mean[N:] - S @ truth_mean)
    Q = deterministic("Q", root[N:, N:] @ root[N:, N:].T)

    with numpyro.plate("dates", dates):
        x_t = sample("x_t", MultivariateNormal(truth_mean, Pt))
        x_f = deterministic("x_f", x_t @ S.T + offset)
        seen = Normal(x_t, data.noise_sd).mask(np.isfinite(data.truth))
        sample("truth", seen.to_event(1), obs=np.nan_to_num(data.truth))
        sample("forecast", MultivariateNormal(x_f, Q), obs=data.forecast)
