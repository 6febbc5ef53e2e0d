"""Models whose draws record the law of both attractors outright, as `dense` and users' do.

A saved fit therefore opens without the code that made it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.series.serial import Persistence, persistence
from bayes_reperr.inference.models.protocol import JointDraw, Parameters
from bayes_reperr.inference.sampling.density import Target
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
"""The sites of the law. R, the inferred covariance of the noise in the fine values, is optional."""
OPTIONAL_DIMS = {
    "regime_weights": ("regime",),
    "regime_means": ("regime", "fine_cell"),
    "regime_covariances": ("regime", "fine_cell", "fine_cell_"),
    "curvature": ("coarse_cell", "coarse_cell_"),
}
"""The sites of a law that is not Gaussian."""
Mixer = Callable[[Sequence[Parameters]], GaussianMixture]


@dataclass(frozen=True, eq=False)
class RecordedModel:
    description: str
    effective_dates: float
    mean_variance: float = 0.0
    """What serial correlation adds to a mean's variance, as a share of the series' own."""
    targets: Sequence[Target] = ()
    remarks: Sequence[str] = ()
    mixture: Mixer | None = None
    """From draws to the joint law of x_t and x_f, where that is not Gaussian."""

    @classmethod
    def of(
        cls,
        description: str,
        archive: Archive,
        inflation: Persistence,
        target: Target,
        remarks: Sequence[str],
        mixture: Mixer | None = None,
    ) -> Self:
        """For a likelihood that is weighted by 1 / `inflation.moments`."""
        dates, excess = len(archive.dates), max(inflation.mean - inflation.moments, 0)
        return cls(
            description, dates / inflation.moments, excess / dates, [target], remarks, mixture
        )

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> JointDraw:
        Z, noise, sd = (
            square_root(parameters["Pt"]),
            square_root(parameters["Q"] + parameters.get("curvature", 0)),
            self.mean_variance**0.5,
        )
        return JointDraw(
            parameters["truth_mean"] + Z @ rng.normal(0, sd, len(Z)),
            lambda rows: rows @ Z,
            parameters["S"],
            parameters["offset"] + noise @ rng.normal(0, sd, len(noise)),
            noise,
            inferred_noise=parameters.get("R"),
        )

    def to_tree(self) -> xr.DataTree:
        names = ("description", "effective_dates", "mean_variance")
        return xr.DataTree(xr.Dataset(attrs={name: getattr(self, name) for name in names}))

    @classmethod
    def from_tree(cls, stored: xr.DataTree) -> Self:
        return cls(**{str(name): value for name, value in stored.attrs.items()})


def persistence_of(archive: Archive) -> Persistence:
    """Pooled over the series of both fields."""
    series = np.hstack([archive.truth, archive.forecast])
    series = series - mean_of_present(series)
    return persistence(series, series, archive.dates.days)
