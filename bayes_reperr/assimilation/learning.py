"""A Kalman filter that refines the observations' bias and their R from its own innovations.

The bias is a random walk at the end of the state vector (Dee 2005). R follows the expected square
of the white error given each cycle's observations, which is the online EM of Cappe and Moulines
(2009).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag, null_space, orth

from bayes_reperr.assimilation.cycled import Cycled
from bayes_reperr.assimilation.filters import System, prepared, recorded
from bayes_reperr.assimilation.treatment import Treatment
from bayes_reperr.assimilation.variational import Operator
from bayes_reperr.errors import InputError
from bayes_reperr.theory.checked import checked, checked_covariance, condition_number
from bayes_reperr.theory.linalg import Array


@dataclass(frozen=True, eq=False)
class Learned:
    """A cycled run, with what it had learnt after each cycle."""

    cycled: Cycled
    bias: np.ndarray
    """What is added to the treatment's offset, (cycles, sites)."""
    bias_sd: np.ndarray
    error_sd: np.ndarray
    treatment: Treatment
    """The treatment with the last bias and the last R, from which a later run can go on."""
    confounded: np.ndarray
    """For each site, the share of a bias there that a steady error of the model could mimic."""

    @property
    def caution(self) -> str:
        """Whether a bias of the observations can be told from one of the model."""
        patterns = round(self.confounded.sum())
        if not patterns:
            return ""
        return (
            f"{patterns} patterns of the observations' bias cannot be told from a steady error of "
            "the model, so any such error has been learnt as bias. Add anchors: sites that are "
            "known to be unbiased, and that together see what the others see."
        )


@jax.enable_x64(True)
def learning_filter(
    model: Operator,
    background: np.ndarray,
    background_error: np.ndarray,
    observations: np.ndarray,
    treatment: Treatment,
    *,
    model_error: np.ndarray | None = None,
    steps: int | np.ndarray = 1,
    bias_sd: float = 1.0,
    drift_sd: float = 0.03,
    memory: float = 200.0,
    anchors: Sequence[int] = (),
) -> Learned:
    """Cycle the Kalman filter, and learn the bias and the white error's covariance on the way.

    Args:
        bias_sd: The bias's uncertainty at the start, in the treatment's standard deviations.
        drift_sd: How far the bias wanders in one step of the model, in the same units.
        memory: The number of cycles that R is a mean over. It should be several times the sites.
        anchors: The positions of the sites that are known to have no further bias.

    The other arguments are as for `kalman_filter`. R is only as right as `model_error` is.
    """
    x = checked("background", np.asarray(background), (None,))
    plain, y, steps = prepared(model, x, observations, treatment, model_error, steps)
    sites = np.arange(y.shape[1])
    if not (0 <= bias_sd < np.inf and 0 <= drift_sd < np.inf and memory > 1):
        raise InputError("bias_sd and drift_sd cannot be negative, and memory must exceed 1.")
    if not np.isin(anchors, sites).all():
        raise InputError(f"anchors are positions from 0 to {sites[-1]}, unlike {list(anchors)}.")
    if treatment.schmidt or not condition_number(treatment.error) < 1e14:
        raise InputError(
            "The learning filter needs a white error that is not singular, and no schmidt."
        )

    free = ~np.isin(sites, anchors)
    sd = np.sqrt(treatment.error.diagonal() + (treatment.carried[0] ** 2).sum(axis=1))
    loadings = np.diag(sd)[:, free]
    count = free.sum()
    system = plain._replace(
        correlation=np.r_[plain.correlation, np.ones(count)],
        noise_root=block_diag(plain.noise_root, drift_sd * np.eye(count)),
        operator=np.hstack([plain.operator, loadings]),
        updated=np.r_[plain.updated, np.ones(count)],
    )
    B = checked_covariance("background_error", np.asarray(background_error), len(x))
    P = block_diag(B, np.eye(len(plain.correlation)), bias_sd**2 * np.eye(count))
    start = np.pad(x, (0, len(P) - len(x))), P, treatment.error
    (*_, R), (*history, variances) = jax.device_get(_cycle(system, start, y, steps, 1 / memory))

    error_sd = np.sqrt(variances)
    bias_block = slice(len(P) - count, None)
    used = np.vstack([np.sqrt(treatment.error.diagonal()), error_sd[:-1]])
    cycled = replace(recorded(tuple(history), system, y, len(x), check=False), error_sd=used)
    cycled.check(tracking=True)
    bias = history[1][:, bias_block] @ loadings.T
    bias_variance = history[2][:, bias_block] @ loadings.T**2
    return Learned(
        cycled,
        bias,
        np.sqrt(bias_variance),
        error_sd,
        replace(treatment, offset=treatment.offset + bias[-1], error=R),
        _confounded(treatment.operator / sd[:, None], free),
    )


@jax.jit
def _cycle(system: System, start: tuple, ys: Array, steps: Array, gain: float) -> tuple:
    def cycle(state: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (*moments, R), (y, count) = state, inputs
        x, P = jax.lax.fori_loop(0, count, lambda _, prior: system.advanced(*prior), tuple(moments))
        now = system._replace(error=R)
        analysis, A = now.analysed(y, x, P)

        # Given the innovation d, the white error has the mean R S^-1 d and the covariance
        # R - R S^-1 R, in which the absent sites have no part.
        H, seen, innovation = now.seen(y, x)
        cross = jnp.where(jnp.isfinite(y)[:, None], R, 0)
        weights = jnp.linalg.solve(H @ P @ H.T + seen, cross)
        error = innovation @ weights
        change = jnp.outer(error, error) - cross.T @ weights
        R += gain * (change + change.T) / 2
        at_sites = (system.operator @ P * system.operator).sum(axis=1)
        return (analysis, A, R), (x, analysis, jnp.diag(A), at_sites, jnp.diag(R))

    return jax.lax.scan(cycle, start, (ys, steps))


def _confounded(operator: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Each site's share in the patterns of bias that a steady error of the model could mimic.

    A steady error of the model can offset the state by any x, which the sites see as H x.
    A bias is the same to them if it equals H x for an x that no anchor sees.
    """
    unseen = null_space(operator[~free]) if not free.all() else np.eye(operator.shape[1])
    mimicked = operator @ unseen
    if not np.abs(mimicked).max(initial=0) > 1e-10 * np.abs(operator).max():
        return np.zeros(len(free))
    return (orth(mimicked, rcond=1e-10) ** 2).sum(axis=1)
