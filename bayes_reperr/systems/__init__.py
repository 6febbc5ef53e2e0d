"""Simulated truths and forecast models whose answers are known."""

from bayes_reperr.systems.gaussian import GaussianSystem
from bayes_reperr.systems.paper import example_a, example_b, example_c
from bayes_reperr.systems.terrain import terrain

__all__ = ["GaussianSystem", "example_a", "example_b", "example_c", "terrain"]
