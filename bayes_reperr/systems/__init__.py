"""Simulated truths and forecast models whose answers are known."""

from bayes_reperr.systems.gaussian import GaussianSystem
from bayes_reperr.systems.nongaussian import NonGaussianSystem, folded, two_regimes
from bayes_reperr.systems.paper import example_a, example_b, example_c
from bayes_reperr.systems.terrain import terrain

__all__ = [
    "GaussianSystem",
    "NonGaussianSystem",
    "example_a",
    "example_b",
    "example_c",
    "folded",
    "terrain",
    "two_regimes",
]
