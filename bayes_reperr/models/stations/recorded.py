"""Models whose draws record both attractors' distribution outright, as `dense` and users' do.

A saved fit therefore opens without the code that made it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.series.serial import SerialCorrelation, persistence
from bayes_reperr.inference.evaluation.folds import blocks
from bayes_reperr.inference.sampling.target import Parameters, Target
from bayes_reperr.models.stations.protocol import JointDraw
from bayes_reperr.theory import GaussianMixture
from bayes_reperr.theory.linalg import square_root

DIMS = {
    "truth_mean": ("fine_cell",),
    "Pt": ("fine_cell", "fine_cell_"),
    "S": ("coarse_cell", "fine_cell"),
    "offset": ("coarse_cell",),
    "Q": ("coarse_cell", "coarse_cell_"),
    "R": ("fine_cell", "fine_cell_"),
}
"""The NumPyro sites of the distribution. R, the fine values' noise covariance, is optional."""
OPTIONAL_DIMS = {
    "regime_weights": ("regime",),
    "regime_means": ("regime", "fine_cell"),
    "regime_covariances": ("regime", "fine_cell", "fine_cell_"),
    "curvature": ("coarse_cell", "coarse_cell_"),
}
"""The NumPyro sites of a distribution that is not Gaussian."""
Mixer = Callable[[Sequence[Parameters]], GaussianMixture]


class Persistences(NamedTuple):
    errors: SerialCorrelation
    """The serial correlation of the truth given the forecast, which R_f and the bias rest on."""
    forecast: SerialCorrelation


@dataclass(frozen=True, eq=False)
class RecordedModel:
    description: str
    effective_dates: float
    mean_variance: float = 0.0
    """What serial correlation adds to a mean's variance, as a share of the series' own."""
    forecast_mean_variance: float = 0.0
    """What the forecast's mean has on top of that."""
    targets: Sequence[Target] = ()
    remarks: Sequence[str] = ()
    approximations: Sequence[str] = ()
    mixture: Mixer | None = None
    """From draws to the joint distribution of x_t and x_f, where that is not Gaussian."""

    @classmethod
    def weighted(cls, description: str, dates: int, inflation: Persistences, **rest: Any) -> Self:
        """The model of a likelihood in which each part is weighted by one over its `moments`."""
        of_errors, of_forecast = (max(part.mean - part.moments, 0) / dates for part in inflation)
        effective = dates / inflation.errors.moments
        return cls(description, effective, of_errors, max(of_forecast - of_errors, 0), **rest)

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> JointDraw:
        Z = square_root(parameters["Pt"])
        S = parameters["S"]
        noise = square_root(parameters["Q"] + parameters.get("curvature", 0))
        white = rng.normal(0, self.mean_variance**0.5, len(Z) + len(noise))
        seen = np.linalg.qr(np.hstack([S @ Z, noise]).T)[0]  # The directions that move x_f.
        white += seen @ rng.normal(0, self.forecast_mean_variance**0.5, len(noise))
        return JointDraw(
            parameters["truth_mean"] + Z @ white[: len(Z)],
            lambda rows: rows @ Z,
            S,
            parameters["offset"] + noise @ white[len(Z) :],
            noise,
            inferred_noise=parameters.get("R"),
        )

    def to_tree(self) -> xr.DataTree:
        names = ("description", "effective_dates", "mean_variance", "forecast_mean_variance")
        return xr.DataTree(xr.Dataset(attrs={name: getattr(self, name) for name in names}))

    @classmethod
    def from_tree(cls, stored: xr.DataTree) -> Self:
        return cls(**{str(name): value for name, value in stored.attrs.items()})


def persistence_of(archive: Archive) -> Persistences:
    """The serial correlation of the errors and of the forecast.

    The errors are those of a linear regression, on blocks of dates that it has not seen.
    """
    truth = archive.truth - mean_of_present(archive.truth)
    days = archive.dates.days
    forecast = archive.forecast - archive.forecast.mean(axis=0)
    design = np.column_stack([np.ones(len(days)), forecast])
    errors = truth.copy()
    for cut in blocks(len(days)):
        for series, error in zip(truth.T, errors.T, strict=True):
            others = np.isfinite(series) & ~np.isin(np.arange(len(days)), cut)
            error[cut] -= design[cut] @ np.linalg.lstsq(design[others], series[others])[0]
    errors -= mean_of_present(errors)
    return Persistences(persistence(errors, forecast, days), persistence(forecast, forecast, days))
