"""From a NumPyro model with regimes or a nonlinear map, to moments and to a Gaussian mixture.

Such a model records `regime_weights`, `regime_means` and `regime_covariances`, or returns its map
as a function of (cases, N) true states, or both.

A nonlinear map is handled as a Gaussian sum (Alspach and Sorenson 1972): each regime is split into
many narrow components, and the map is linearised over each of them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from scipy.stats import qmc

from bayes_reperr.inference.sampling.density import TRACING
from bayes_reperr.inference.sampling.target import Parameters, Target
from bayes_reperr.theory import GaussianMixture
from bayes_reperr.theory.linalg import Array

REGIME_SITES = ("regime_weights", "regime_means", "regime_covariances")
Map = Callable[[Array], Array]
_DRAWS = 32
_COMPONENTS = 2048
_WIDTHS = (0.08, 0.15, 0.25, 0.4, 0.6, 0.8, 1.0)
"""The widths tried for a component, as a share of its regime's deviation."""
_CHECKED_DATES = 400


@dataclass(frozen=True)
class WithMoments:
    """A model that also records whatever it lacks of the linear theory's quantities.

    For a nonlinear map, S and `offset` are its best linear fit, and `curvature` is the covariance
    of what that fit leaves.
    """

    model: Callable[[Any], object]

    def __call__(self, data: Any) -> Map | None:
        with handlers.trace() as trace:
            returned = self.model(data)
        sites = {name: site["value"] for name, site in trace.items()}
        nonlinear = callable(returned) and "S" not in sites
        if not (has_regimes(sites) or (nonlinear and {"truth_mean", "Pt"} <= set(sites))):
            return None
        weights, means, covariances = _regimes(sites)
        apart = means - (weights @ means)[None]
        moments = {"truth_mean": weights @ means}
        moments["Pt"] = (
            jnp.tensordot(weights, covariances, 1) + (weights[:, None] * apart).T @ apart
        )
        if callable(returned) and nonlinear:
            cloud = normal_cloud(1024, means.shape[1])
            pairs = zip(means, covariances, strict=True)
            states = jnp.vstack([m[None] + cloud @ jnp.linalg.cholesky(P).T for m, P in pairs])
            moments |= _best_line(states, returned(states), weights.repeat(1024) / 1024)
        for name in moments.keys() - sites.keys():
            numpyro.deterministic(name, moments[name])
        return returned if callable(returned) and nonlinear else None


def has_regimes(sites: Mapping[str, Any]) -> bool:
    return all(name in sites for name in REGIME_SITES)


@jax.enable_x64(True)
def components(target: Target, states: np.ndarray, draws: Sequence[Parameters]) -> GaussianMixture:
    """The joint distribution of x_t and x_f, over the posterior.

    The components' width is that which best predicts `states`, some of the archive's own.
    """
    chosen = [draws[i] for i in np.linspace(0, len(draws) - 1, _DRAWS).astype(int)]
    if "curvature" not in draws[0]:
        mixtures = [
            GaussianMixture(*_regimes(d)).joined(d["S"], d["offset"], d["Q"]) for d in chosen
        ]
        return _pooled(mixtures)

    def map_at(draw: Parameters, truth: Array) -> Array:
        model = handlers.substitute(handlers.seed(target.model, 0), draw)
        with TRACING:
            return model(target.data)(truth)

    compiled = jax.jit(map_at)
    checked = states[:: 1 + len(states) // _CHECKED_DATES]
    regimes, N = _regimes(chosen[0])[1].shape
    per_regime = max(_COMPONENTS // _DRAWS // regimes, 1)
    centres = normal_cloud(_DRAWS * per_regime, N).reshape(_DRAWS, per_regime, N)

    def at(width: float) -> GaussianMixture:
        return _pooled(
            [
                gaussian_sum(GaussianMixture(*_regimes(d)), partial(compiled, d), d["Q"], c, width)
                for d, c in zip(chosen, centres, strict=True)
            ]
        )

    def fit(mixture: GaussianMixture) -> float:
        return sum(mixture.log_density(batch).sum() for batch in np.array_split(checked, 8))

    return max(map(at, _WIDTHS), key=fit)


def gaussian_sum(
    truth: GaussianMixture, map: Map, noise: np.ndarray, centres: np.ndarray, width: float
) -> GaussianMixture:
    """The joint distribution of x_t and map(x_t) + noise, as a Gaussian sum.

    Each regime is split into components at the standard normal `centres`.
    """
    count, N = centres.shape
    roots = np.linalg.cholesky(truth.covariances)
    means = (truth.means[:, None] + np.sqrt(1 - width**2) * centres @ roots.mT).reshape(-1, N)
    roots = width * roots.repeat(count, axis=0)
    cloud = normal_cloud(128, N)
    states = means[:, None] + cloud @ roots.mT
    images = np.asarray(map(states.reshape(-1, N))).reshape(*states.shape[:2], -1)
    centre = images.mean(axis=1)
    apart = images - centre[:, None]
    cross = roots @ cloud.T @ apart / len(cloud)
    image_covariance = apart.mT @ apart / len(cloud) + noise
    return GaussianMixture(
        truth.weights.repeat(count) / count,
        np.hstack([means, centre]),
        np.block([[roots @ roots.mT, cross], [cross.mT, image_covariance]]),
    )


@cache
def normal_cloud(count: int, size: int) -> np.ndarray:
    """Evenly spread points, whose mean and covariance are exactly those of a standard normal."""
    half = qmc.MultivariateNormalQMC(np.zeros(size), rng=0).random(
        2 ** (count // 2 - 1).bit_length()
    )
    points = np.stack([half, -half], axis=1).reshape(-1, size)[:count]
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / count), points.T).T


def _regimes(sites: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    if not has_regimes(sites):
        return np.ones(1), sites["truth_mean"][None], sites["Pt"][None]
    weights, means, covariances = (sites[name] for name in REGIME_SITES)
    if means.ndim != 2 or (weights.shape, covariances.shape[:2]) != (means.shape[:1], means.shape):
        raise ValueError(f"{', '.join(REGIME_SITES)} must have shapes (K,), (K, N) and (K, N, N).")
    return weights, means, covariances


def _best_line(states: Array, images: Array, weights: Array) -> dict[str, Array]:
    if images.ndim != 2 or len(images) != len(states):
        raise ValueError(f"The map must take (cases, N) states to (cases, M), not {images.shape}.")
    x, y = (jnp.sqrt(weights)[:, None] * (a - (weights @ a)[None]) for a in (states, images))
    S = jnp.linalg.solve(x.T @ x, x.T @ y).T
    rest = y - x @ S.T
    return {"S": S, "offset": weights @ images - S @ (weights @ states), "curvature": rest.T @ rest}


def _pooled(mixtures: Sequence[GaussianMixture]) -> GaussianMixture:
    weights, means, covariances = map(np.concatenate, zip(*mixtures, strict=True))
    return GaussianMixture(weights / len(mixtures), means, covariances)
