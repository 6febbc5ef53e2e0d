"""From an archive of reports to a `sites` model: order the sites, and choose their regressors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.gaps import from_neighbours, mean_of_present, variance_of_present
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.models.sites.gibbs import SiteSeries, State
from bayes_reperr.inference.models.sites.model import SitesModel
from bayes_reperr.inference.models.sites.run import Hidden, SiteRun
from bayes_reperr.inference.regression.blocks import Block, reduce_block
from bayes_reperr.inference.sampling.approximate import ModeTracker
from bayes_reperr.inference.sparse import averages

_NEIGHBOURS = 24
_FEWEST_SHARE = 0.2
"""A site with fewer reports than this share of the best site's predicts no other."""
_FEWEST_SITES_TO_SHARE = 8
_ROUNDS = 5
"""Of burn-in, where there are gaps."""
_COLUMNS_REMARK = (
    "The forecast was given at the sites. If these are real forecasts, R_f includes their forecast "
    "error, and overstates the representation error."
)


class RegressorCounts(NamedTuple):
    """How many of the forecast's nearest cells, details and leading patterns a site may use."""

    cells: int
    details: int
    patterns: int

    @classmethod
    def suiting(cls, archive: Archive) -> "RegressorCounts":
        """Forecasts at the sites need no interpolating, and their error follows the weather.

        A slope on their large scales, learnt from a few spells of weather, does harm on new dates.
        """
        dates, sites = archive.truth.shape
        if archive.kind == "columns":
            return cls(int(dates >= 100), 1, 0)
        # A large network learns more of the forecast from neighbours, and pays more for each.
        patterns = min(int(np.clip(1200 // sites, 12, 48)), dates // 20)
        return cls(16, 16, patterns) if sites <= 50 else cls(1, 8, patterns)


@dataclass(frozen=True, eq=False)
class SitesReducer:
    interpolation: csr_array
    counts: RegressorCounts
    seed: int

    def __call__(self, archive: Archive) -> SitesModel:
        run = self.start(archive, ModeTracker(), np.random.default_rng([self.seed, 4]))
        for _ in range(_ROUNDS * run.moves):
            run.settle()
        return run.finish()

    def start(
        self,
        archive: Archive,
        tracker: ModeTracker,
        rng: np.random.Generator,
        hidden: Hidden | None = None,
    ) -> SiteRun:
        columns = archive.kind == "columns"
        innovations = archive.truth - archive.forecast @ self.interpolation.T
        reports = np.isfinite(innovations).sum(axis=0)
        dense = reports >= _FEWEST_SHARE * reports.max()
        order, spacing, neighbours = _arrange(archive.fine.points, dense)

        forecast_mean = archive.forecast.mean(axis=0)
        anomalies = archive.forecast - forecast_mean
        _, sizes, patterns = np.linalg.svd(
            anomalies / np.sqrt(len(anomalies) - 1), full_matrices=False
        )
        detail = _detail(archive.coarse)
        slope = _shared_slope(self.interpolation, detail, anomalies, innovations, self.counts)
        innovations, points = (
            (innovations - anomalies @ slope.T)[:, order],
            archive.fine.points[order],
        )
        scale = np.sqrt(variance_of_present(innovations, prior_dates=5))
        features, of_forecast = _features(archive, points, detail, patterns, self.counts)
        groups = {"neighbours": neighbours} | {
            k: len(order) + i for k, i in of_forecast.items() if i.size
        }
        covariates = _design(archive.covariates, len(order))[order]
        series = SiteSeries(
            innovations / scale, anomalies @ features.T, scale, covariates, dense[order]
        )
        guesses = _inverse_distance_weights(points, neighbours)

        def reduce(state: State) -> Block:
            observed = np.isfinite(innovations)
            table, days = series.table(state), archive.dates.days
            return reduce_block(
                "error", table, groups, spacing, days, (observed, series.counted), guesses
            )

        state = _first_state(series, points)
        model = SitesModel(
            series,
            [state],
            reduce(state),
            order,
            archive.noise_sd,
            self.interpolation,
            slope,
            features,
            forecast_mean,
            patterns.T * sizes,
            [_COLUMNS_REMARK] * columns,
        )
        return SiteRun(model, reduce, tracker, rng, archive.truth, hidden)


def _arrange(points: Points, dense: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The well-observed sites in maximin order and then the rest; their spacings; neighbours."""
    first, spacing = points[dense].maximin()
    first, rest = np.flatnonzero(dense)[first], np.flatnonzero(~dense)
    neighbours = np.full((len(points), min(_NEIGHBOURS, max(len(points) - 1, 1))), -1)
    earlier = points[first].earlier_neighbours(_NEIGHBOURS)
    distance, nearest = points[rest].nearest(points[first], neighbours.shape[1])
    neighbours[: len(first), : earlier.shape[1]] = earlier
    neighbours[len(first) :, : nearest.shape[1]] = nearest
    return np.r_[first, rest], np.r_[spacing, distance[:, 0]], neighbours


def _detail(cells: Cells) -> csr_array:
    """Each cell's departure from its surroundings.

    It lets the operator sharpen the forecast, which on the collinear cells alone would take larger
    coefficients than their prior allows.
    """
    around, M = cells.stencil[1], len(cells)
    rows = np.arange(M).repeat(around.shape[1])
    return eye_array(M, format="csr") - averages(rows, around.ravel(), (M, M))


def _shared_slope(
    interpolation: csr_array,
    detail: csr_array,
    anomalies: np.ndarray,
    innovations: np.ndarray,
    counts: RegressorCounts,
) -> csr_array:
    """The gain and the sharpening that suit all sites together, on which their priors centre."""
    if innovations.shape[1] < _FEWEST_SITES_TO_SHARE:
        return 0 * interpolation
    present = np.isfinite(innovations)
    filters = [interpolation @ detail, interpolation @ detail @ detail]
    filters += [interpolation] if counts.cells else []
    design = np.column_stack([(anomalies @ one.T)[present] for one in filters])
    weights = np.linalg.lstsq(design, (innovations - mean_of_present(innovations))[present])[0]
    return sum(weight * one for weight, one in zip(weights, filters, strict=True))


def _features(
    archive: Archive,
    points: Points,
    detail: csr_array,
    patterns: np.ndarray,
    counts: RegressorCounts,
) -> tuple[csr_array, dict[str, np.ndarray]]:
    """Standardised features of the forecast, and which of them each site may use."""
    M = len(archive.coarse)
    cells, details, count = counts
    leading = patterns[:count]
    features = vstack([eye_array(M), detail, csr_array(leading)], format="csr")
    near = points.nearest(archive.coarse.points, details)[1]
    sd = (archive.forecast @ features.T).std(axis=0)
    groups = {
        "forecast cells": near[:, :cells],
        "forecast detail": M + near,
        "forecast patterns": np.tile(2 * M + np.arange(len(leading)), (len(points), 1)),
    }
    return diags_array(1 / sd.clip(1e-4 * sd.max())) @ features, groups


def _inverse_distance_weights(points: Points, neighbours: np.ndarray) -> np.ndarray:
    """Two guesses at the neighbours' coefficients, broad and sharp: (sites, neighbours, 2)."""
    distance = points[:, None].distance(points[neighbours])
    distance = distance / (np.median(distance) or 1) + 0.02
    weights = (neighbours >= 0)[..., None] * distance[..., None] ** -np.array([1.0, 3.0])
    return weights / weights.sum(axis=1, keepdims=True).clip(1e-300)


def _design(covariates: np.ndarray | None, sites: int) -> np.ndarray:
    """A constant and the standardised covariates, with an effect of its own for not being known."""
    if covariates is None:
        return np.ones((sites, 1))
    centred = np.nan_to_num(covariates - mean_of_present(covariates))
    sd = centred.std(axis=0)
    return np.column_stack(
        [np.ones(sites), centred / np.where(sd > 0, sd, 1), np.isnan(covariates)]
    )


def _first_state(series: SiteSeries, points: Points) -> State:
    """Each site's own mean under a flat prior, and each gap as at the nearest site."""
    mean = mean_of_present(series.innovations)
    filled, bias = (
        mean + from_neighbours(series.innovations - mean, points),
        mean * series.scale,
    )
    return State(filled[series.gaps], bias, bias, (100 * series.scale.max()) ** 2)
