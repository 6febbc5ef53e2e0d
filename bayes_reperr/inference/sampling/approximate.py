"""Gaussian approximations at the mode, for where a posterior is needed many times over."""

from collections.abc import Sequence

import jax
import numpy as np

from bayes_reperr.inference.sampling.density import (
    Density,
    Frame,
    TargetData,
    density_of,
    find_mode,
    find_peak,
    whitening,
)
from bayes_reperr.inference.sampling.records import stacked
from bayes_reperr.inference.sampling.sampler import Samples, sample, swept
from bayes_reperr.inference.sampling.target import Parameters, Target


def draws_near(
    targets: Sequence[Target], near: Sequence[Samples] | None, count: int, seed: int
) -> list[Parameters]:
    """Draws about each target's own mode, with its curvature, or that of a fit to similar data.

    A target whose mode misleads is sampled in earnest.
    """
    arrays: dict[str, np.ndarray] = {}
    for index, target in enumerate(targets):
        samples = near[index] if near else None
        draws = {target.prefix + k: x for k, x in _draws(target, samples, count, seed).items()}
        arrays |= draws
        if target.rest:
            sweeps = swept(target, draws, np.random.default_rng(seed))
            arrays |= stacked([rest.recorded() for rest in sweeps])
    return [{name: values[i] for name, values in arrays.items()} for i in range(count)]


class ModeTracker:
    """Follows the mode of a target whose data change a little at a time."""

    _density: Density

    def __init__(self) -> None:
        self._frame: Frame | None = None

    @jax.enable_x64(True)
    def mode(self, target: Target) -> Parameters:
        density, start = density_of(target)
        data = jax.device_put(target.data)
        self._density, frame = density, self._frame or whitening(find_peak(density, data, start))
        self._frame = frame._replace(centre=find_mode(density, data, frame, 0.3))
        parameters = jax.device_get(density.parameters(self._frame.centre[None], data))
        return {target.prefix + name: values[0] for name, values in parameters.items()}

    def in_deviations(self, without: Sequence[str]) -> np.ndarray:
        """The last mode's unconstrained values, each over its posterior deviation."""
        assert self._frame
        shapes = self._density.shapes
        kept = np.concatenate(
            [np.full(shape, name not in without).ravel() for name, shape in shapes]
        )
        return np.asarray(self._frame.centre / np.linalg.norm(self._frame.root, axis=1))[kept]


@jax.enable_x64(True)
def log_evidence(target: Target) -> float:
    """Laplace's approximation to the log marginal likelihood."""
    density, start = density_of(target)
    peak = find_peak(density, target.data, start)
    height = -density.value_and_gradient(peak.centre, TargetData(target.data))[0]
    return float(height + np.linalg.slogdet(np.sqrt(2 * np.pi) * whitening(peak).root)[1])


@jax.enable_x64(True)
def _draws(target: Target, near: Samples | None, count: int, seed: int) -> dict[str, np.ndarray]:
    if target.metric == "adapted":
        pooled = {name: np.concatenate(a) for name, a in sample(target, seed=seed).draws.items()}
        return {name: values[:: len(values) // count] for name, values in pooled.items()}
    density, start = density_of(target)
    data = jax.device_put(target.data)
    frame = near.frame if near else whitening(find_peak(density, data, start))
    mode = find_mode(density, data, frame, 0.3)
    steps = np.random.default_rng(seed).standard_normal((count, len(mode))) @ frame.root.T
    return jax.device_get(density.parameters(mode + steps, data))
