"""The expected error of one analysis that interpolates plainly, under a fit's distribution.

The observations have been corrected at the background, so their innovations are H G_p e + error,
where e is the background's error. The gain is formed from H_f and whatever R the system is given.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array

from bayes_reperr.models.linear import ObservingSystem
from bayes_reperr.theory import kalman

INFLATIONS = (1.0, 25.0)
"""No observation is trusted beyond its error. None is switched off, since others may be absent."""


class Expected(NamedTuple):
    """Each matrix is between observations. G is H_f, H is H G_p, and W weighs the cells."""

    assumed: np.ndarray
    """G B G'."""
    innovations: np.ndarray
    """H B H' + R_f."""
    benefit: np.ndarray
    """H B W B G', made symmetric."""
    harm: np.ndarray
    """G B W B G'."""
    error: np.ndarray
    best: float
    """The fall in the mean squared error with the corrected operator and R_f."""

    @classmethod
    def of(cls, system: ObservingSystem, B: np.ndarray, weights: np.ndarray) -> Self:
        GB = system.interpolation @ B
        HB = system.operator @ B
        innovations = system.operator @ HB.T + system.error
        benefit = HB * weights @ GB.T
        best = kalman.update(HB, innovations).variance_reduction @ weights
        parts = (benefit + benefit.T) / 2, GB * weights @ GB.T, system.error
        return cls(system.interpolation @ GB.T, innovations, *parts, float(best))

    def reduced(self, combine: csr_array) -> "Expected":
        """The matrices after thinning or superobbing: each M becomes C M C', with C `combine`."""
        matrices = (name for name in self._fields if name != "best")
        return self._replace(**{x: combine @ (combine @ getattr(self, x)).T for x in matrices})

    def share(self, R: np.ndarray) -> float:
        """The share of the best fall that this R keeps. It is negative if the analysis harms."""
        return self._share_and_slope(R)[0]

    def inflation(self, group: np.ndarray) -> tuple[np.ndarray, float]:
        """The best factor on each observation's variance, alike within a group; and its share."""
        variances = self.error.diagonal()
        logs = np.zeros(len(group))

        def loss(log_factors: np.ndarray, labels: np.ndarray) -> tuple[float, np.ndarray]:
            inflated = variances * np.exp(log_factors[labels])
            share, slope = self._share_and_slope(np.diag(inflated))
            return -share, -np.bincount(labels, slope * inflated)

        for labels in (0 * group, np.unique(group, return_inverse=True)[1]):
            start = np.bincount(labels, logs) / np.bincount(labels)
            bounds = [np.log(INFLATIONS)] * len(start)
            options = {"maxiter": 50, "ftol": 1e-6}
            optimum = minimize(loss, start, labels, jac=True, bounds=bounds, options=options)
            logs = optimum.x[labels]
        return np.exp(logs), -float(optimum.fun)

    def _share_and_slope(self, R: np.ndarray) -> tuple[float, np.ndarray]:
        """The share of the best fall, and its derivative by each diagonal entry of R."""
        inverse = np.linalg.inv(self.assumed + R)
        benefit, spread, harm = (inverse @ x for x in (self.benefit, self.innovations, self.harm))
        net = benefit - spread @ harm
        fall = np.trace(benefit + net)
        slope = -2 * (net * inverse).sum(axis=1)
        return float(fall / self.best), slope / self.best
