"""Carry draws over to a posterior that has a little more data, by importance sampling."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from bayes_reperr.inference.sampling.density import Frame, TargetData, density_of
from bayes_reperr.inference.sampling.diagnostics import Diagnostics, diagnose
from bayes_reperr.inference.sampling.sampler import Samples, sample, with_whole_draws
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.threads import in_parallel

_LEAST_SHARE = 0.5
"""The share of the draws that the weights must leave effective."""


@jax.enable_x64(True)
def resample(
    target: Target, before: Any, draws: Mapping[str, np.ndarray], previous: Diagnostics, seed: int
) -> Samples:
    """Update draws for the data `before`, whose diagnostics are `previous`, to the target's data.

    The parameters must be unconstrained. The draws all take one Newton step, which leaves their
    density known and their weights nearly even. Each chain is then resampled in its own order, so
    that repeats lower its ESS. Once that is too low, NUTS runs afresh.
    """
    if not previous.converged:
        return sample(target, seed=seed)
    density = density_of(target)[0]
    rng = np.random.default_rng([seed, 15])
    old = jax.device_put(before)
    new = jax.device_put(target.data)
    by_parameter = [draws[target.prefix + name] for name, _ in density.shapes]
    positions = np.concatenate([x.reshape(*x.shape[:2], -1) for x in by_parameter], axis=2)
    centre = positions.mean(axis=(0, 1))
    covariance = np.cov(np.concatenate(positions).T)
    slopes = [density.value_and_gradient(centre, TargetData(data))[1] for data in (old, new)]
    moved = positions + covariance @ (slopes[0] - slopes[1])

    @jax.enable_x64(True)
    def potentials(chain: int) -> np.ndarray:
        pairs = (positions[chain], old), (moved[chain], new)
        return np.array([density.potentials(*pair) for pair in pairs])

    with threadpool_limits(1):
        was, now = np.stack(list(in_parallel(potentials, range(len(moved)))), axis=1)
    weights = softmax(was - now, axis=1)
    length = moved.shape[1]
    if not (1 / (weights**2).sum(axis=1) > _LEAST_SHARE * length).all():
        return sample(target, seed=seed)

    marks = (np.arange(length) + rng.random((len(moved), 1))) / length
    kept = np.array(list(map(np.searchsorted, weights.cumsum(axis=1)[:, :-1], marks)))
    moved = np.take_along_axis(moved, kept[..., None], 1)
    lp = -np.take_along_axis(now, kept, 1)
    values = jax.device_get(jax.vmap(jax.vmap(density.unpack))(moved))
    resampled = diagnose(values, 0)
    diagnostics = Diagnostics(previous.rhat, resampled.ess_bulk, resampled.ess_tail, 0)
    if not diagnostics.converged:
        return sample(target, seed=seed)
    unknown = dict.fromkeys(("energy", "acceptance_rate", "step_size"), np.nan * lp)
    statistics = unknown | {"lp": lp, "n_steps": 0 * kept, "diverging": kept < 0}
    frame = Frame(moved.mean(axis=(0, 1)), np.linalg.cholesky(covariance))
    return with_whole_draws(
        Samples(target, values, statistics, diagnostics, 0, 0.0, frame, moved), seed
    )
