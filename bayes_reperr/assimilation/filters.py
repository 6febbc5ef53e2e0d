"""The Kalman filter and a square-root ensemble filter, each compiled as one scan over the cycles.

A cycle advances the state by its number of model steps, and then analyses whichever observations
are present. An unresolved part that persists is carried at the end of the state vector.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.tree_util import Partial
from scipy.linalg import block_diag

from bayes_reperr.assimilation.anomalies import members_of, moments, rotated, with_noise
from bayes_reperr.assimilation.cycled import Cycled
from bayes_reperr.assimilation.treatment import Treatment
from bayes_reperr.assimilation.variational import Operator, shape_from
from bayes_reperr.errors import InputError
from bayes_reperr.theory import kalman
from bayes_reperr.theory.checked import (
    checked,
    checked_covariance,
    checked_observations,
    condition_number,
)
from bayes_reperr.theory.linalg import Array, square_root


class System(NamedTuple):
    """Everything about the augmented state that is the same in each cycle."""

    model: Callable[[Array], Array]
    """One step of the resolved state alone."""
    correlation: Array
    """Each unresolved value's correlation from one step to the next."""
    noise_root: Array
    operator: Array
    offset: Array
    error: Array
    updated: Array
    """One for each value that the analysis may change, and otherwise zero."""

    def step(self, state: Array) -> Array:
        resolved, unresolved = jnp.split(state, [len(state) - len(self.correlation)])
        return jnp.concatenate([self.model(resolved), self.correlation * unresolved])

    def seen(self, y: Array, mean: Array) -> tuple[Array, Array, Array]:
        """H, R and the innovation. A missing observation has no weight, and unit variance."""
        present = jnp.isfinite(y)
        R = jnp.where(jnp.outer(present, present), self.error, jnp.eye(len(y)))
        innovation = jnp.where(present, y - self.offset - self.operator @ mean, 0)
        return jnp.where(present[:, None], self.operator, 0), R, innovation

    def advanced(self, x: Array, P: Array) -> tuple[Array, Array]:
        """The mean and the covariance one step later."""
        M = jax.jacfwd(self.step)(x)
        return self.step(x), M @ P @ M.T + self.noise_root @ self.noise_root.T

    def analysed(self, y: Array, x: Array, P: Array) -> tuple[Array, Array]:
        H, R, innovation = self.seen(y, x)
        K = self.updated[:, None] * kalman.update(H @ P, H @ P @ H.T + R).gain
        kept = jnp.eye(len(x)) - K @ H  # Joseph's form holds for Schmidt's gain too.
        return x + K @ innovation, kept @ P @ kept.T + K @ R @ K.T


@jax.enable_x64(True)
def kalman_filter(
    model: Operator,
    background: np.ndarray,
    background_error: np.ndarray,
    observations: np.ndarray,
    treatment: Treatment,
    *,
    model_error: np.ndarray | None = None,
    steps: int | np.ndarray = 1,
    inflation: float = 1.0,
    static: bool = False,
    check: bool = True,
) -> Cycled:
    """Cycle the Kalman filter. A nonlinear model makes it the extended one.

    Args:
        model: One step, as a matrix or a JAX function.
        background: The state before the first cycle's steps.
        observations: (cycles, sites). A row of NaN is an empty cycle.
        model_error: The covariance that each step adds.
        steps: The number of steps before each cycle's analysis, the same for all or one for each.
        inflation: Multiplies the analysis's standard deviations, where there were observations.
        static: Use `background_error` in every cycle, as 3D-Var does.
        check: Raise if the filter loses the truth, and not only if it overflows.

    Raises:
        AssimilationError: If the filter diverges.
    """
    x = checked("background", np.asarray(background), (None,))
    _check_inflation(inflation)
    system, y, steps = prepared(model, x, observations, treatment, model_error, steps)
    P = checked_covariance("background_error", np.asarray(background_error), len(x))
    P = block_diag(P, np.eye(len(system.correlation)))
    history = _kalman(system, np.pad(x, (0, len(P) - len(x))), P, y, steps, inflation, static)
    return recorded(history, system, y, len(x), check)


@jax.enable_x64(True)
def ensemble_filter(
    model: Operator,
    ensemble: np.ndarray,
    observations: np.ndarray,
    treatment: Treatment,
    *,
    model_error: np.ndarray | None = None,
    steps: int | np.ndarray = 1,
    inflation: float = 1.0,
    rotate: bool = False,
    seed: int = 0,
    check: bool = True,
) -> Cycled:
    """Cycle the square-root filter of Andrews (1968) and Whitaker and Hamill (2002).

    `ensemble` is (members, M), and the other arguments are as for `kalman_filter`. Model error is
    added exactly if there are more members than values, and otherwise at random. `rotate` mixes
    the members at random after each analysis, which keeps their
    mean and covariance. There is no localisation.
    """
    members = checked("ensemble", np.asarray(ensemble), (None, None))
    if len(members) < 2:
        raise InputError("An ensemble needs two members or more, as (members, M).")
    if not condition_number(treatment.error) < 1e14:
        raise InputError(
            "The ensemble filter needs a white error that is not singular. State an instrument "
            "error, or use kalman_filter."
        )
    _check_inflation(inflation)
    system, y, steps = prepared(model, members[0], observations, treatment, model_error, steps)
    size = members.shape[1]
    if carried := len(system.correlation):
        x, X = moments(np.pad(members, [(0, 0), (0, carried)]))
        root = np.pad(np.eye(carried), [(size, 0), (0, 0)])
        members = members_of(x, with_noise(X, root, jax.random.key(seed + 1)))
    keys = jax.random.split(jax.random.key(seed), len(y))
    return recorded(
        _ensemble(system, members, y, steps, keys, inflation, rotate), system, y, size, check
    )


@partial(jax.jit, static_argnames="static")
def _kalman(
    system: System, x: Array, P0: Array, ys: Array, steps: Array, inflation: float, static: bool
) -> tuple[Array, ...]:
    def advance(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return (system.step(state[0]), state[1]) if static else system.advanced(*state)

    def cycle(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, tuple]:
        y, count = inputs
        x, P = jax.lax.fori_loop(0, count, advance, (state[0], P0) if static else state)
        analysis, A = system.analysed(y, x, P)
        wider = _widening(system, y, inflation)
        at_sites = (system.operator @ P * system.operator).sum(axis=1)
        return (analysis, jnp.outer(wider, wider) * A), (x, analysis, jnp.diag(A), at_sites)

    return jax.lax.scan(cycle, (x, P0), (ys, steps))[1]


@partial(jax.jit, static_argnames="rotate")
def _ensemble(
    system: System,
    members: Array,
    ys: Array,
    steps: Array,
    keys: Array,
    inflation: float,
    rotate: bool,
) -> tuple[Array, ...]:
    def cycle(state: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
        y, count, key = inputs

        def advance(step: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x, X = moments(jax.vmap(system.step)(members_of(*state)))
            return x, with_noise(X, system.noise_root, jax.random.fold_in(key, step + 1))

        x, X = jax.lax.fori_loop(0, count, advance, state)
        H, R, innovation = system.seen(y, x)
        Y = H @ X
        factor = jnp.linalg.cholesky(Y @ Y.T + R)
        half_gain = X @ solve_triangular(factor, Y, lower=True).T
        analysis = x + system.updated[:, None] * half_gain @ solve_triangular(
            factor, innovation, lower=True
        )
        A = X - half_gain @ solve_triangular(factor + jnp.linalg.cholesky(R), Y, lower=True)
        rotation, refill = jax.random.split(jax.random.fold_in(key, 0))
        if len(system.correlation):  # Schmidt's filter gives back what u's variance has lost.
            A = with_noise(A, (1 - system.updated)[:, None] * half_gain, refill)
        record = x, analysis, (A**2).sum(axis=1), ((system.operator @ X) ** 2).sum(axis=1)
        A = _widening(system, y, inflation)[:, None] * A
        return (analysis, rotated(A, rotation) if rotate else A), record

    return jax.lax.scan(cycle, moments(members), (ys, steps, keys))[1]


def _widening(system: System, y: Array, inflation: float) -> Array:
    """Each value's inflation factor, which is 1 in an empty cycle and for the unresolved part."""
    resolved = np.arange(len(system.updated)) < len(system.updated) - len(system.correlation)
    return jnp.where(jnp.isfinite(y).any() & resolved, inflation, 1.0)


def as_model(model: Operator, state: np.ndarray) -> Partial:
    """A model in a form that compiled code can take as an argument."""
    if not callable(model):
        return Partial(jnp.matmul, checked("model", np.asarray(model), state.shape * 2))
    shape = shape_from(model, state, "model")
    if shape != state.shape:
        raise InputError(f"The model takes a state of shape {state.shape} to one of shape {shape}.")
    return Partial(model)


def _check_inflation(inflation: float) -> None:
    if not 1 <= inflation < np.inf:
        raise InputError(f"inflation is a factor such as 1.05, and at least 1; not {inflation}.")


def prepared(
    model: Operator,
    state: np.ndarray,
    observations: np.ndarray,
    treatment: Treatment,
    model_error: np.ndarray | None,
    steps: int | np.ndarray,
) -> tuple[System, np.ndarray, np.ndarray]:
    H = checked("The treatment's operator", treatment.operator, (None, len(state)))
    M = len(state)
    y = checked_observations(observations, (None, len(H)))
    counts = np.asarray(steps)
    if counts.shape not in ((), (len(y),)) or counts.dtype.kind not in "iu" or (counts < 0).any():
        raise InputError(f"steps must be a whole number from 0, or {len(y)} of them, one a cycle.")
    root = np.zeros((M, 0))
    if model_error is not None:
        root = square_root(checked_covariance("model_error", np.asarray(model_error), M))
    loadings, rho = treatment.carried
    root = block_diag(root, np.diag(np.sqrt(1 - rho**2)))
    H = np.hstack([H, loadings])
    updated = np.r_[np.ones(M), np.full(len(rho), not treatment.schmidt)]
    system = System(
        as_model(model, state),
        rho,
        root,
        H,
        treatment.offset,
        treatment.error,
        updated,
    )
    return system, y, np.broadcast_to(counts, len(y))


def recorded(
    history: tuple[Array, ...], system: System, y: np.ndarray, M: int, check: bool
) -> Cycled:
    background, analysis, variance, at_sites = map(np.asarray, history)
    with np.errstate(invalid="ignore", over="ignore"):
        cycled = Cycled(
            background[:, :M],
            analysis[:, :M],
            np.sqrt(variance[:, :M].clip(0)),
            y,
            system.offset + background @ system.operator.T,
            system.offset + analysis @ system.operator.T,
            np.sqrt(at_sites.clip(0)),
            np.broadcast_to(np.sqrt(system.error.diagonal()), y.shape),
        )
        cycled.check(tracking=check)
    return cycled
