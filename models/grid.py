"""Each cell as a regression on those before it. `--model grid` is its collapsed twin.

That one also puts the cells in maximin order, keeps only the nearest, adds the box means, and lets
the prior change with the cells' spacing.

    bayes-reperr fit --truth ... --forecast ... --model grid.py --out ...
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
    fine, coarse = data.fine_points, data.coarse_points
    fine_sd, coarse_sd = one_scale(data.truth), one_scale(data.forecast)

    Pt = deterministic("Pt", regressions("fine", data.distance(fine, fine), fine_sd)[1])
    mean = sample("truth_mean", Normal(np.nanmean(data.truth, axis=0), 10 * fine_sd))

    spread, Q = regressions("coarse", data.distance(coarse, coarse), coarse_sd)
    S = deterministic("S", spread @ weights("map", data.distance(coarse, fine)) / fine_sd)
    level = sample("forecast_mean", Normal(data.forecast.mean(axis=0), 10 * coarse_sd))
    offset, Q = deterministic("offset", level - S @ mean), deterministic("Q", Q)

    with numpyro.plate("dates", len(data.truth)):
        exact = not data.noise_sd.any()
        x_t = sample("x_t", MultivariateNormal(mean, Pt), obs=data.truth if exact else None)
        if not exact:
            seen = Normal(x_t, data.noise_sd).mask(np.isfinite(data.truth))
            sample("truth", seen.to_event(1), obs=np.nan_to_num(data.truth))
        sample("x_f", MultivariateNormal(x_t @ S.T + offset, Q), obs=data.forecast)


def weights(name: str, distance: np.ndarray) -> Array:
    """Their prior variance falls with their rank by distance. At infinity they are zero."""
    level, decay = sample(f"{name}_level", Normal(-2, 3)), sample(f"{name}_decay", Normal(2, 1.5))
    rank, used = 1 + distance.argsort(axis=1).argsort(axis=1), np.isfinite(distance)
    sd = jnp.exp(level / 2) * rank[used] ** (-softplus(decay) / 2)
    return jnp.zeros(used.shape).at[used].set(sample(name, Normal(0, sd)))


def one_scale(series: np.ndarray) -> np.ndarray:
    return np.full(series.shape[1], np.median(np.nanstd(series, axis=0)))


def regressions(name: str, distance: np.ndarray, size: np.ndarray) -> tuple[Array, Array]:
    """Each point on those before it: how a push spreads over the points, and their covariance."""
    count, scale = len(size), sample(f"{name}_scale", LogNormal(-3, 5))
    variance = sample(f"{name}_variance", InverseGamma(3, 3 * scale).expand([count]))
    earlier = weights(name, np.where(np.tri(count, k=-1), distance, np.inf)) if count > 1 else 0
    spread = size[:, None] * jnp.linalg.inv(jnp.eye(count) - earlier)
    return spread, spread * variance @ spread.T
