"""Analyses, filters and 4D-Var on plain arrays, in double precision.

Models and nonlinear operators are JAX functions of one state vector, which JAX differentiates. NaN
marks a missing observation throughout.
"""

from bayes_reperr.assimilation.blue import Analysis, gain_form, information_form
from bayes_reperr.assimilation.cycled import Cycled
from bayes_reperr.assimilation.filters import ensemble_filter, kalman_filter
from bayes_reperr.assimilation.four_d_var import Windows, cycled_4dvar, weak_4dvar
from bayes_reperr.assimilation.learning import Learned, learning_filter
from bayes_reperr.assimilation.pdaf import PdafCallbacks
from bayes_reperr.assimilation.treatment import Treatment
from bayes_reperr.assimilation.variational import (
    Minimum,
    QualityControl,
    psas,
    tangent_linear_check,
    three_d_var,
)
from bayes_reperr.inference.temporal.window import Window

__all__ = [
    "Analysis",
    "Cycled",
    "Learned",
    "Minimum",
    "PdafCallbacks",
    "QualityControl",
    "Treatment",
    "Window",
    "Windows",
    "cycled_4dvar",
    "ensemble_filter",
    "gain_form",
    "information_form",
    "kalman_filter",
    "learning_filter",
    "psas",
    "tangent_linear_check",
    "three_d_var",
    "weak_4dvar",
]
