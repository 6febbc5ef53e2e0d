"""Posterior means and credible intervals of arrays, from a stream of draws."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

PROBABILITY = 0.9
_LARGEST_KEPT = 20_000
"""The draws of a larger matrix are not kept, and its intervals are Gaussian."""


class Interval(NamedTuple):
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Accumulator:
    """Running moments of draws, taken about the first so that a large mean costs no accuracy."""

    def __init__(self) -> None:
        self.count = 0
        self._kept: list[np.ndarray] = []

    def add(self, draw: np.ndarray) -> None:
        if not self.count:
            self._first = draw
            self._sum = np.zeros_like(draw)
            self._squares = np.zeros_like(draw)
        departure = draw - self._first
        self.count += 1
        self._sum += departure
        self._squares += departure**2
        if draw.ndim < 2 or draw.size <= _LARGEST_KEPT:
            self._kept.append(departure.astype(np.float32))

    @property
    def mean(self) -> np.ndarray:
        return self._first + self._sum / self.count

    @property
    def draws(self) -> np.ndarray:
        return self._first + np.stack(self._kept)

    def interval(self) -> Interval:
        """The mean, and bounds that hold a further draw as often as stated, even from few."""
        tails = (1 - PROBABILITY) / 2, (1 + PROBABILITY) / 2
        if self._kept:
            bounds = np.quantile(self._kept, tails, axis=0, method="weibull")
            return Interval(self.mean, *(self._first + bounds))
        freedom = max(self.count - 1, 1)
        variance = (self._squares - self._sum**2 / self.count).clip(0) / freedom
        sd = np.sqrt(variance * (1 + 1 / self.count))
        return Interval(self.mean, *(self.mean + stdtrit(freedom, p) * sd for p in tails))
