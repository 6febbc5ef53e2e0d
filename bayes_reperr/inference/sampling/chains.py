"""Chains of NumPyro's NUTS that can be extended at will, without compiling again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from bayes_reperr.inference.sampling.density import Density, Frame, TargetData
from bayes_reperr.inference.sampling.records import Record, evenly, stacked
from bayes_reperr.inference.sampling.target import CHAINS, Conditionals
from bayes_reperr.progress import stage
from bayes_reperr.threads import in_parallel

WATCHED = "watched: "
"""Marks what the Gibbs sweeps add to the statistics."""
_STRIDE = 25
"""Iterations per compiled call, between which progress is shown and Ctrl-C is heard."""
_LONGEST_STEP = 0.9
"""On a standard normal, longer steps just reflect the position, and the variances mix slowly."""
_WIDE = 2.0
"""A wide direction has this many times the largest variance that standard normals would give."""
_Carry = tuple[HMCState, Any]
"""A chain's state, and by how much the exact potential exceeds the subsample's there."""


class Tuning(NamedTuple):
    warmup: int
    acceptance: float
    adapt_metric: bool


@dataclass
class Chains:
    """Several chains, with everything that they have visited."""

    density: Density
    evidence: TargetData
    frame: Frame
    tuning: Tuning
    rng: np.random.Generator
    exact: TargetData | None = None
    """If `evidence` is only a subsample of this, a Metropolis test of each move makes up for that.

    It is Liu's (2001) surrogate transition, which needs one exact density for a whole trajectory.
    """
    gibbs: Sequence[tuple[Conditionals, Record]] = ()
    """For each chain, where the data hold latent values. So many `sweeps` follow every move."""
    prefix: str = ""
    sweeps: int = 1

    def __post_init__(self) -> None:
        begin, self._advance, self._move = _kernel(self.tuning)
        self._frame = self.frame
        self._states = [self._begin(begin) for _ in range(CHAINS)]
        self._misfits = [np.float64(np.inf)] * CHAINS
        self._visited: list[list[dict[str, np.ndarray]]] = [[] for _ in range(CHAINS)]
        self.length = -self.tuning.warmup

    def extend(self, length: int, description: str, *, threaded: bool, tolerant: bool) -> None:
        """Run on to this length after warm-up, or to the first divergence unless `tolerant`."""
        strides = -((self.length - length) // _STRIDE)

        @jax.enable_x64(True)
        def stride(chain: int) -> None:
            if self.gibbs:
                self._visited[chain].append(stacked([self._turn(chain) for _ in range(_STRIDE)]))
                return
            carry = self._states[chain], self._misfits[chain]
            carry, visited = self._advance(
                self.density, carry, self._frame, self.evidence, self.exact
            )
            self._states[chain] = carry[0]
            self._misfits[chain] = np.float64(carry[1])
            self._visited[chain].append(jax.device_get(visited))

        with stage(description, strides) as advance:
            for _ in range(strides):
                list(in_parallel(stride, range(CHAINS)) if threaded else map(stride, range(CHAINS)))
                advance(1)
                self.length += _STRIDE
                if self.length == 0 and not self.tuning.adapt_metric:
                    self._pool_step_sizes()
                    self._widen()
                if self.diverged and not tolerant:
                    break

    @property
    def diverged(self) -> bool:
        return bool(self._history("diverging").any())

    def thinned(self, draws: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Evenly spaced positions and their statistics. A draw inherits later divergences."""
        kept = evenly(draws, self.length)
        statistics = {name: self._history(name)[:, kept] for name in self._visited[0][0]}
        statistics["diverging"] = np.logical_or.reduceat(self._history("diverging"), kept, axis=1)
        return statistics.pop("position"), statistics

    def _turn(self, chain: int) -> dict[str, np.ndarray]:
        rest, record = self.gibbs[chain]
        self._states[chain], *outputs = self._move(
            self.density, self._states[chain], self._frame, rest.data
        )
        visited, parameters = jax.device_get(outputs)
        for _ in range(self.sweeps):
            rest.sweep({self.prefix + name: value for name, value in parameters.items()})
        if self.length >= 0:
            record.add(rest)
        return {**visited, **{WATCHED + name: value for name, value in rest.watched().items()}}

    def _history(self, name: str, *, warmup: bool = False) -> np.ndarray:
        chains = [np.concatenate([stride[name] for stride in chain]) for chain in self._visited]
        return np.stack(chains)[:, 0 if warmup else self.tuning.warmup :]

    def _pool_step_sizes(self) -> None:
        """Chains with one metric share a step size, which a short warm-up then pins down better."""
        steps = [float(state.adapt_state.step_size) for state in self._states]
        step = jax.numpy.asarray(np.minimum(np.median(steps), _LONGEST_STEP))
        self._states = [
            state._replace(adapt_state=state.adapt_state._replace(step_size=step))
            for state in self._states
        ]

    def _widen(self) -> None:
        """Stretch the frame where the warm-up spread much further than the mode's curvature says.

        Trajectories end when the narrow directions turn, so NUTS only diffuses along a wide one.
        """
        centre, root = self.frame
        z = np.linalg.solve(
            root, (np.concatenate(self._history("position", warmup=True)) - centre).T
        )
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(z)))
        wide = variances > _WIDE * (1 + np.sqrt(z.shape[0] / z.shape[1])) ** 2
        if wide.any():
            # Not the whole way, since such a posterior is still narrow about its mode.
            stretch = axes * np.where(wide, variances, 1) ** (1 / 3) @ axes.T
            self._frame = Frame(centre, root @ stretch)
            self._states = [
                s._replace(z=jax.numpy.linalg.solve(stretch, s.z), z_grad=s.z_grad @ stretch)
                for s in self._states
            ]

    def _begin(self, begin: Callable[..., HMCState]) -> HMCState:
        """Start at a random point of the frame, drawn in towards its centre if that is invalid."""
        direction = self.rng.standard_normal(len(self.frame.centre))
        root = self.frame.root
        for z in (direction * 0.5**halvings for halvings in range(20)):
            value, gradient = self.density.value_and_gradient(self.frame.position(z), self.evidence)
            if np.isfinite(value) and np.isfinite(gradient).all():
                break
        gradient = gradient @ root if root.ndim == 2 else gradient * root
        key = self.rng.integers(2**32, size=2, dtype=np.uint32)
        return begin(ParamInfo(z, np.float64(value), gradient), key)


def _metropolis(old: _Carry, new: _Carry) -> _Carry:
    key, accept_key = jax.random.split(new[0].rng_key)
    accept = jax.random.exponential(accept_key) > new[1] - old[1]
    place = {name: getattr(old[0], name) for name in ("z", "z_grad", "potential_energy")}
    stay = new[0]._replace(**place), old[1]
    state, misfit = jax.lax.cond(accept, lambda: new, lambda: stay)
    return state._replace(rng_key=key), misfit


@cache
def _kernel(tuning: Tuning) -> tuple[Callable[..., HMCState], Callable, Callable]:
    """Compiled functions to begin a chain, advance it by a stride, and move it on new data."""

    def potential(density: Density, frame: Frame, evidence: TargetData) -> Callable:
        return lambda z: density.potential(frame.position(z), evidence)

    initialise, transition = hmc(potential_fn_gen=potential, algo="NUTS")

    @jax.jit
    def begin(start: ParamInfo, key: Any) -> HMCState:
        """The start holds all that is needed of the density, so all densities share this code."""
        return initialise(
            start,
            tuning.warmup,
            step_size=0.5,
            adapt_mass_matrix=tuning.adapt_metric,
            target_accept_prob=tuning.acceptance,
            model_args=(None, None, None),
            rng_key=key,
        )

    @partial(jax.jit, static_argnums=0)
    def advance(
        density: Density,
        carry: _Carry,
        frame: Frame,
        evidence: TargetData,
        exact: TargetData | None,
    ) -> Any:
        def step(carry: _Carry, _: None) -> tuple[_Carry, dict[str, Any]]:
            state = transition(carry[0], model_args=(density, frame, evidence))
            misfit = carry[1]
            if exact:
                misfit = potential(density, frame, exact)(state.z) - state.potential_energy
                state, misfit = _metropolis(carry, (state, misfit))
            return (state, misfit), _visit(state, frame)

        return jax.lax.scan(step, carry, length=_STRIDE)

    @partial(jax.jit, static_argnums=0)
    def move(density: Density, state: HMCState, frame: Frame, data: Any) -> Any:
        arguments = density, frame, TargetData(data)
        value, gradient = jax.value_and_grad(potential(*arguments))(state.z)
        state = state._replace(potential_energy=value, z_grad=gradient)
        state = transition(state, model_args=arguments)
        parameters = density.parameters(frame.position(state.z)[None], data)
        return state, _visit(state, frame), {name: x[0] for name, x in parameters.items()}

    return begin, advance, move


def _visit(state: HMCState, frame: Frame) -> dict[str, Any]:
    return {
        "position": frame.position(state.z),
        "lp": -state.potential_energy,
        "energy": state.energy,
        "diverging": state.diverging,
        "n_steps": state.num_steps,
        "acceptance_rate": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }
