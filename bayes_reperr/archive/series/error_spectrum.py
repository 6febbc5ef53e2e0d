"""What the likelihood of a regression must know of its errors in time."""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct


class ErrorSpectrum(NamedTuple):
    """A site's errors as a stationary process of unit variance, on an archive's dates."""

    power: np.ndarray
    """The variance of each term of their cosine transform, (dates,). White errors have ones."""
    lost: float = 0.0
    """The sum of squares that the cycles and the drift take out of them, in expectation."""
    kurtosis: float = 3.0

    @classmethod
    def white(cls, dates: int) -> "ErrorSpectrum":
        return cls(np.ones(dates))

    @property
    def of_mean(self) -> float:
        """The variance of their mean, over that of as many independent Gaussian values."""
        return float(self.power[0])

    @property
    def of_products(self) -> float:
        """The same for a covariance: (1 + r^2) / (1 - r^2) at a lag-one r, or more with tails."""
        serial = (self.power[1:] ** 2).mean() / self.power[1:].mean() ** 2
        return float(serial * self.of_tails)

    @property
    def of_tails(self) -> float:
        """The part of that which is not from persistence."""
        return (self.kurtosis - 1) / 2

    def coloured(self, series: np.ndarray) -> np.ndarray:
        """Z for which Z' Z = X' C X, where X is (dates, any) and C the errors' correlation."""
        return np.asarray(np.sqrt(self.power)[:, None] * dct(series, axis=0, norm="ortho"))
