"""Tune the baselines on earlier dates, and then cycle every method on the new ones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import minimize_scalar

from bayes_reperr.experiments import methods, thinning
from bayes_reperr.experiments.advice import Advice
from bayes_reperr.experiments.dynamics import Dynamics
from bayes_reperr.experiments.filtering import Method, cycled
from bayes_reperr.models.linear import Batch, ObservingSystem, Period
from bayes_reperr.progress import stage
from bayes_reperr.threads import in_parallel

BASELINE = "tuned_diagonal"
HINDSIGHT = "hindsight"
_INFLATIONS = (0.02, 2000.0)
_TUNING_BUDGET, _TUNING_DATES = 5e9, (4, 400)
"""The dates times the cube of a filter's size that one trial may take, within bounds on dates."""
_WITHHELD = 0.2


class Trial(NamedTuple):
    """Some dates, with dynamics that were learnt on others."""

    dynamics: Dynamics
    period: Period


def affordable(period: Period) -> Period:
    """As many of its last dates as tuning can afford."""
    size = max(period.states.shape[1], *(len(batch.rows) for batch in period.batches))
    return period.last(int(np.clip(_TUNING_BUDGET / size**3, *_TUNING_DATES)))


class Tuned(NamedTuple):
    loss: float
    inflation: float
    distance: float
    method: Method


@dataclass(frozen=True, eq=False)
class Study:
    scored: Trial
    tuning: Trial
    weights: np.ndarray
    mixed_units: bool
    advice: Advice
    seed: int

    def run(self) -> xr.Dataset:
        """Mean squared errors by method and date, with what each method was tuned to."""
        plans = dict(self._plans())
        with stage("Tuning and cycling the filters", len(plans)) as advance:

            def outcome(plan: Callable[[], Tuned]) -> xr.Dataset:
                scores = self._scores(plan())
                advance(1)
                return scores

            scores = xr.concat(list(in_parallel(outcome, plans.values())), "method")
        dynamics, period = self.scored
        climatology = self._squared(dynamics.mean(period.dates), period)
        labels = {"method": list(plans), "time": period.dates.values}
        return scores.assign(climatology=("time", climatology)).assign_coords(labels)

    def _plans(self) -> Iterator[tuple[str, Callable[[], Tuned]]]:
        def given(method: Method) -> Callable[[], Tuned]:
            return lambda: Tuned(np.nan, np.nan, np.nan, method)

        yield BASELINE, lambda: self._baseline
        yield "tuned_thinning", partial(self._at_the_best_distance, thinning.thinned)
        yield "tuned_superobs", partial(self._at_the_best_distance, thinning.superobbed)
        for covariance in (methods.effective_error, methods.innovation_covariance):
            method = methods.interpolating_with(partial(covariance, self.scored.dynamics.climate))
            yield covariance.__name__, given(method)
        yield "exported", given(methods.exported(self.advice))
        if function := self.advice.function:
            yield "exported_correlated", given(methods.exported_correlated(function))
        yield "corrected_diagonal", partial(self._tuned, methods.corrected_diagonal, self.tuning)
        yield "corrected", given(methods.corrected)
        carried = self.scored.period.carried
        yield "full", given(methods.persistent(carried) if carried else methods.corrected)
        yield HINDSIGHT, partial(self._tuned, methods.interpolating(), self.scored)

    @cached_property
    def _baseline(self) -> Tuned:
        return self._tuned(methods.interpolating(), self.tuning)

    def _tuned(self, method: Method, trial: Trial, distance: float = np.nan) -> Tuned:
        """Tune the inflation of R. Only its ratio to the model's error matters to a filter."""

        def loss(log: float) -> float:
            run = cycled(*trial, methods.inflated(method, np.exp(log)))
            return float(self._squared(run.analyses, trial.period).mean())

        optimum = minimize_scalar(loss, bounds=np.log(_INFLATIONS), options={"xatol": 0.2})
        factor = float(np.exp(optimum.x))
        return Tuned(optimum.fun, factor, distance, methods.inflated(method, factor))

    def _at_the_best_distance(self, reduction: thinning.Reduction) -> Tuned:
        """Tune the distance, with an inflation for each. Zero leaves the observations alone."""
        busiest = max(self.tuning.period.batches, key=lambda batch: len(batch.rows))
        distances = thinning.distances(busiest.system)
        tried = (
            self._tuned(methods.interpolating(reduction, x), self.tuning, x) for x in distances
        )
        return min([*tried, self._baseline._replace(distance=0.0)], key=lambda tuned: tuned.loss)

    def _scores(self, tuned: Tuned) -> xr.Dataset:
        period = self.scored.period
        withheld = cache(self._withheld)

        def usable(batch: Batch) -> np.ndarray:
            return np.asarray(withheld(batch.system)[batch.rows] == 0)

        def where_withheld(residuals: list[np.ndarray]) -> list[float]:
            pairs = zip(period.batches, residuals, strict=True)
            return [withheld(batch.system)[batch.rows] @ residual**2 for batch, residual in pairs]

        whole = cycled(*self.scored, tuned.method)
        partly = cycled(*self.scored, tuned.method, usable)
        by_date = {
            "analysis": self._squared(whole.analyses, period),
            "background": self._squared(whole.backgrounds, period),
            "claimed": whole.variances @ self.weights,
            "withheld_residuals": where_withheld(partly.residuals),
            "withheld_surprises": where_withheld(partly.surprises),
            "withheld_count": [(~usable(batch)).sum() for batch in period.batches],
        }
        scores = xr.Dataset({name: ("time", np.asarray(x)) for name, x in by_date.items()})
        return scores.assign(inflation=tuned.inflation, distance=tuned.distance)

    def _withheld(self, system: ObservingSystem) -> np.ndarray:
        """Each withheld observation's weight, and zero for the rest. Whole places are withheld."""
        place = np.unique(system.points.positions, axis=0, return_inverse=True)[1].ravel()
        order = np.random.default_rng([self.seed, 30]).permutation(place.max() + 1)
        chosen = order[place] < min(np.ceil(_WITHHELD * len(order)), len(order) - 1)
        return chosen / (system.innovation_variance if self.mixed_units else 1.0)

    def _squared(self, estimates: np.ndarray, period: Period) -> np.ndarray:
        """The weighted mean squared error on each date, over the cells that it has."""
        squares = (estimates - period.states) ** 2
        counted = self.weights > 0
        share = (np.isfinite(squares) @ (1.0 * counted)) / counted.sum()
        return np.asarray(np.nan_to_num(squares) @ self.weights / share)
