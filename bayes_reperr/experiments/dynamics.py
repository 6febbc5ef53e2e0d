"""What stands in for the forecast model: an autoregression of its fields, or a user's function."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cho_factor, solve_triangular
from scipy.spatial.distance import cdist

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.matching.times import usual_step
from bayes_reperr.archive.series.cycles import Cycles, resolved_cycles
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError, blaming, source_of
from bayes_reperr.inference.analysis.backgrounds import gaspari_cohn

Model = Callable[[np.ndarray], np.ndarray]
"""From one state to the next, a usual step of the archive later."""
FEWEST_PAIRS = 8
_LONGEST_FORECAST = 20
"""In steps. After a longer gap, the filter starts again from climatology."""
_FOLDS = 5
_PENALTIES = np.r_[np.logspace(-4, 2, 13), np.inf]
_CUTOFFS = (np.inf, 2, 1, 0.5, 0.25)
_NUGGETS = (1e-4, 1e-3, 1e-2, 1e-1)
_NUDGE = 1e-3


class Autoregression(NamedTuple):
    """The matrix damping I + left right, which is never formed."""

    damping: float
    left: np.ndarray
    right: np.ndarray

    def __call__(self, anomalies: np.ndarray) -> np.ndarray:
        return self.damping * anomalies + self.left @ (self.right @ anomalies)


@dataclass(frozen=True, eq=False)
class Dynamics:
    step: float
    """In days, or in step numbers."""
    centre: np.ndarray
    cycles: Cycles
    amplitudes: np.ndarray
    climate: np.ndarray
    """The covariance about the mean and its cycles."""
    model: Autoregression | Model
    model_error: np.ndarray

    @classmethod
    def learnt(
        cls, dates: Dates, states: np.ndarray, cells: Points, wanted: Dates, model: Model | None
    ) -> Self:
        """Learn from these states alone. The mean has cycles only if they reach `wanted`."""
        first = consecutive(dates)
        if len(first) < FEWEST_PAIRS:
            raise InputError(
                f"The dynamics are learnt from forecasts of the dates that the fit has seen, and "
                f"only {len(first)} of those follow one another. At least {FEWEST_PAIRS} must."
            )
        cycles = Cycles.over(resolved_cycles(dates), dates)
        if (cycles.leverage(wanted) > 1).any():
            cycles = Cycles.over((), dates)
        centre = states.mean(axis=0)
        amplitudes = cycles.amplitudes(states, dates)
        anomalies = states - centre - cycles.terms(dates) @ amplitudes
        places = cells.geometry.cartesian(cells.positions)
        distance = cdist(places, places)
        scale = np.ones(len(cells))
        for members in cells.by_layer.values():
            scale[members] = anomalies[:, members].std() or 1.0
        step: Autoregression | Model
        if model is None:
            step, residuals = _regression(anomalies[first], anomalies[first + 1], scale)
        else:
            step = _checked(model)
            residuals = states[first + 1] - np.array([step(state) for state in states[first]])
        climate, error = (_covariance(x / scale, distance) for x in (anomalies, residuals))
        size = np.outer(scale, scale)
        return cls(
            usual_step(dates), centre, cycles, amplitudes, size * climate, step, size * error
        )

    def mean(self, dates: Dates) -> np.ndarray:
        return self.centre + self.cycles.terms(dates) @ self.amplitudes

    def steps(self, dates: Dates) -> np.ndarray:
        """The number of steps since the date before. It is infinite for the first date."""
        steps = np.diff(dates.days, prepend=-np.inf) / self.step
        if (steps < 0.75).any():
            raise InputError(
                "These forecasts are closer in time than the archive's, from which the dynamics "
                "are learnt. Give them at the archive's step."
            )
        return steps

    def forecast(
        self, state: np.ndarray, P: np.ndarray, steps: float, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Advance the state, and P to M P M' + Q, as the mean goes between the two `means`.

        P may go on with the covariances of other things, whose columns are carried along.
        """
        cells = len(state)
        P = P.copy()
        if steps > _LONGEST_FORECAST:
            P[:cells] = 0
            P[:, :cells] = 0
            P[:cells, :cells] = self.climate
            return means[1], P
        for before, after in pairwise(np.linspace(means[0], means[1], round(steps) + 1)):
            tangent: Model
            if isinstance(self.model, Autoregression):
                tangent = self.model.__call__
                state = after + self.model(state - before)
            else:
                tangent = partial(np.matmul, self._jacobian(state))
                state = self.model(state)
            P[:cells] = tangent(P[:cells])
            P[:, :cells] = tangent(P[:, :cells].T).T
            P[:cells, :cells] += self.model_error
        return state, P

    def _jacobian(self, state: np.ndarray) -> np.ndarray:
        """The model's Jacobian by finite differences, so that it may be written in any library."""
        nudges = _NUDGE * np.sqrt(self.climate.diagonal())
        ends = np.array([self.model(perturbed) for perturbed in state + np.diag(nudges)])
        return np.asarray((ends - self.model(state)).T / nudges)


def consecutive(dates: Dates) -> np.ndarray:
    """The dates that have another one usual step later."""
    return np.flatnonzero(np.abs(np.diff(dates.days) / usual_step(dates) - 1) < 0.25)


def _regression(
    before: np.ndarray, after: np.ndarray, scale: np.ndarray
) -> tuple[Autoregression, np.ndarray]:
    """A ridge about damped persistence, and its held-out errors, which set the penalty."""
    X = before / scale
    Y = after / scale

    def fitted(rows: np.ndarray) -> list[Autoregression]:
        damping = float(np.clip((X[rows] * Y[rows]).sum() / ((X[rows] ** 2).sum() or 1), 0, 1))
        u, s, axes = np.linalg.svd(X[rows], full_matrices=False)
        left = (Y[rows] - damping * X[rows]).T @ u
        shrunk = s / (s**2 + _PENALTIES[:, None] * len(rows))
        return [Autoregression(damping, left * factors, axes) for factors in shrunk]

    every = np.arange(len(X))
    residuals = np.zeros((len(_PENALTIES), *X.shape))
    for block in np.array_split(every, _FOLDS):
        for index, regression in enumerate(fitted(np.delete(every, block))):
            residuals[index, block] = Y[block] - regression(X[block].T).T
    best = int((residuals**2).sum(axis=(1, 2)).argmin())
    damping, left, right = fitted(every)[best]
    return Autoregression(damping, scale[:, None] * left, right / scale), residuals[best] * scale


def _covariance(samples: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """A sample covariance, with the taper and nugget that best predict the last quarter."""

    def regularised(subset: np.ndarray, taper: np.ndarray, nugget: float) -> np.ndarray:
        tapered = subset.T @ subset / len(subset) * taper
        return tapered + nugget * np.diag(tapered.diagonal() + tapered.diagonal().mean() + 1e-12)

    def log_score(choice: tuple[np.ndarray, float]) -> float:
        factor = cho_factor(regularised(earlier, *choice), lower=True, check_finite=False)[0]
        white = solve_triangular(factor, later.T, lower=True, check_finite=False)
        return float((white**2).sum() / 2 + len(later) * np.log(factor.diagonal()).sum())

    earlier, later = np.split(samples, [3 * len(samples) // 4])
    tapers = [gaspari_cohn(distance, share * (distance.max() or 1)) for share in _CUTOFFS]
    return regularised(samples, *min(product(tapers, _NUGGETS), key=log_score))


def _checked(model: Model) -> Model:
    import jax  # Only the user's own model may need it.

    def call(state: np.ndarray) -> np.ndarray:
        with blaming(source_of(model)), jax.enable_x64(True):
            next_state = np.asarray(model(state.copy()), dtype=float)
        if next_state.shape != state.shape or not np.isfinite(next_state).all():
            what = (
                "NaN or infinity"
                if next_state.shape == state.shape
                else f"the shape {next_state.shape}"
            )
            raise InputError(
                f"The dynamics gave {what}. They must take the {len(state)} cells of one state to "
                "those of the next."
            )
        return next_state

    return call
