"""What the peers share: example C's archive, its modes, and the law of one mode.

The priors are those of `--model spectral --form gaussian`, less its known-noise floor.
"""

import sys

import netCDF4
import numpy as np


def sinusoids(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal columns constant, cos 1, sin 1, ..., and their wavenumbers."""
    column = np.arange(size)
    k = (column + 1) // 2
    phase = np.outer(2 * np.pi * column / size, k)
    basis = np.where((column % 2 == 0) & (column > 0), np.sin(phase), np.cos(phase))
    return basis / np.linalg.norm(basis, axis=0), k


def anomalies(name: str) -> np.ndarray:
    with netCDF4.Dataset(f"{sys.argv[1]}/{name}.nc") as file:
        values = np.asarray(file["state"][:])
    return values - values.mean(axis=0)


truth, forecast = anomalies("truth"), anomalies("forecast")
truth, forecast = truth / truth.std(), forecast / truth.std()
(dates, N), M = truth.shape, forecast.shape[1]
(E, k), E_L = sinusoids(N), sinusoids(M)[0]
k = k / k[M - 1]
PRIORS = {
    "smooth_sd": ("LogNormal", 0.0, 1.0),
    "length": ("LogNormal", 0.0, 1.5),
    "gain": ("Normal", 1.0, 1.0),
    "damping": ("Normal", 0.0, 5.0),
    "white_sd": ("HalfNormal", 0.5),
    "noise_sd": ("HalfNormal", 0.5),
}


def spectra(p: dict, xp: object) -> tuple:
    """The variance of each smooth mode, and the transfer of each resolved one."""
    shape = xp.exp(-((p["length"] * k) ** 2))
    transfer = p["gain"] * np.sqrt(M / N) * xp.exp(-p["damping"] * k[:M] ** 2 / 2)
    return p["smooth_sd"] ** 2 * shape / shape.mean(), transfer
