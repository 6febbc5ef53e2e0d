"""Several variables and levels, each cell as a regression on those before it.

`--model grid` is its collapsed twin. That one also keeps only the nearest cells of the layers that
are most alike, adds the box means, and infers the size of the weights for each pair of variables.
Here that size is fixed, since NUTS would diverge on it unless the weights were integrated out.

    bayes-reperr fit --truth ... --forecast ... --var t,q --model joint.py --out ...
"""

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import deterministic, sample
from numpyro.distributions import InverseGamma, LogNormal, MultivariateNormal, Normal

from bayes_reperr import ModelData


def model(data: ModelData) -> None:
    """It is written for standardised values, so that the variables' units do not matter."""
    fine = (data.fine_points, data.fine_layers)
    coarse = (data.coarse_points, data.coarse_layers)
    fine_sd, coarse_sd = data.truth.std(axis=0), data.forecast.std(axis=0)
    x_t = (data.truth - data.truth.mean(axis=0)) / fine_sd
    x_f = (data.forecast - data.forecast.mean(axis=0)) / coarse_sd

    _, Pt = regressions("fine", data, fine)
    spread, Q = regressions("coarse", data, coarse)
    S = spread @ weights("map", data, coarse, fine, np.ones((len(coarse_sd), len(fine_sd)), bool))
    mean = sample("fine_shift", Normal(0, 10).expand(fine_sd.shape))
    level = sample("coarse_shift", Normal(0, 10).expand(coarse_sd.shape))
    with numpyro.plate("dates", len(x_t)):
        sample("x_t", MultivariateNormal(mean, Pt), obs=x_t)
        sample("x_f", MultivariateNormal(level + (x_t - mean) @ S.T, Q), obs=x_f)

    # The same law in the archive's units.
    S = deterministic("S", coarse_sd[:, None] * S / fine_sd)
    mean = deterministic("truth_mean", data.truth.mean(axis=0) + fine_sd * mean)
    deterministic("offset", data.forecast.mean(axis=0) + coarse_sd * level - S @ mean)
    deterministic("Pt", np.outer(fine_sd, fine_sd) * Pt)
    deterministic("Q", np.outer(coarse_sd, coarse_sd) * Q)


def weights(name: str, data: ModelData, rows: tuple, columns: tuple, used: np.ndarray) -> Array:
    """Their prior variance falls with their rank by distance, within a layer and outside it."""
    distance = np.where(used, data.distance(rows[0], columns[0]), np.inf)
    other = np.array([[a.label != b.label for b in columns[1]] for a in rows[1]])
    own_rank, other_rank = (
        1 + np.where(other == group, distance, np.inf).argsort(axis=1).argsort(axis=1)
        for group in (False, True)
    )
    sd = np.where(other, other_rank, own_rank)[used] ** -0.5
    return jnp.zeros(used.shape).at[used].set(sample(name, Normal(0, sd)))


def regressions(name: str, data: ModelData, cells: tuple) -> tuple[Array, Array]:
    """Each cell on those before it: how a push spreads over the cells, and their covariance."""
    count, scale = len(cells[0]), sample(f"{name}_scale", LogNormal(-3, 5))
    variance = sample(f"{name}_variance", InverseGamma(3, 3 * scale).expand([count]))
    earlier = weights(name, data, cells, cells, np.tri(count, k=-1, dtype=bool))
    spread = jnp.linalg.inv(jnp.eye(count) - earlier)
    return spread, spread * variance @ spread.T
