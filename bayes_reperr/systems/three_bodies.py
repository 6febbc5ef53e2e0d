"""A sun, a planet and a moon in a plane, with G = 1 (Cullen 2011).

The state is the three positions followed by the three momenta, 12 values in all.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from bayes_reperr.systems.dynamics import Step, runge_kutta
from bayes_reperr.theory.linalg import Array

_PERIODS = np.array([7.2, 0.54])
"""The periods of the planet and moon together about the sun, and of the moon about the planet."""


@dataclass(frozen=True)
class ThreeBodies:
    planet_mass: float = 0.1

    @property
    def masses(self) -> np.ndarray:
        return np.array([1.0, self.planet_mass, 0.01])

    def step(self, length: float = 0.3) -> Step:
        m = self.masses

        def tendency(state: Array) -> Array:
            position, momentum = state.reshape(2, 3, 2)
            toward = position[None] - position[:, None]
            attraction = np.outer(m, m) / ((toward**2).sum(axis=2) + np.eye(3)) ** 1.5
            return jnp.stack(
                [momentum / m[:, None], (attraction[..., None] * toward).sum(axis=1)]
            ).ravel()

        return runge_kutta(tendency, length, int(np.ceil(length / 0.0075)))

    def circular(self) -> np.ndarray:
        """A state with both orbits circular, about a centre of mass at rest."""
        rate = 2 * np.pi / _PERIODS
        radius = (self._attracting / rate**2) ** (1 / 3)
        orbits = np.zeros((2, 3, 2))
        orbits[0, 1:, 0] = radius
        orbits[1, 1:, 1] = rate * radius
        return np.linalg.solve(self.to_orbits, orbits.ravel())

    @property
    def to_orbits(self) -> np.ndarray:
        """The matrix that gives Jacobi's coordinates and their velocities, as (2, 3, 2).

        They are the centre of mass, the slow orbit and the fast one.
        """
        m = self.masses
        rows = np.array([m / m.sum(), [-1, *m[1:] / m[1:].sum()], [0, -1, 1]])
        zeros = np.zeros((3, 3))
        return np.kron(np.block([[rows, zeros], [zeros, rows / m]]), np.eye(2))

    def simplification(self, truth: "ThreeBodies") -> np.ndarray:
        """S: to the state whose orbits, in this model, have the true shape, phase and period.

        By Kepler's third law, each orbit grows as the cube root of the mass that attracts it.
        """
        growth = np.r_[1, (self._attracting / truth._attracting) ** (1 / 3)]
        return np.linalg.solve(
            self.to_orbits, np.tile(growth.repeat(2), 2)[:, None] * truth.to_orbits
        )

    @property
    def _attracting(self) -> np.ndarray:
        return np.array([self.masses.sum(), self.masses[1:].sum()])
