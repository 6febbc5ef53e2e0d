"""The `grid` model: one joint Gaussian distribution for a fine field and a coarse one.

Both fields are put in maximin order. Each fine cell is regressed on its nearest earlier ones, which
gives an inhomogeneous P_t with a sparse inverse. Each coarse cell is regressed on the truth nearby
and on its nearest earlier coarse cells, which gives S and a spatially correlated map noise.

Layers come one after the other, and a cell is regressed on other layers nearby too. Predictors come
last, as further coarse layers with a prior of their own.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array, diags_array, vstack
from scipy.sparse.linalg import spsolve_triangular

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.streams import Series, gathered, mapped
from bayes_reperr.inference import sparse
from bayes_reperr.inference.regression.blocks import (
    Block,
    as_matrix,
    as_whitening,
    reduce_block,
    standardise,
)
from bayes_reperr.inference.sampling.target import Parameters, Target
from bayes_reperr.inference.terms import stencils
from bayes_reperr.inference.terms.across import CHOSEN_ONCE, shifted
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.protocol import JointDraw

_VECTORS = {
    "fine_order": "fine",
    "truth_mean": "fine",
    "truth_sd": "fine",
    "coarse_order": "coarse",
    "forecast_mean": "coarse",
    "forecast_sd": "coarse",
}


@dataclass(frozen=True, eq=False)
class GridModel:
    """Vectors and blocks are in maximin order; `features` and draws are in the archive's order."""

    truth: Block
    map: Block
    features: csr_array
    """From true anomalies to the standardised cells, patches and boxes that the map may use."""
    fine_order: np.ndarray
    truth_mean: np.ndarray
    truth_sd: np.ndarray
    coarse_order: np.ndarray
    forecast_mean: np.ndarray
    forecast_sd: np.ndarray
    predictors: Block | None = None
    """The regressions of the last coarse cells. Its table is their series, and then the map's."""
    remarks: ClassVar = ()

    @property
    def approximations(self) -> list[str]:
        return [CHOSEN_ONCE] if any(block.pair_names for block in self.blocks) else []

    @property
    def description(self) -> str:
        return "an inhomogeneous truth and a local map, from sparse regressions"

    @property
    def effective_dates(self) -> float:
        return self.truth.effective_dates

    @property
    def mean_variance(self) -> float:
        return self.truth.mean_variance

    @property
    def blocks(self) -> list[Block]:
        return [self.truth, self.map, *filter(None, [self.predictors])]

    @property
    def targets(self) -> list[Target]:
        return [block.target for block in self.blocks]

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> JointDraw:
        N = len(self.fine_order)
        M = len(self.coarse_order)
        fine_rank = np.argsort(self.fine_order)
        coarse_rank = np.argsort(self.coarse_order)

        coefficients, innovation_sd = self.truth.draw(parameters, rng)
        whiten = as_whitening(coefficients, self.truth.regressors, innovation_sd, self.truth_sd)

        coefficients, noise_sd = self.map.draw(parameters, rng)
        weights = as_matrix(coefficients, self.map.regressors, M + self.features.shape[0])
        if block := self.predictors:
            coefficients, sd = block.draw(parameters, rng)
            count = len(block.regressors)
            predictor_weights = as_matrix(coefficients, block.regressors, count + weights.shape[1])[
                :, count:
            ]
            weights = vstack([weights, predictor_weights], "csr")
            noise_sd = np.r_[noise_sd, sd]
        left = sparse.columns_over(sparse.whitening(weights[:, :M], noise_sd), self.forecast_sd)
        right = sparse.rows_over(weights[:, M:], noise_sd) @ self.features
        noise_root = solve_triangular(left.toarray(), np.eye(M), lower=True)[coarse_rank]
        S = noise_root @ right

        # The means are as uncertain as the means of the two blocks' residuals.
        shift = spsolve_triangular(whiten, rng.normal(0, self.truth.mean_variance**0.5, N))
        truth_mean = self.truth_mean[fine_rank]
        offset = self.forecast_mean[coarse_rank] - S @ truth_mean
        return JointDraw(
            truth_mean + shift[fine_rank],
            lambda rows: sparse.over_triangle(rows[:, self.fine_order], whiten),
            S,
            offset + noise_root @ rng.normal(0, self.map.mean_variance**0.5, M),
            noise_root,
            lambda: {
                "truth_whitening": whiten[fine_rank][:, fine_rank],
                "map_left": left[coarse_rank][:, coarse_rank],
                "map_right": right[coarse_rank],
            },
        )

    def extended(self, archive: Archive, earlier: int) -> Self:
        """The model of so many earlier dates, which are its own, and of this archive's."""
        truth = archive.truth[:, self.fine_order] - self.truth_mean
        forecast = archive.forecast[:, self.coarse_order] - self.forecast_mean
        features = truth[:, np.argsort(self.fine_order)] @ self.features.T

        table = np.c_[forecast / self.forecast_sd, features]
        first = len(self.map.regressors)
        return replace(
            self,
            truth=self.truth.extended(truth / self.truth_sd, earlier),
            map=self.map.extended(table, earlier),
            predictors=self.predictors
            and self.predictors.extended(
                np.c_[table[:, first : forecast.shape[1]], table], earlier
            ),
            truth_mean=self.truth_mean + truth.sum(axis=0) / (earlier + len(truth)),
            forecast_mean=self.forecast_mean + forecast.sum(axis=0) / (earlier + len(truth)),
        )

    def to_tree(self) -> xr.DataTree:
        vectors = {name: xr.Variable(dim, getattr(self, name)) for name, dim in _VECTORS.items()}
        root = xr.Dataset(vectors | sparse.to_variables("features", self.features))
        return xr.DataTree.from_dict({"/": root} | {b.name: b.to_dataset() for b in self.blocks})

    @classmethod
    def from_tree(cls, stored: xr.DataTree) -> Self:
        parts: dict[str, Any] = {name: stored.dataset[name].values for name in _VECTORS}
        parts |= {
            name: Block.from_dataset(child.dataset) for name, child in stored.children.items()
        }
        return cls(features=sparse.from_variables("features", stored.dataset), **parts)


class GridReducer:
    """Works out once which cells predict which, and then reduces any dates of the archive."""

    def __init__(self, archive: Archive) -> None:
        self.truth = stencils.of_truth(archive)
        (self.map, *self.predictors), self.features = stencils.of_map(archive, self.truth.order)
        self.coarse_order = np.concatenate(
            [stencil.order for stencil in (self.map, *self.predictors)]
        )

    def __call__(self, archive: Archive) -> GridModel:
        def block(
            name: str, series: Series, stencil: stencils.TermStencil, start: int = 0
        ) -> Block:
            groups = {group: shifted(columns, start) for group, columns in stencil.groups.items()}
            reduced = reduce_block(name, series, groups, stencil.spacing, archive.spectrum)
            return reduced.with_pairs(stencil.pairs)

        truth, *truth_moments = standardise(
            mapped(lambda x: x[:, self.truth.order], archive.series),
            archive.fine.points[self.truth.order],
        )
        forecast, *forecast_moments = standardise(
            archive.forecast[:, self.coarse_order], archive.coarse.points[self.coarse_order]
        )
        features, _, feature_sd = standardise(mapped(lambda x: x @ self.features.T, archive.series))
        table = mapped(lambda fine, coarse: np.hstack([coarse, fine]), features, gathered(forecast))
        predictors = None
        for stencil in self.predictors:
            count = len(stencil.order)
            predictor_table = np.c_[gathered(forecast)[:, -count:], gathered(table)]
            predictors = block("predictors", predictor_table, stencil, count)
        return GridModel(
            block("truth", truth, self.truth),
            block("map", table, self.map),
            diags_array(1 / feature_sd) @ self.features,
            self.truth.order,
            truth_moments[0],
            truth_moments[1],
            self.coarse_order,
            forecast_moments[0],
            forecast_moments[1],
            predictors,
        )


def reducer(spec: ModelSpec, archive: Archive, *_: object) -> GridReducer:
    return GridReducer(archive)


from_tree = GridModel.from_tree
