"""Heavy tails: Student's t at each site, joined by a Gaussian copula."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial, ndtri, stdtr

from bayes_reperr.inference.families.family import HERMITE_ORDER, Family

_NODES, _STEP = np.linspace(-12, 12, 1201, retstep=True)


@dataclass(frozen=True)
class Student(Family):
    degrees_of_freedom: float = 10.0

    name: ClassVar = "student"
    parameters: ClassVar = {"degrees_of_freedom": "degrees of freedom are"}
    stretches: ClassVar = True
    has_far_errors: ClassVar = True

    def stretch(self, normal: np.ndarray) -> np.ndarray:
        return self._unit * self._quantile(normal)

    def relax(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nu = self.degrees_of_freedom
        x = errors / self._unit
        normal = np.sign(x) * np.interp(np.arcsinh(np.abs(x)), *self._table)
        return normal, self._log_slope_at_zero + (normal**2 - (nu + 1) * np.log1p(x**2 / nu)) / 2

    @cached_property
    def hermite(self) -> np.ndarray:
        nu = self.degrees_of_freedom
        weighted = _STEP * scipy.stats.norm.pdf(_NODES) * self._quantile(_NODES)
        series = weighted @ hermevander(_NODES, HERMITE_ORDER - 2)
        series /= np.sqrt(factorial(np.arange(len(series))))
        return self._unit * np.r_[series, 0, np.sqrt(max(nu / (nu - 2) - series @ series, 0))]

    @cached_property
    def response(self) -> float:
        """E[u x du/dx], for the normal score u of x. Far errors are drawn in, so it is below 1."""
        x = self._quantile(_NODES)
        return float(_STEP * (_NODES * x) @ scipy.stats.t.pdf(x, self.degrees_of_freedom))

    def _quantile(self, normal: np.ndarray) -> np.ndarray:
        return np.sign(normal) * np.sinh(np.interp(np.abs(normal), *self._table[::-1]))

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse sinh of t's quantiles, and their normal scores; good to about 1e-6."""
        grid = np.linspace(0, 8, 4000) ** 2
        normal = -ndtri(stdtr(self.degrees_of_freedom, -np.sinh(grid)))
        return grid[normal < 30], normal[normal < 30]

    @cached_property
    def _unit(self) -> float:
        """The scale at which `relax` has a mean slope of one.

        A change in the latent mean is then the same change in the observations' centre, so that its
        posterior has the right width.
        """
        return float(
            _STEP * scipy.stats.t.pdf(self._quantile(_NODES), self.degrees_of_freedom).sum()
        )

    @cached_property
    def _log_slope_at_zero(self) -> float:
        return float(
            scipy.stats.t.logpdf(0, self.degrees_of_freedom)
            - scipy.stats.norm.logpdf(0)
            - np.log(self._unit)
        )
