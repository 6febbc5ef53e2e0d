"""Predict one tile's errors date by date, and then take in that date's observations."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayes_reperr.inference.temporal.kalman import Belief, ByMode, ErrorDynamics, ObservedErrors
from bayes_reperr.inference.temporal.modes import Modes
from bayes_reperr.inference.temporal.running import Running
from bayes_reperr.inference.temporal.seasons import SeasonalMean
from bayes_reperr.inference.temporal.shrinkage import by_rank, shrunk

STEP_SLACK = 0.25
"""In steps, how far apart two times may be and yet count as one."""
_MOST_EXPLAINED = 0.9


class Series(NamedTuple):
    """What a filter is given of some dates, in order."""

    times: np.ndarray
    """In steps."""
    patterns: np.ndarray
    """The forecast's leading modes, (dates, any)."""
    seasonal: np.ndarray
    """The regressors of the seasonal mean."""
    errors: np.ndarray
    """Less their seasons, (dates, all sites), with NaN wherever there is no observation."""

    def on(self, dates: np.ndarray) -> "Series":
        return Series(*(array[dates] for array in self))


class Latest(NamedTuple):
    """The last date that a filter has passed."""

    time: float
    patterns: np.ndarray
    reported: float
    """The share of the sites that had an observation."""


class Memory(NamedTuple):
    belief: Belief
    running: Running
    latest: Latest


class Timing(NamedTuple):
    """A regression of the standardised innovations on the forecast now and a step before.

    A forecast that is early or late, or a mean over other hours than the observations', shows here.
    """

    coefficients: np.ndarray
    """(2 patterns, modes)."""
    explained: np.ndarray
    """The share of each mode's variance."""


class Step(NamedTuple):
    """A prediction of the errors at a tile's sites."""

    mean: np.ndarray
    covariance: np.ndarray


class _Innovation(NamedTuple):
    steps: float
    """Since the date before."""
    expected: np.ndarray
    root: np.ndarray
    """From the standardised innovations to the sites."""
    misses: np.ndarray
    regressors: np.ndarray
    """Those of `Timing`."""
    following: float
    """The share of the sites that had an observation one step earlier."""

    def timed(self, timing: Timing) -> "_Innovation":
        shift = self.root @ (self.regressors @ timing.coefficients)
        root = self.root * np.sqrt(1 - self.following**2 * timing.explained)
        return self._replace(expected=self.expected + shift, root=root, misses=self.misses - shift)

    def teach(self, running: Running, noise: np.ndarray, size: np.ndarray | float = 1) -> Running:
        seen = np.isfinite(self.misses)
        if not seen.any():
            return running
        return running.given(ObservedErrors(self.root[seen] * size, self.misses[seen], noise[seen]))


class Tile(NamedTuple):
    modes: Modes
    dynamics: ErrorDynamics
    seasons: SeasonalMean
    timing: Timing
    memory: Memory
    """At the end of the archive."""

    @classmethod
    def unseen(cls, modes: Modes, dynamics: ErrorDynamics, wandering: float, end: float) -> "Tile":
        """By the archive's `end`, the bias has wandered from its fitted mean as a walk does."""
        none = np.zeros((0, len(modes.sites)))
        belief = Belief.stationary(dynamics, dynamics.drift[0] * wandering / 3)
        memory = Memory(belief, Running.starting(len(modes.sites)), Latest(end, np.zeros(0), 0.0))
        seasons = SeasonalMean(none, np.zeros((modes.bands.max() + 1, 0, 0)))
        return cls(modes, dynamics, seasons, Timing(none, none.sum(axis=0)), memory)

    def through(self, archive: Series, size: np.ndarray) -> "Tile":
        """With the regression on the forecast, and the memory, that the archive leaves.

        `size` is that of each mode there. A fit has absorbed some of its own errors, and the
        running covariance must not learn from that.
        """
        running = Running.starting(len(size))
        exact = np.zeros(len(size))
        first = Latest(archive.times[0], archive.patterns[0], 0.0)
        start = Memory(Belief.stationary(self.dynamics, 1), running, first)
        run = _Filter(self, start, exact)
        innovations = list(run.over(archive))
        timing = _timing(innovations, self.modes, size)
        for innovation in innovations:
            running = innovation.timed(timing).teach(running.after(innovation.steps), exact, size)
        return self._replace(timing=timing, memory=Memory(run.belief.whole(), running, run.latest))

    def afresh(self, series: Series, wandering: float) -> Memory:
        """Climatology at the first date. Within the archive, the bias is near its mean."""
        first = series.times[0]
        wandered = self.dynamics.drift[0] * (wandering / 6 + max(-first, 0))
        latest = Latest(first, series.patterns[0], 0.0)
        running = self.memory.running.after(np.inf)
        return Memory(Belief.stationary(self.dynamics, wandered), running, latest)

    def steps(self, series: Series, memory: Memory, noise: np.ndarray) -> Iterator[Step]:
        """Predict each date from those before. `noise` is any white variance the archive lacked."""
        running = memory.running
        for plain in _Filter(self, memory, noise).over(series):
            running = running.after(plain.steps)
            timed = plain.timed(self.timing)
            covariance = running.size * timed.root @ running.shape @ timed.root.T
            yield Step(timed.expected, covariance + np.diag(noise))
            running = timed.teach(running, noise)

    def unaided(
        self, series: Series, memory: Memory, noise: np.ndarray, shape: np.ndarray
    ) -> Iterator[Step]:
        """Predict with no observations, and with this shape in place of the running one."""
        for prior in _Filter(self, memory, noise).over(series):
            yield Step(prior.expected, prior.root @ shape @ prior.root.T + np.diag(noise))


class _Filter:
    """The Kalman filter of a tile, on its way through some dates."""

    def __init__(self, tile: Tile, memory: Memory, noise: np.ndarray) -> None:
        self._tile = tile
        self._noise = noise
        self.latest = memory.latest
        self.belief: Belief | ByMode = memory.belief.simplest(len(noise))

    def over(self, series: Series) -> Iterator[_Innovation]:
        modes, dynamics, seasons, *_ = self._tile
        unsure = (series.seasonal @ seasons.covariances * series.seasonal).sum(axis=2).T
        whites = dynamics.white + unsure[:, modes.bands]
        tile_errors = series.errors[:, modes.sites]
        for time, patterns, white, errors in zip(*series[:2], whites, tile_errors, strict=True):
            latest = self.latest
            steps = float(time - self.latest.time)
            self.belief = self.belief.after(steps, dynamics)
            mean, covariance = self.belief.modes(white)
            expected = modes.root @ mean
            residuals = errors - expected
            seen = np.isfinite(residuals)
            if seen.any():
                observations = ObservedErrors(modes.root[seen], residuals[seen], self._noise[seen])
                self.belief = self.belief.given(observations, covariance)
            self.latest = Latest(time, patterns, seen.sum() / len(seen))
            following = float(latest.reported) * (abs(steps - 1) < STEP_SLACK)
            regressors = following * np.concatenate([patterns, latest.patterns])
            root = modes.root @ np.linalg.cholesky(covariance)
            yield _Innovation(steps, expected, root, residuals, regressors, following)


def _timing(innovations: Sequence[_Innovation], modes: Modes, size: np.ndarray) -> Timing:
    """Regress the innovations on the forecast's change over a step, and on its mean over it."""
    rows = []
    standardised = []
    following = 1e-9
    for innovation in innovations:
        seen = np.isfinite(innovation.misses)
        root = innovation.root[seen]
        standardised.append(np.linalg.solve(root @ root.T, innovation.misses[seen]) @ root)
        rows.append(innovation.regressors)
        following += innovation.following**2
    ranks = by_rank(len(rows[0]) // 2)
    turn = np.kron([[1, 0.5], [-1, 0.5]], np.eye(len(ranks)))
    X = np.array(rows) @ turn
    z = np.array(standardised) / size
    coefficients = np.zeros((len(turn), len(size)))
    for band in np.unique(modes.bands):
        in_band = modes.bands == band
        weighted = X.T / ((z[:, in_band] ** 2).mean() + 1e-12)
        coefficients[:, in_band] = shrunk(
            weighted @ X, weighted @ z[:, in_band], np.r_[ranks, -1 - ranks]
        )[0]
    explained = ((X @ coefficients) ** 2).sum(axis=0) / following
    return Timing(turn @ coefficients * size, explained.clip(max=_MOST_EXPLAINED))
