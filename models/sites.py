"""Each site as a regression on the forecast and on earlier sites. `--model sites` is its twin.

That one also puts the sites in maximin order, keeps only the nearest, adds the forecast's detail
and patterns, and centres each site's prior on what suits the others. It integrates x_t out, so its
regressions are of the reports themselves.

    bayes-reperr fit --obs ... --forecast ... --instrument-sd 0.3 --model sites.py --out ...
"""

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.nn import softplus
from numpyro import deterministic, sample
from numpyro.distributions import InverseGamma, LogNormal, MultivariateNormal, Normal

from bayes_reperr import ModelData


def model(data: ModelData) -> None:
    if not data.noise_sd.all():
        raise ValueError("x_t is latent only where it is seen with noise. Give --instrument-sd.")
    sites, across = data.fine_points, data.distance(data.fine_points, data.coarse_points)
    nearest = np.eye(across.shape[1])[across.argmin(axis=1)]
    innovations = data.truth - data.forecast @ nearest.T
    size = np.full(len(sites), np.median(np.nanstd(innovations, axis=0)))
    level, Pf = data.forecast.mean(axis=0), np.atleast_2d(np.cov(data.forecast.T))

    spread, unresolved = regressions("sites", data.distance(sites, sites), size)
    Gp = nearest + spread @ weights("cells", across) / np.sqrt(Pf.diagonal())
    bias_sd = jnp.sqrt(sample("bias_variance", InverseGamma(1, np.median(size) ** 2 / 10)))
    usual = sample("usual_bias", Normal(np.nanmean(innovations), 10 * size.max()))
    bias = sample("bias", Normal(usual, bias_sd).expand(size.shape))
    mean = deterministic("truth_mean", nearest @ level + bias)

    with numpyro.plate("dates", len(data.truth)):
        x_t = sample("x_t", MultivariateNormal(mean + (data.forecast - level) @ Gp.T, unresolved))
        seen = Normal(x_t, data.noise_sd).mask(np.isfinite(data.truth))
        sample("reports", seen.to_event(1), obs=np.nan_to_num(data.truth))

    # The same joint law, as a true attractor and a map.
    Pt = deterministic("Pt", Gp @ Pf @ Gp.T + unresolved)
    S = deterministic("S", jnp.linalg.solve(Pt, Gp @ Pf).T)
    deterministic("offset", level - S @ mean)
    deterministic("Q", Pf - S @ Gp @ Pf)


def weights(name: str, distance: np.ndarray) -> Array:
    """Their prior variance falls with their rank by distance. At infinity they are zero."""
    level, decay = sample(f"{name}_level", Normal(-2, 3)), sample(f"{name}_decay", Normal(2, 1.5))
    rank, used = 1 + distance.argsort(axis=1).argsort(axis=1), np.isfinite(distance)
    sd = jnp.exp(level / 2) * rank[used] ** (-softplus(decay) / 2)
    return jnp.zeros(used.shape).at[used].set(sample(name, Normal(0, sd)))


def regressions(name: str, distance: np.ndarray, size: np.ndarray) -> tuple[Array, Array]:
    """Each point on those before it: how a push spreads over the points, and their covariance."""
    count, scale = len(size), sample(f"{name}_scale", LogNormal(-3, 5))
    variance = sample(f"{name}_variance", InverseGamma(3, 3 * scale).expand([count]))
    earlier = weights(name, np.where(np.tri(count, k=-1), distance, np.inf)) if count > 1 else 0
    spread = size[:, None] * jnp.linalg.inv(jnp.eye(count) - earlier)
    return spread, spread * variance @ spread.T
