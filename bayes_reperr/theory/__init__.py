"""Closed forms on plain arrays. NumPy arrays give NumPy results, and JAX arrays give JAX results.

"HN" is Hodyss and Nichols (2015), and the numbers after it are their equations.
"""

from bayes_reperr.theory.attractors import (
    ClosedForms,
    Network,
    TwoAttractors,
    closed_forms,
    converse_density,
    observation_law,
)
from bayes_reperr.theory.blue import analysis_covariance, kalman_gain
from bayes_reperr.theory.cycling import ScalarCycle
from bayes_reperr.theory.mixture import GaussianMixture, converse_mixture
from bayes_reperr.theory.observations import ObservationLaw, forecast_terms

__all__ = [
    "ClosedForms",
    "GaussianMixture",
    "Network",
    "ObservationLaw",
    "ScalarCycle",
    "TwoAttractors",
    "analysis_covariance",
    "closed_forms",
    "converse_density",
    "converse_mixture",
    "forecast_terms",
    "kalman_gain",
    "observation_law",
]
