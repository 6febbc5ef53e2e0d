"""The `sites` model: the innovations given the forecast, site by site (HN section 5).

Each site's innovation y - H_f x_f is regressed on those of its nearest earlier sites and on the
forecast, so that the fit shrinks toward plain interpolation. This gives H G_p, the bias and R_f
without a true attractor or a map.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.inference import sparse
from bayes_reperr.inference.regression.blocks import Block, as_matrix
from bayes_reperr.inference.sampling.records import evenly
from bayes_reperr.inference.sampling.target import Parameters, Target
from bayes_reperr.inference.sparse_covariance import SparseCovariance
from bayes_reperr.models.stations.sites.climatology import Climatology
from bayes_reperr.models.stations.sites.gibbs import Regression
from bayes_reperr.theory import ObservationLaw
from bayes_reperr.theory.linalg import row_norms

_DIMS = {
    "order": "site",
    "scale": "site",
    "noise_sd": "site",
    "regressors": "site regressor",
    "table": "date series",
    "covariates": "site covariate",
}
_DATES_KEPT = 200
_unknown = partial(np.zeros, (0, 0))
SPARSE = ("interpolation", "shared_slope", "features")


class Conditional(NamedTuple):
    """The observations given the forecast, with no matrix of sites by sites."""

    centre: np.ndarray
    """Their mean when the forecast is at its own."""
    operator: np.ndarray
    covariance: SparseCovariance


@dataclass(frozen=True, eq=False)
class SitesDraw:
    law: ObservationLaw
    inferred_noise = None

    def observed_by(self, truth_operator: csr_array) -> ObservationLaw:
        """The operator is the identity, since the fine cells are the sites."""
        return self.law


@dataclass(frozen=True, eq=False)
class SitesModel:
    """The posterior holds whole draws of the regressions. This says what they are of and on."""

    order: np.ndarray
    """The archive's position of each site of the regressions."""
    scale: np.ndarray
    """What each site's innovations were divided by, in that order."""
    regressors: np.ndarray
    noise_sd: np.ndarray
    interpolation: csr_array
    shared_slope: csr_array
    """The part of the bias's slope that was taken out of the innovations beforehand."""
    features: csr_array
    """From forecast anomalies to the forcing of the regressions."""
    forecast: Climatology
    effective_dates: float
    mean_variance: float
    """The variance of a series' mean, as a share of the series' own variance."""
    targets: Sequence[Target] = ()
    remarks: Sequence[str] = ()
    approximations: Sequence[str] = ()
    table: np.ndarray = field(default_factory=_unknown)
    """Some dates of the series that the regressions are of and on."""
    covariates: np.ndarray = field(default_factory=_unknown)
    """In the order of the regressions, (sites, any), with NaN where they are not known."""
    blocks: Sequence[Block] = ()
    """The regressions, if they have no latent values."""

    @property
    def description(self) -> str:
        return "the innovations given the forecast, from sparse regressions"

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> SitesDraw:
        regression, bias = self.regression(parameters, rng)
        rank = np.argsort(self.order)
        inverse = solve_triangular(regression.whiten.toarray(), np.eye(len(rank)), lower=True)
        root = (self.scale[:, None] * inverse)[rank]
        operator = (
            self.interpolation + self.shared_slope + root @ (regression.forcing @ self.features)
        )
        mean = self.forecast.mean
        F = self.forecast.draw_root(rng)
        shift = F @ rng.normal(0, self.mean_variance**0.5, F.shape[1])
        return SitesDraw(
            ObservationLaw(
                mean + shift,
                F,
                self.interpolation @ mean + bias[rank] + operator @ shift,
                operator,
                representation_error(root, self.noise_sd),
            )
        )

    def conditional(self, regression: Regression, bias: np.ndarray) -> Conditional:
        rank = np.argsort(self.order)
        covariance = SparseCovariance(sparse.columns_over(regression.whiten, self.scale), rank)
        slope = covariance.solve((regression.forcing @ self.features).toarray())[rank]
        centre = self.interpolation @ self.forecast.mean + bias[rank]
        return Conditional(centre, slope + (self.interpolation + self.shared_slope), covariance)

    def regression(
        self, parameters: Parameters, rng: np.random.Generator
    ) -> tuple[Regression, np.ndarray]:
        """The regressions and the biases, in their own order."""
        columns = len(self.order) + self.features.shape[0]
        weights = as_matrix(parameters["coefficients"].astype(float), self.regressors, columns)
        return Regression.of(weights, parameters["residual_sd"]), parameters["bias"]

    def to_tree(self) -> xr.DataTree:
        arrays = {name: getattr(self, name) for name in _DIMS}
        variables = {
            name: xr.Variable(_DIMS[name].split(), array)
            for name, array in arrays.items()
            if len(array)
        }
        for name in SPARSE:
            variables |= sparse.to_variables(name, getattr(self, name))
        variables["forecast_mean"] = xr.Variable("coarse_cell", self.forecast.mean)
        variables["forecast_root"] = xr.Variable(("coarse_cell", "root_column"), self.forecast.root)
        attrs = {name: getattr(self, name) for name in ("effective_dates", "mean_variance")}
        parts = {"/": xr.Dataset(variables, attrs=attrs | {"dates": self.forecast.dates})}
        if self.blocks:
            parts["sums"] = self.blocks[0].to_dataset()
        return xr.DataTree.from_dict(parts)

    @classmethod
    def from_tree(cls, stored: xr.DataTree) -> Self:
        dataset = stored.dataset
        attrs = stored.attrs
        mean = dataset["forecast_mean"].values
        root = dataset["forecast_root"].values
        arrays: dict[str, Any] = {name: dataset[name].values for name in _DIMS if name in dataset}
        if sums := stored.children.get("sums"):
            arrays["blocks"] = [Block.from_dataset(sums.to_dataset(inherit=False))]
        return cls(
            **arrays | {name: sparse.from_variables(name, dataset) for name in SPARSE},
            forecast=Climatology(mean, root, float(attrs["dates"])),
            effective_dates=float(attrs["effective_dates"]),
            mean_variance=float(attrs["mean_variance"]),
        )


def covariates_of(archive: Archive) -> np.ndarray:
    return np.zeros((len(archive.fine), 0)) if archive.covariates is None else archive.covariates


def some_dates(table: np.ndarray) -> np.ndarray:
    return table[evenly(_DATES_KEPT, len(table))]


def representation_error(root: np.ndarray, noise_sd: np.ndarray) -> np.ndarray:
    """R_f - R_i for R_f = root root', which is first raised wherever it falls short of R_i.

    In coordinates that make R_f the identity, each eigenvalue below R_i's is raised to it. That is
    the likeliest covariance, for data with covariance R_f, among those that hold the instrument's.
    """
    error = root @ root.T - np.diag(noise_sd**2)
    if not noise_sd.any() or np.linalg.eigvalsh(error / np.outer(*2 * [row_norms(root)]))[0] >= 0:
        return error
    axes, shares, _ = np.linalg.svd(np.linalg.solve(root, np.diag(noise_sd)))
    rest = root @ axes * np.sqrt((1 - shares**2).clip(0))
    return rest @ rest.T
