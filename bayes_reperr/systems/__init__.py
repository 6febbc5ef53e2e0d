"""Simulated truths and forecast models whose answers are known."""

from bayes_reperr.systems.dynamics import lorenz96, runge_kutta, trajectory
from bayes_reperr.systems.gaussian import GaussianSystem
from bayes_reperr.systems.layered import LayeredSystem
from bayes_reperr.systems.nongaussian import NonGaussianSystem, folded, two_regimes
from bayes_reperr.systems.paper import example_a, example_b, example_c
from bayes_reperr.systems.radar import Radar, WindError
from bayes_reperr.systems.swaths import Swaths
from bayes_reperr.systems.terrain import terrain
from bayes_reperr.systems.three_bodies import ThreeBodies
from bayes_reperr.systems.twins import (
    Twin,
    advection_twin,
    kuramoto_sivashinsky_twin,
    lorenz96_twin,
)

__all__ = [
    "GaussianSystem",
    "LayeredSystem",
    "NonGaussianSystem",
    "Radar",
    "Swaths",
    "ThreeBodies",
    "Twin",
    "WindError",
    "advection_twin",
    "example_a",
    "example_b",
    "example_c",
    "folded",
    "kuramoto_sivashinsky_twin",
    "lorenz96",
    "lorenz96_twin",
    "runge_kutta",
    "terrain",
    "trajectory",
    "two_regimes",
]
