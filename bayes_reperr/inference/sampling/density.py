"""A NumPyro model as a density on a flat, unconstrained vector, with its Laplace approximation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from threading import RLock
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_median
from numpyro.infer.util import constrain_fn, potential_energy
from scipy.optimize import minimize

from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.theory.linalg import namespace
from bayes_reperr.threads import in_parallel

_WIDEST_SD = 10.0
_MOST_ROUNDS = 30
_LARGE = 200_000
TRACING = RLock()
"""Held while a NumPyro model is traced, since all threads share NumPyro's stack of handlers."""


class Frame(NamedTuple):
    """Coordinates z in which a posterior is close to standard normal: x = centre + root z."""

    centre: Any
    root: Any
    """A matrix, or the vector of its diagonal."""

    def position(self, z: Any) -> Any:
        return self.centre + (self.root @ z if self.root.ndim == 2 else self.root * z)


class Correction(NamedTuple):
    """The quadratic that gives a subsample the full data's slope and curvature at a point."""

    centre: Any
    slope: Any
    curvature: Any
    reach: Any = 1e9
    """The quadratic term levels off this far along each parameter, or it could lure chains away."""

    def at(self, x: Any) -> Any:
        step = x - self.centre
        near = self.reach * namespace(step).tanh(step / self.reach)
        return step @ self.slope + near @ self.curvature @ near / 2

    def slope_at(self, x: np.ndarray) -> np.ndarray:
        near = np.tanh((x - self.centre) / self.reach)
        return self.slope + (1 - near**2) * (self.curvature @ (self.reach * near))


class TargetData(NamedTuple):
    """The data that a density is evaluated on, with a correction if they are only a subsample."""

    data: Any
    correction: Correction | None = None


@dataclass(frozen=True)
class Density:
    """The static half of a target, which keys JAX's cache of compiled functions."""

    model: Callable[[Any], object]
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def unpack(self, x: Any) -> dict[str, Any]:
        ends = np.cumsum([np.prod(shape, dtype=int) for _, shape in self.shapes])
        pieces = zip(self.shapes, jax.numpy.split(x, ends[:-1]), strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}

    def potential(self, x: Any, evidence: TargetData) -> Any:
        """The negative log posterior, up to a constant."""
        with TRACING:
            value = potential_energy(self.model, (evidence.data,), {}, self.unpack(x))
        return value + evidence.correction.at(x) if evidence.correction else value

    def value_and_gradient(self, x: np.ndarray, evidence: TargetData) -> tuple[float, np.ndarray]:
        value, gradient = jax.device_get(self._value_and_gradient(x, evidence.data))
        if correction := evidence.correction:
            value = value + correction.at(x)
            gradient = gradient + correction.slope_at(x)
        return value, gradient

    @partial(jax.jit, static_argnums=0)
    def _value_and_gradient(self, x: Any, data: Any) -> tuple[Any, Any]:
        return jax.value_and_grad(self.potential)(x, TargetData(data))

    @partial(jax.jit, static_argnums=0)
    def potentials(self, xs: Any, data: Any) -> Any:
        """The potential at each row of `xs`."""
        return jax.lax.map(lambda x: self.potential(x, TargetData(data)), xs)

    @partial(jax.jit, static_argnums=0)
    def parameters(self, xs: Any, data: Any) -> dict[str, Any]:
        """The sampled and the deterministic sites at each row of `xs`."""

        def one(x: Any) -> dict[str, Any]:
            with TRACING:
                return constrain_fn(
                    self.model, (data,), {}, self.unpack(x), return_deterministic=True
                )

        return jax.lax.map(one, xs)

    def expansion(self, x: np.ndarray, data: Any) -> Correction:
        """The potential to second order. Differencing the gradient spares another compilation."""

        @jax.enable_x64(True)
        def gradient(x: np.ndarray) -> np.ndarray:
            return self.value_and_gradient(x, TargetData(data))[1]

        step = 1e-4
        slope = gradient(x)
        mapper = in_parallel if sum(map(np.size, jax.tree.leaves(data))) > _LARGE else map
        steps = step * np.eye(len(x))
        changes = np.array(list(mapper(lambda e: gradient(x + e) - gradient(x - e), steps)))
        return Correction(x, slope, np.nan_to_num(changes + changes.T) / (4 * step))

    def subsampled(self, subsample: Any, full: Correction) -> TargetData:
        """A subsample as a control variate, which supplies only the terms past second order."""
        approximate = self.expansion(full.centre, subsample)
        difference = full.slope - approximate.slope, full.curvature - approximate.curvature
        return TargetData(subsample, Correction(full.centre, *difference, reach=1.0))


def density_of(target: Target) -> tuple[Density, np.ndarray]:
    """The density, and a starting point near the prior's median."""
    start = _start(target.model, target.data, dict(target.start))
    shapes = tuple((name, value.shape) for name, value in start.items())
    return Density(target.model, shapes), np.concatenate([np.ravel(v) for v in start.values()])


@partial(jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0})
def _start(model: Callable[[Any], object], data: Any, initial: Mapping[str, Any]) -> dict[str, Any]:
    def value(site: dict[str, Any]) -> Any:
        return initial[site["name"]] if site.get("name") in initial else init_to_median(site)

    seeded = handlers.substitute(handlers.seed(model, 0), substitute_fn=value)
    with TRACING, jax.numpy_rank_promotion("allow"):  # As NumPyro's own samplers need.
        trace = handlers.trace(seeded).get_trace(data)
    return {
        name: biject_to(site["fn"].support).inv(site["value"])
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"]
    }


def find_mode(density: Density, data: Any, frame: Frame, tolerance: float = 0.05) -> np.ndarray:
    """Minimise the potential from the frame's centre, to this slope in its coordinates."""

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density.value_and_gradient(frame.position(z), TargetData(data))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return wall, np.zeros_like(z)
        return float(value), gradient @ frame.root

    origin = np.zeros(len(frame.centre))
    wall = np.inf
    wall = 2 * abs(objective(origin)[0]) + 1  # Finite, so that the line search can step back.
    options = {"gtol": tolerance, "ftol": 1e-13, "maxcor": 30, "maxiter": 500}
    optimum = minimize(objective, origin, jac=True, method="L-BFGS-B", options=options)
    return frame.position(optimum.x)


def find_peak(density: Density, data: Any, start: np.ndarray | Frame) -> Correction:
    """The expansion at the mode.

    Nearly noise-free data make some directions a million times stiffer than others, so the search
    is repeated in the metric of the last curvature until it has nothing left to gain.
    """
    frame = start if isinstance(start, Frame) else Frame(start, np.eye(len(start)))
    for _ in range(_MOST_ROUNDS):
        peak = density.expansion(find_mode(density, data, frame), data)
        frame = whitening(peak)
        if not np.linalg.norm(peak.slope @ frame.root) > 0.3:
            break
    return peak


def whitening(at_mode: Correction) -> Frame:
    """The frame of the Laplace approximation."""
    scale = np.sqrt(np.abs(at_mode.curvature.diagonal()).clip(_WIDEST_SD**-2))
    curvature, directions = np.linalg.eigh(at_mode.curvature / np.outer(scale, scale))
    directions = directions / scale[:, None]
    least = (directions**2).sum(axis=0) / _WIDEST_SD**2
    return Frame(at_mode.centre, directions / np.sqrt(np.maximum(np.abs(curvature), least)))
