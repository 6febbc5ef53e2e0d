"""Strong-constraint 4D-Var cycled over short windows, and weak-constraint 4D-Var over a long one.

Observations follow each step of the model, and an increment is added at the start of each window
(Cullen 2011). The Jacobian is formed outright, which suits up to a few thousand controls.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from bayes_reperr.assimilation.filters import as_model
from bayes_reperr.assimilation.treatment import Treatment
from bayes_reperr.assimilation.variational import Operator
from bayes_reperr.errors import AssimilationError, InputError
from bayes_reperr.theory import kalman
from bayes_reperr.theory.checked import (
    checked,
    checked_covariance,
    checked_observations,
    condition_number,
)
from bayes_reperr.theory.linalg import Array, square_root

LARGEST_CONDITION = 1e12
"""The limit on the condition number of a covariance's correlation matrix."""
_TOLERANCE = 1e-4
"""The minimiser stops when its next step is this many standard deviations of the analysis."""
_STEP_LENGTHS = np.array([1, 0.5, 0.2, 0.05])


class Windows(NamedTuple):
    """The states of a run of 4D-Var. Each field is (windows, M)."""

    background: np.ndarray
    """At the start of the window."""
    analysis: np.ndarray
    """At the start of the window."""
    final: np.ndarray
    """The analysis, run on to the end of the window."""

    def increment_covariance(self, skip: int = 0, plus: np.ndarray | float = 0.0) -> np.ndarray:
        """The mean square of the increments after `skip` windows: Cullen's next estimate of Q.

        `plus` is added to it, for directions that no observation can see.

        Raises:
            AssimilationError: If it is too ill-conditioned to use.
        """
        if not 0 <= skip < len(self.final):
            raise InputError(f"skip must leave some of the {len(self.final)} windows.")
        increments = (self.analysis - self.background)[skip:]
        Q = increments.T @ increments / len(increments) + plus
        _root(
            Q,
            f"Q, from the increments of cycles {skip} to {len(self.final) - 1},",
            len(self.final) - 1,
        )
        return Q


class _Problem(NamedTuple):
    model: Callable[[Array], Array]
    operator: Array
    offset: Array
    error: Array
    loadings: Array
    """With `correlation`, it describes any error that persists. See `Treatment.carried`."""
    correlation: Array

    def run(self, x: Array, ys: Array) -> tuple[Array, Array]:
        """The state after one window, and the misfits along the way."""

        def step(x: Array, y: Array) -> tuple[Array, Array]:
            x = self.model(x)
            return x, jnp.where(jnp.isfinite(y), self.operator @ x + self.offset - y, 0)

        return jax.lax.scan(step, x, ys)

    def whitened(self, misfits: Array, ys: Array) -> Array:
        """R^-1/2 times the misfits, for the R of all these steps, from a filter's innovations."""
        rho = self.correlation
        sites = len(self.error)

        def step(belief: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
            mean, covariance = belief
            misfit, present = inputs
            H = jnp.where(present[:, None], self.loadings, 0)
            R = jnp.where(jnp.outer(present, present), self.error, jnp.eye(sites))
            cross = H @ covariance
            update = kalman.update(cross, cross @ H.T + R, misfit - H @ mean)
            mean = rho * (mean + update.increment)
            covariance = covariance - update.covariance_reduction
            covariance = jnp.outer(rho, rho) * covariance + jnp.diag(1 - rho**2)
            return (mean, covariance), update.whitened_innovation

        rows = misfits.reshape(-1, sites), jnp.isfinite(ys).reshape(-1, sites)
        return jax.lax.scan(step, (0 * rho, jnp.eye(len(rho))), rows)[1].ravel()


@jax.enable_x64(True)
def cycled_4dvar(
    model: Operator,
    background: np.ndarray,
    background_error: np.ndarray,
    observations: np.ndarray,
    treatment: Treatment,
    *,
    window: int = 1,
    model_error: np.ndarray | None = None,
    outer_loops: int = 50,
) -> Windows:
    """Analyse each window in turn. `observations` has a row for the end of each step.

    A window is `window` steps long. `background_error` serves every window, unless `model_error` is
    given: it then serves the first, and each later one takes M A M' + `model_error`. That is never
    inverted, so `model_error` may be singular. An error that persists is correlated within each
    window, and taken as independent from one to the next.

    Raises:
        AssimilationError: If the minimiser fails, or a covariance is ill-conditioned.
    """
    problem, x, ys = _prepare(model, background, observations, treatment, window)
    B = checked_covariance("background_error", np.asarray(background_error), len(x))
    Q = (
        None
        if model_error is None
        else checked_covariance("model_error", np.asarray(model_error), len(x))
    )
    *states, left = jax.device_get(
        _cycle(problem, x, _root(B, "The background error", 0), ys, Q, outer_loops)
    )
    if not (left <= _TOLERANCE).all():
        cycle = int((left <= _TOLERANCE).argmin())
        raise AssimilationError(
            f"The minimiser failed at cycle {cycle}: {_cause(left[cycle], outer_loops)}", cycle
        )
    return Windows(*states)


@jax.enable_x64(True)
def weak_4dvar(
    model: Operator,
    background: np.ndarray,
    background_error: np.ndarray,
    observations: np.ndarray,
    treatment: Treatment,
    *,
    model_error: np.ndarray,
    window: int = 1,
    outer_loops: int = 50,
) -> Windows:
    """Analyse all windows together. The increment between one and the next has `model_error`.

    The search starts from the cycled analyses, since a long window's cost has many minima. An
    error that persists is correlated throughout.
    """
    arguments = model, background, background_error, observations, treatment
    first = cycled_4dvar(
        *arguments, window=window, model_error=model_error, outer_loops=outer_loops
    )
    problem, x, ys = _prepare(model, background, observations, treatment, window)
    roots = np.stack(
        [square_root(np.asarray(c, dtype=float)) for c in (background_error, model_error)]
    )
    roots = roots[np.minimum(np.arange(len(ys)), 1)]
    start = (np.linalg.pinv(roots) @ (first.analysis - first.background)[..., None]).ravel()
    *states, left = jax.device_get(_long(problem, x, roots, ys, start, outer_loops))
    if not left <= _TOLERANCE:
        where = f"the long window of cycles 0 to {len(ys) - 1}"
        raise AssimilationError(f"The minimiser failed in {where}: {_cause(left, outer_loops)}", 0)
    return Windows(*states)


@jax.jit
def _cycle(
    problem: _Problem, x: Array, U: Array, ys: Array, Q: Array, loops: int
) -> tuple[Array, ...]:
    def cycle(state: tuple[Array, Array], y: Array) -> tuple[tuple, tuple]:
        x, U = state
        v, factor, left = _minimise(
            lambda v: problem.whitened(problem.run(x + U @ v, y)[1], y), 0 * x, loops
        )
        analysis = x + U @ v
        final = problem.run(analysis, y)[0]
        if Q is not None:
            M = jax.jacfwd(lambda x: problem.run(x, y)[0])(analysis)
            evolved = solve_triangular(factor, (M @ U).T, lower=True)
            U = square_root(evolved.T @ evolved + Q)
        return (final, U), (x, analysis, final, left)

    return jax.lax.scan(cycle, (x, U), ys)[1]


@jax.jit
def _long(
    problem: _Problem, x: Array, roots: Array, ys: Array, v: Array, loops: int
) -> tuple[Array, ...]:
    def window(x: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple]:
        U, v, y = inputs
        final, misfits = problem.run(x + U @ v, y)
        return final, (x, x + U @ v, final, misfits.ravel())

    def run(v: Array) -> tuple[Array, ...]:
        return jax.lax.scan(window, x, (roots, v.reshape(len(ys), -1), ys))[1]

    v, _, left = _minimise(lambda v: problem.whitened(run(v)[3], ys), v, loops)
    return *run(v)[:3], left


def _minimise(
    misfits: Callable[[Array], Array], v: Array, loops: int
) -> tuple[Array, Array, Array]:
    """Gauss-Newton on |v|^2 + |misfits(v)|^2, taking the best of a few lengths of each step.

    Returns the minimum, the Cholesky factor of the Hessian, and the size of the step still to go.
    """

    def newton(v: Array) -> tuple[Array, Array, Array]:
        J, r = jax.jacfwd(lambda v: (misfits(v),) * 2, has_aux=True)(v)
        factor = jnp.linalg.cholesky(jnp.eye(len(v)) + J.T @ J)
        step = -cho_solve((factor, True), v + r @ J)
        return step, factor, jnp.linalg.norm(step @ factor)

    def loop(state: tuple) -> tuple:
        count, v, step, *_ = state
        tried = v[None] + jnp.outer(_STEP_LENGTHS, step)
        costs = jax.vmap(lambda v: v @ v + (misfits(v) ** 2).sum())(tried)
        v = tried[jnp.nan_to_num(costs, nan=jnp.inf).argmin()]
        return count + 1, v, *newton(v)

    def unfinished(state: tuple) -> Array:
        return (state[0] < loops) & (state[-1] > _TOLERANCE)

    _, v, step, factor, left = jax.lax.while_loop(unfinished, loop, (0, v, *newton(v)))
    return v + step, factor, left


def _prepare(
    model: Operator,
    background: np.ndarray,
    observations: np.ndarray,
    treatment: Treatment,
    window: int,
) -> tuple[_Problem, np.ndarray, np.ndarray]:
    x = checked("background", np.asarray(background), (None,))
    H = checked("The treatment's operator", treatment.operator, (None, len(x)))
    y = checked_observations(observations, (None, len(H)))
    if window < 1 or len(y) % window:
        raise InputError(f"The {len(y)} steps of the observations do not fill windows of {window}.")
    loadings, correlation = treatment.carried
    _root(
        treatment.error + loadings * (1 - correlation**2) @ loadings.T, "The observation error", 0
    )
    problem = _Problem(
        as_model(model, x), H, treatment.offset, treatment.error, loadings, correlation
    )
    return problem, x, y.reshape(-1, window, len(H))


def _root(covariance: np.ndarray, name: str, cycle: int) -> np.ndarray:
    condition = condition_number(covariance)
    if not condition < LARGEST_CONDITION:
        raise AssimilationError(
            f"{name} is ill-conditioned at cycle {cycle}: its condition number is {condition:.1e}, "
            "so some errors could never be corrected. Blend it with a diagonal matrix.",
            cycle,
        )
    return square_root(covariance)


def _cause(left: float, loops: int) -> str:
    if not np.isfinite(left):
        return "the model's trajectory is not finite. Shorten its step, or improve the background."
    return (
        f"after {loops} outer loops it was still {left:.2g} standard deviations from a minimum. "
        "The window may be too long for the tangent linear model."
    )
