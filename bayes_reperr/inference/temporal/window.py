"""The covariance of the errors between times, and over a whole window."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_reperr.archive import memory
from bayes_reperr.errors import InputError
from bayes_reperr.theory import kalman


class ErrorProcess(NamedTuple):
    """error = white noise + loadings u, where each u has unit variance and decays by itself."""

    white: np.ndarray
    loadings: np.ndarray
    scales: np.ndarray
    """The time scale of each u, in steps."""

    def lagged(self, lag: float) -> np.ndarray:
        """The covariance of errors that are so many steps apart."""
        persisting = self.loadings * np.exp(-abs(lag) / self.scales) @ self.loadings.T
        return persisting + self.white * (lag == 0)

    def at(self, sites: np.ndarray) -> "ErrorProcess":
        return ErrorProcess(self.white[np.ix_(sites, sites)], self.loadings[sites], self.scales)


@dataclass(frozen=True, eq=False)
class Window:
    """The observation error covariance R of some sites at several times."""

    process: ErrorProcess
    steps: np.ndarray
    """The times, in the archive's usual steps."""

    def matrix(self) -> np.ndarray:
        """R, with all the sites of the first time first: (times x sites, times x sites)."""
        size = len(self.steps) * len(self.process.white)
        memory.require(2 * size**2, f"A matrix of {size} observations", "Use solve instead.")
        lags = np.abs(self.steps[:, None] - self.steps).tolist()
        blocks = {lag: self.process.lagged(lag) for lag in {lag for row in lags for lag in row}}
        return np.block([[blocks[lag] for lag in row] for row in lags])

    def solve(self, departures: ArrayLike) -> np.ndarray:
        """R^-1 times (times, sites) departures, at a cost that is linear in the times.

        NaN marks a missing observation. It is left out of R, and its result is zero. A Kalman
        filter runs forward, and its adjoint backward (de Jong 1989).
        """
        white, loadings, scales = self.process
        values = np.asarray(departures, dtype=float)
        shape = (len(self.steps), len(white))
        if values.shape != shape:
            raise InputError(f"The departures must have the shape {shape}, not {values.shape}.")
        decays = np.exp(-np.diff(self.steps, prepend=-np.inf)[:, None] / scales)
        mean = np.zeros(len(scales))
        covariance = np.eye(len(scales))
        passed = []
        for decay, row in zip(decays, values, strict=True):
            mean = decay * mean
            seen = np.isfinite(row)
            covariance = covariance * np.outer(decay, decay) + np.diag(1 - decay**2)
            H = loadings[seen]
            cross = H @ covariance
            total = cross @ H.T + white[np.ix_(seen, seen)]
            update = kalman.update(cross, total, row[seen] - H @ mean)
            mean = mean + update.increment
            covariance = covariance - update.covariance_reduction
            passed.append((decay, seen, update.weighted_innovation, update.gain))

        solved = np.zeros(shape)
        adjoint = np.zeros(len(scales))
        for row, (decay, seen, weighted, gain) in zip(solved[::-1], passed[::-1], strict=True):
            row[seen] = weighted - adjoint @ gain
            adjoint = decay * (adjoint + row[seen] @ loadings[seen])
        return solved
