"""The callbacks through which PDAF's filters take a full R. Their arguments are pyPDAF's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bayes_reperr.errors import InputError
from bayes_reperr.theory.checked import checked_covariance

Local = Callable[[int], tuple[np.ndarray, np.ndarray | float]]
"""From PDAF's number of a domain to its observations' rows in R, in PDAF's order, and weights."""


@dataclass(frozen=True, eq=False)
class PdafCallbacks:
    """PDAF's callbacks for the observations of one time, all on one process.

    A local callback inverts the local block of R, which is not that block of the inverse. The
    localisation weights w enter as sqrt(w) R^-1 sqrt(w). Results go into the arrays that PDAF
    passes, since it would otherwise copy them. None of this has been run in PDAF itself.
    """

    R: np.ndarray
    local: Local | None = None

    def __post_init__(self) -> None:
        vars(self)["R"] = checked_covariance("R", np.asarray(self.R), len(self.R))

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """R times a vector or a matrix."""
        return np.asarray(self.R @ self._checked(values, len(self.R)))

    def solve(self, values: np.ndarray, domain: int | None = None) -> np.ndarray:
        """R^-1 times a vector or a matrix; or the same within a local domain."""
        if domain is None:
            return np.asarray(cho_solve(self._factor, self._checked(values, len(self.R))))
        if self.local is None:
            raise InputError("A local filter needs `local`, to say which observations it takes.")
        rows, weights = self.local(domain)
        roots = np.sqrt(weights)
        block = self.R[np.ix_(rows, rows)]
        solved = cho_solve(cho_factor(block), (self._checked(values, len(rows)).T * roots).T)
        return np.asarray((solved.T * roots).T)

    def prodrinva(
        self,
        step: int,
        dim_obs_p: int,
        rank: int,
        obs_p: np.ndarray,
        a_p: np.ndarray,
        c_p: np.ndarray,
    ) -> np.ndarray:
        c_p[:] = self.solve(a_p)
        return c_p

    def prodrinva_l(
        self,
        domain_p: int,
        step: int,
        dim_obs_l: int,
        rank: int,
        obs_l: np.ndarray,
        a_l: np.ndarray,
        c_l: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        c_l[:] = self.solve(a_l, domain_p)
        return a_l, c_l

    def add_obs_err(self, step: int, dim_obs_p: int, c_p: np.ndarray) -> np.ndarray:
        self._checked(c_p, len(self.R))[:] += self.R
        return c_p

    def init_obs_covar(
        self,
        step: int,
        dim_obs: int,
        dim_obs_p: int,
        covar: np.ndarray,
        obs_p: np.ndarray,
        isdiag: bool,
    ) -> tuple[np.ndarray, bool]:
        self._checked(covar, len(self.R))[:] = self.R
        return covar, False

    def likelihood(
        self, step: int, dim_obs_p: int, obs_p: np.ndarray, resid: np.ndarray, likely: float
    ) -> float:
        return float(np.exp(-resid @ self.solve(resid) / 2))

    def likelihood_l(
        self,
        domain_p: int,
        step: int,
        dim_obs_l: int,
        obs_l: np.ndarray,
        resid_l: np.ndarray,
        likely_l: float,
    ) -> tuple[np.ndarray, float]:
        return resid_l, float(np.exp(-resid_l @ self.solve(resid_l, domain_p) / 2))

    @cached_property
    def _factor(self) -> tuple[np.ndarray, bool]:
        return tuple(cho_factor(self.R))

    @staticmethod
    def _checked(values: np.ndarray, count: int) -> np.ndarray:
        if len(values) != count:
            raise InputError(
                f"PDAF has {len(values)} observations here, and R has {count}. Make the callbacks "
                "from the sites that it took, in its order."
            )
        return values
