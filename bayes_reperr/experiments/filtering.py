"""A Kalman filter whose treatment of the observations may change from one time to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayes_reperr.experiments.dynamics import Dynamics
from bayes_reperr.models.linear import Batch, Matrix, Period, dense
from bayes_reperr.theory import kalman


class ObservationUse(NamedTuple):
    """How a method takes the observations of one batch."""

    operator: Matrix
    offset: np.ndarray
    """These two give the innovations."""
    tangent: Matrix
    """The operator that the gain is formed from."""
    combine: csr_array
    """From the observations to what is assimilated."""
    error: np.ndarray
    """The variances of what is assimilated, or the covariance of all the observations."""
    loadings: np.ndarray | None = None
    """The loadings on the persistent errors, which then augment the state."""


Method = Callable[[Batch, np.ndarray], ObservationUse]
"""The second argument marks the observations that it may assimilate."""


class Run(NamedTuple):
    backgrounds: np.ndarray
    analyses: np.ndarray
    variances: np.ndarray
    """Those that the filter claims for its analyses. These three are (dates, cells)."""
    residuals: list[np.ndarray]
    """Each observation less the method's operator and bias at the analysis."""
    surprises: list[np.ndarray]
    """Each residual, less what the assimilated observations say of that observation's error."""


def cycled(
    dynamics: Dynamics,
    period: Period,
    method: Method,
    usable: Callable[[Batch], np.ndarray] = lambda batch: np.ones(len(batch.rows), bool),
) -> Run:
    """Run the filter over a period. It starts from climatology, and never reads the states."""
    means = dynamics.mean(period.dates)
    cells = len(dynamics.centre)
    run = Run(0 * means, 0 * means, 0 * means, [], [])
    for date, steps in enumerate(dynamics.steps(period.dates)):
        batch = period.batches[date]
        use = method(batch, usable(batch))
        carried = None if use.loadings is None else period.carried
        if not date:
            size = cells + (carried.loadings.shape[1] if carried else 0)
            state = np.zeros(size)
            P = np.zeros((size, size))
        state[:cells], P = dynamics.forecast(state[:cells], P, steps, means[[date - 1, date]])
        if carried:
            state, P = carried.after(state, P, steps, date)

        H = use.tangent if use.loadings is None else np.hstack([dense(use.tangent), use.loadings])
        innovations = batch.values - use.offset - use.operator @ state[:cells]
        persisting = H[:, cells:] @ state[cells:] if carried else 0
        increment, P, of_errors = _analysis(P, H, use, innovations - persisting)
        run.backgrounds[date] = state[:cells]
        state = state + increment
        run.analyses[date] = state[:cells]
        run.variances[date] = P.diagonal()[:cells]
        run.residuals.append(innovations - use.tangent @ increment[:cells])
        run.surprises.append(innovations - persisting - H @ increment - of_errors)
    return run


def _analysis(
    P: np.ndarray, H: Matrix, use: ObservationUse, innovations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The increment, the analysis covariance, and each observation's estimated white error."""
    combine = use.combine
    diagonal = use.error.ndim == 1
    if not combine.shape[0]:
        return np.zeros(len(P)), P, 0 * innovations
    H = combine @ H
    HP = H @ P
    shared = None if diagonal else combine @ use.error
    total = H @ HP.T + (np.diag(use.error) if shared is None else combine @ shared.T)
    update = kalman.update(HP, total, combine @ innovations)
    of_errors = 0 * innovations if shared is None else update.weighted_innovation @ shared
    return update.increment, (P + P.T) / 2 - update.covariance_reduction, of_errors
