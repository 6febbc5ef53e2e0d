"""3D-Var and PSAS by conjugate gradients, which only ever apply B, H and H's adjoint.

Both minimise J(x) = (x - x_b)' B^-1 (x - x_b) / 2 + (y - h(x))' R^-1 (y - h(x)) / 2. They
relinearise h about the latest estimate in each outer loop.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

from bayes_reperr.errors import AssimilationError, InputError
from bayes_reperr.theory.checked import checked, checked_covariance, checked_observations
from bayes_reperr.theory.linalg import Array, square_root

Operator = Array | Callable[[Array], Array]
"""A matrix, or a JAX function of one vector."""
_INNER_TOLERANCE = 1e-13
_OUTER_TOLERANCE = 1e-9
"""The size of a last step, as a share of the whole increment."""


class Minimum(NamedTuple):
    mean: np.ndarray
    outer_loops: int
    iterations: int
    """The number of iterations of conjugate gradients, over all outer loops."""
    gross_probability: np.ndarray
    """One for each observation: zero without quality control, and NaN where it is missing."""


class QualityControl(NamedTuple):
    """Each observation is Gaussian, or else uniform (Andersson and Jarvinen 1999)."""

    gross_share: float = 0.01
    half_width: float = 5.0
    """The half-width of the uniform, in the observation's standard deviations."""

    def gross_probability(self, normalised: np.ndarray) -> np.ndarray:
        """P(gross | normalised residual). One less this weights the observation's gradient."""
        odds = (
            self.gross_share * np.sqrt(2 * np.pi) / (1 - self.gross_share) / (2 * self.half_width)
        )
        return expit(np.log(odds) + normalised**2 / 2)


@jax.enable_x64(True)
def three_d_var(
    background: np.ndarray,
    background_error: np.ndarray | None,
    operator: Operator,
    observation_error: np.ndarray,
    observations: np.ndarray,
    *,
    background_root: Operator | None = None,
    quality_control: QualityControl | None = None,
    outer_loops: int = 100,
) -> Minimum:
    """Minimise in the control variable v, where x = x_b + U v and B = U U'. B may be singular.

    Give either B, or U as `background_root`; a function must take vectors of the state's length. R
    is a matrix or a vector of variances. Quality control starts from the analysis without it.
    """
    problem = _Problem(background, operator, observation_error, observations)
    if (background_error is None) == (background_root is None):
        raise InputError(
            "Give one of background_error and background_root, and None for the other."
        )
    if background_root is None:
        B = checked_covariance("background_error", np.asarray(background_error), len(problem.x))
        background_root = square_root(B)
    if quality_control and not (
        0 < quality_control.gross_share < 1 and quality_control.half_width > 0
    ):
        raise InputError(f"{quality_control} needs a share between 0 and 1, and a positive width.")
    if quality_control and problem.R.ndim == 2:
        raise InputError("Quality control weighs each observation alone, so R must be diagonal.")
    U = as_function(background_root)
    inverse = problem.inverse()
    v = np.zeros(len(problem.x) if callable(background_root) else np.shape(background_root)[1])
    gross = np.zeros_like(problem.y)

    for control in (None, quality_control) if quality_control else (None,):
        for _ in problem.loops(outer_loops):
            misfit, forward, adjoint = problem.linearise(lambda v: problem.x + U(v), v)
            gross = control.gross_probability(misfit / np.sqrt(problem.R)) if control else gross
            step = problem.solve(
                lambda u: u + adjoint((1 - gross) * inverse(forward(u))),  # noqa: B023
                adjoint((1 - gross) * inverse(misfit)) - v,
            )
            v = v + step
            if np.linalg.norm(step) <= _OUTER_TOLERANCE * (1 + np.linalg.norm(v)):
                break
    return problem.minimum(problem.x + U(v), gross)


@jax.enable_x64(True)
def psas(
    background: np.ndarray,
    background_error: Operator,
    operator: Operator,
    observation_error: np.ndarray,
    observations: np.ndarray,
    *,
    outer_loops: int = 100,
) -> Minimum:
    """Solve (H B H' + R) w = d among the observations, and add B H' w. B or R may be singular."""
    problem = _Problem(background, operator, observation_error, observations)
    if not callable(background_error):
        checked_covariance("background_error", np.asarray(background_error), len(problem.x))
    B = as_function(background_error)
    R = problem.R
    x = problem.x
    sd = np.sqrt(R.diagonal() if R.ndim == 2 else R)  # The system is solved in these units.
    sd = np.where(sd > 0, sd, sd.max(initial=0) or 1)
    correlated = as_function(R / np.outer(sd, sd)) if R.ndim == 2 else lambda w: R / sd**2 * w
    for _ in problem.loops(outer_loops):
        misfit, forward, adjoint = problem.linearise(lambda x: x, x)
        weights = problem.solve(
            lambda w: forward(B(adjoint(w / sd))) / sd + correlated(w),  # noqa: B023
            (misfit + forward(x - problem.x)) / sd,
        )
        x, previous = problem.x + np.asarray(B(adjoint(weights / sd))), x
        step, whole = (np.linalg.norm(forward(x - other) / sd) for other in (previous, problem.x))
        if step <= _OUTER_TOLERANCE * whole:
            break
    return problem.minimum(x, np.zeros_like(problem.y))


@jax.enable_x64(True)
def tangent_linear_check(
    background: np.ndarray,
    background_error: np.ndarray,
    operator: Operator,
    observation_error: np.ndarray,
    *,
    draws: int = 1000,
    seed: int = 0,
) -> np.ndarray:
    """Each observation's error of linearisation, as a share of its own standard deviation.

    That error is the root mean square of h(x + d) - h(x) - H d, for d drawn from B. The tangent
    linear hypothesis holds where the share is well below one.
    """
    x = checked("background", np.asarray(background), (None,))
    h = as_function(operator)
    root = square_root(checked_covariance("background_error", np.asarray(background_error), len(x)))
    steps = np.random.default_rng(seed).standard_normal((draws, len(x))) @ root.T
    value, forward = jax.linearize(h, x)
    errors = np.asarray(jax.vmap(lambda d: h(x + d) - value - forward(d))(steps))
    R = _checked_error(observation_error, len(value))
    return np.sqrt((errors**2).mean(axis=0) / (R.diagonal() if R.ndim == 2 else R))


def as_function(operator: Operator) -> Callable[[Array], Array]:
    if callable(operator):
        return operator  # type: ignore[no-any-return]
    matrix = checked("A matrix", np.asarray(operator), (None, None))
    return lambda x: matrix @ x


def shape_from(function: Callable[[Array], Array], x: np.ndarray, role: str) -> tuple[int, ...]:
    try:
        return tuple(jax.eval_shape(function, x).shape)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"JAX cannot trace the {role}. Write it with jax.numpy in place of numpy, and with "
            "jnp.where in place of if."
        ) from error


class _Problem:
    """The observations that are present, and a count of the work done on them."""

    def __init__(self, x: np.ndarray, operator: Operator, R: np.ndarray, y: np.ndarray) -> None:
        self.x = checked("background", np.asarray(x), (None,))
        y = checked_observations(y, (None,))
        if not callable(operator):
            checked("operator", np.asarray(operator), (len(y), len(self.x)))
        self._h = as_function(operator)
        self._seen = np.isfinite(y)
        R = _checked_error(R, len(y))
        shape = shape_from(self._h, self.x, "operator")
        if shape != y.shape:
            raise InputError(f"The operator gives shape {shape}, for {len(y)} observations.")
        self.y, self.R = y[self._seen], R[np.ix_(*[self._seen] * R.ndim)]
        self._loops = self._iterations = 0

    def inverse(self) -> Callable[[np.ndarray], np.ndarray]:
        try:
            if self.R.ndim == 2:
                return partial(cho_solve, cho_factor(self.R))
            if self.R.all():
                return lambda w: w / self.R
        except LinAlgError:
            pass
        raise InputError("3D-Var inverts R, which is singular. Use psas.")

    def loops(self, most: int) -> Iterator[None]:
        """Count the outer loops. Running to the end, without a break, is a failure."""
        for _ in range(most):
            self._loops += 1
            yield
        raise AssimilationError(
            f"The minimiser had not converged after {most} outer loops. The operator may be too "
            "far from linear: see tangent_linear_check."
        )

    def linearise(self, state: Callable, at: np.ndarray) -> tuple[np.ndarray, Callable, Callable]:
        """y - h(state(at)), and the tangent linear and the adjoint of h(state(.))."""
        value, forward = jax.linearize(lambda v: self._h(state(v))[self._seen], at)
        if not np.isfinite(value).all():
            raise AssimilationError(f"In outer loop {self._loops}, the operator is not finite.")
        transposed = jax.linear_transpose(forward, at)
        return (
            self.y - np.asarray(value),
            lambda u: np.asarray(forward(u)),
            lambda w: np.asarray(transposed(w)[0]),
        )

    def solve(self, matrix: Callable, right: np.ndarray) -> np.ndarray:
        def count(_: np.ndarray) -> None:
            self._iterations += 1

        size = len(right)
        if not size:
            return right
        system = LinearOperator((size, size), matrix, dtype=float)
        with np.errstate(all="ignore"):
            solution, _ = cg(
                system, right, rtol=_INNER_TOLERANCE, maxiter=50 + 20 * size, callback=count
            )
        left = np.linalg.norm(right - matrix(solution)) if np.isfinite(solution).all() else np.inf
        if not left <= 1e-6 * np.linalg.norm(right):
            raise AssimilationError(
                f"In outer loop {self._loops}, conjugate gradients did not converge. The problem "
                "is ill-conditioned, or its exact observations contradict each other."
            )
        return solution

    def minimum(self, x: Array, gross: np.ndarray) -> Minimum:
        probability = np.full(len(self._seen), np.nan)
        probability[self._seen] = gross
        return Minimum(np.asarray(x), self._loops, self._iterations, probability)


def _checked_error(R: np.ndarray, size: int) -> np.ndarray:
    """R, as the vector of its variances if it is diagonal."""
    R = np.asarray(R)
    if R.ndim == 1:
        if (checked("observation_error", R, (size,)) < 0).any():
            raise InputError("observation_error holds a negative variance.")
        return R.astype(float)
    R = checked_covariance("observation_error", R, size)
    return R if np.count_nonzero(R - np.diag(R.diagonal())) else R.diagonal()
