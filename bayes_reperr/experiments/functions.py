"""Fit to R_f one of the correlation functions of distance that JEDI has."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist

from bayes_reperr.experiments.thinning import places_of
from bayes_reperr.inference.analysis.backgrounds import gaspari_cohn
from bayes_reperr.models.linear import ObservingSystem

FUNCTIONS = {"markov": lambda distance, length: np.exp(-distance / length), "gc99": gaspari_cohn}
_JITTER = 1e-6


class CorrelationFunction(NamedTuple):
    """It joins only the observations of one layer, and has no uncorrelated part."""

    name: str
    length: float
    misfit: float
    """The root mean square of its errors, over the pairs of one layer."""

    def among(self, system: ObservingSystem, rows: np.ndarray) -> np.ndarray:
        places = places_of(system)[rows]
        layer = system.layer[rows]
        correlation = FUNCTIONS[self.name](cdist(places, places), self.length)
        return np.asarray(correlation * (layer == layer[:, None]) + _JITTER * np.eye(len(rows)))


def fitted_functions(system: ObservingSystem) -> list[CorrelationFunction]:
    """Fit each function's length by least squares, if some layer is observed at two places."""
    places = places_of(system)
    sd = np.sqrt(system.error.diagonal())
    distance = cdist(places, places)
    pairs = np.triu((system.layer == system.layer[:, None]) & (distance > 0))
    distance = distance[pairs]
    correlation = (system.error / np.outer(sd, sd))[pairs]

    def fitted(name: str) -> CorrelationFunction:
        def misfit(log: float) -> float:
            residuals = FUNCTIONS[name](distance, np.exp(log)) - correlation
            return float(np.sqrt(np.mean(residuals**2)))

        ends = np.log([distance.min() / 20, 20 * distance.max()])
        optimum = minimize_scalar(misfit, bounds=ends, method="bounded")
        return CorrelationFunction(name, float(np.exp(optimum.x)), float(optimum.fun))

    return [fitted(name) for name in FUNCTIONS if pairs.any()]
