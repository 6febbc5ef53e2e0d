"""A two-dimensional system with a rough upland, where representation error is large."""

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline
from scipy.spatial.distance import cdist

from bayes_reperr.systems.gaussian import GaussianSystem
from bayes_reperr.theory import Network, TwoAttractors

_FINE_SPACING_KM = 25.0


def terrain(
    coarse_shape: tuple[int, int] = (5, 6), *, ratio: int = 3, map_noise_sd: float = 0.2
) -> GaussianSystem:
    """Temperature on a plane, with `ratio` fine cells to each side of a coarse one.

    The truth is smooth weather plus local detail that is strongest over a cold upland. The forecast
    is 0.9 times the box mean, with a warm offset and white noise. Forty sites lie off the grid.
    """
    fine = [_FINE_SPACING_KM * (np.arange(size * ratio) + 0.5) for size in coarse_shape]
    coarse = [axis.reshape(-1, ratio).mean(axis=1) for axis in fine]
    cells = np.stack(np.meshgrid(*fine, indexing="ij"), axis=-1).reshape(-1, 2)
    extent = cells.max(axis=0)
    distance = cdist(cells, cells)

    upland = np.exp(-(((cells / extent - 0.65) / 0.3) ** 2).sum(axis=1))
    detail = 0.4 + 1.2 * upland
    weather = 4 * (1 + distance / 150) * np.exp(-distance / 150)
    box_mean = np.kron(*(np.kron(np.eye(n), np.full(ratio, 1 / ratio)) for n in coarse_shape))
    attractors = TwoAttractors.from_covariances(
        weather + np.outer(detail, detail) * np.exp(-distance / 35),
        0.9 * box_mean,
        truth_mean=10 - 4 * upland,
        offset=np.full(len(box_mean), 1.5),
        map_noise=map_noise_sd**2 * np.eye(len(box_mean)),
    )

    y, x = np.random.default_rng(0).uniform(cells.min(axis=0), extent, (40, 2)).T
    sites = pd.DataFrame({"site": [f"S{i:02d}" for i in range(len(x))], "y": y, "x": x})
    network = Network(_bilinear(fine, y, x), _bilinear(coarse, y, x), 0.3**2 * np.eye(len(x)))
    return GaussianSystem(
        attractors,
        network,
        {"y": fine[0], "x": fine[1]},
        {"y": coarse[0], "x": coarse[1]},
        sites.assign(instrument_sd=0.3),
        units="degC",
        distance_units="km",
    )


def _bilinear(axes: list[np.ndarray], y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Bilinear weights, made without the package's interpolation so as to check that too."""
    rows, columns = (
        make_interp_spline(axis, np.eye(len(axis)), k=min(1, len(axis) - 1))(
            np.clip(at, axis[0], axis[-1])
        )
        for axis, at in zip(axes, (y, x), strict=True)
    )
    return (rows[:, :, None] * columns[:, None, :]).reshape(len(x), -1)
