"""Doppler radar scans of a wind whose model error, predictability error and bias are known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import fft

_RANGE_KM = 150.0
_CELL_KM = 1.875
_CELLS = 256
_WIND = np.array([0.0, 13.0])
"""Northward and eastward, like every vector here."""


@dataclass(frozen=True)
class WindError:
    """Isotropic, with a Gaussian correlation. The variance is that of each component."""

    variance: float
    length: float
    divergent_share: float = 0.2

    def covariances(self, distance: np.ndarray) -> np.ndarray:
        """The longitudinal and the transverse covariance, (distances, 2)."""
        squared = (np.asarray(distance)[:, None] / self.length) ** 2
        shares = np.array([self.divergent_share, 1 - self.divergent_share])
        return self.variance * (1 - shares * squared) * np.exp(-squared / 2)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Periodic winds from a stream function and a velocity potential, (2, cells, count)."""
        k = 2 * np.pi * fft.fftfreq(_CELLS, _CELL_KM)
        ky, kx = np.meshgrid(k, k, indexing="ij")
        amplitude = np.exp(-(kx**2 + ky**2) * self.length**2 / 4)
        amplitude *= np.sqrt(self.variance / ((kx * amplitude) ** 2).sum())
        used = amplitude > 1e-5 * amplitude.max()
        shares = [1 - self.divergent_share, self.divergent_share]
        white = rng.standard_normal((2, count, used.sum(), 2)) @ [1, 1j]
        stream, potential = np.sqrt(shares)[:, None, None] * amplitude[used] * white
        spectra = np.zeros((2, count, _CELLS, _CELLS), np.complex64)
        spectra[:, :, used] = (
            kx[used] * stream + ky[used] * potential,
            kx[used] * potential - ky[used] * stream,
        )
        return np.ascontiguousarray(fft.fft2(spectra).real.reshape(2, count, -1).mT)


@dataclass(frozen=True)
class Radar:
    """One radar at the origin of a plane, in kilometres, in a westerly of 13 m/s."""

    model_error: WindError = WindError(2.0, 20.0)
    predictability_error: WindError = WindError(1.0, 30.0)
    error_sd: float = 1.0
    wind_bias: tuple[float, float] = (1.0, -1.5)
    """The model's bias, northward and eastward."""
    radial_bias: float = 0.7
    """The radar's bias, along its beam."""
    nyquist: float = 15.0

    def simulate(
        self, cycles: int, gates: int, members: int, *, seed: int = 0
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The rows and the members for `Innovations.of`, with `gates` in each cycle."""
        rng = np.random.default_rng(seed)
        scans = []
        ensemble = np.empty((cycles, gates, members), np.float32)
        for cycle in range(cycles):
            angle = rng.uniform(0, 2 * np.pi, gates)
            reach = rng.uniform(5, _RANGE_KM, gates)
            beam = np.array([np.cos(angle), np.sin(angle)])
            j, i = np.rint(reach * beam / _CELL_KM).astype(int) % _CELLS
            fields = self.model_error.draw(1, rng), self.predictability_error.draw(1 + members, rng)
            model_error, spread = (
                np.einsum("ag,agm->gm", beam, f[:, j * _CELLS + i]) for f in fields
            )
            background = (_WIND + self.wind_bias) @ beam
            seen = rng.normal(
                _WIND @ beam + model_error[:, 0] + spread[:, 0] + self.radial_bias, self.error_sd
            )
            folded = (seen + self.nyquist) % (2 * self.nyquist) - self.nyquist
            ensemble[cycle] = background[:, None] + spread[:, 1:]
            y, x = reach * beam
            columns = {
                "y": y,
                "x": x,
                "azimuth": np.degrees(angle),
                "innovation": folded - background,
            }
            scans.append(pd.DataFrame(columns).assign(cycle=cycle))
        rows = pd.concat(scans).assign(error_sd=self.error_sd, nyquist=self.nyquist, units="m s-1")
        return rows.reset_index(drop=True), ensemble.reshape(-1, members)
