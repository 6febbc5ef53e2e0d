"""The treatments of the observations that an experiment compares."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from bayes_reperr.experiments import thinning
from bayes_reperr.experiments.advice import Advice
from bayes_reperr.experiments.filtering import Method, ObservationUse
from bayes_reperr.experiments.functions import CorrelationFunction
from bayes_reperr.inference.temporal.augmented import AugmentedErrors
from bayes_reperr.models.linear import Batch, ObservingSystem

MEANINGS = {
    "tuned_diagonal": "interpolation, diagonal R",
    "tuned_thinning": "the same, thinned",
    "tuned_superobs": "the same, superobbed",
    "effective_error": "interpolation, R*_f",
    "innovation_covariance": "interpolation, R_f + P_bb",
    "exported": "as exported, diagonal R",
    "exported_correlated": "as exported, JEDI's function",
    "corrected_diagonal": "corrected operator, diagonal R",
    "corrected": "corrected operator, R_f",
    "full": "the same, with persistence",
}


def interpolating(reduction: thinning.Reduction = thinning.thinned, distance: float = 0) -> Method:
    """The baseline: plain interpolation. A superob has the variance of its own innovations."""

    @cache
    def reduced(system: ObservingSystem, usable: bytes) -> tuple[csr_array, np.ndarray]:
        rows = np.frombuffer(usable, int)
        combine = reduction(thinning.places_of(system)[rows], system.layer[rows], distance)
        scaled = combine * np.sqrt(system.innovation_variance / system.error.diagonal())[rows]
        return combine, (scaled * (scaled @ system.error[np.ix_(rows, rows)])).sum(axis=1)

    def use(batch: Batch, usable: np.ndarray) -> ObservationUse:
        combine, variances = reduced(batch.system, batch.rows[usable].astype(int).tobytes())
        return _plainly(batch, combine if usable.all() else combine @ _all(usable), variances)

    return use


def interpolating_with(covariance: Callable[[ObservingSystem], np.ndarray]) -> Method:
    covariance = cache(covariance)

    def use(batch: Batch, usable: np.ndarray) -> ObservationUse:
        error = covariance(batch.system)[np.ix_(batch.rows, batch.rows)]
        return _plainly(batch, _all(usable), error)

    return use


def effective_error(climate: np.ndarray, system: ObservingSystem) -> np.ndarray:
    """R*_f can be indefinite, so it is raised to R_f in any direction where it is less."""
    H = system.operator
    G = system.interpolation
    R = system.error
    shares, axes = eigh(R + H @ (H @ climate).T - G @ (G @ climate).T, R)
    root = R @ axes
    return np.asarray(root * shares.clip(1) @ root.T)


def innovation_covariance(climate: np.ndarray, system: ObservingSystem) -> np.ndarray:
    slope = system.operator - system.interpolation
    return np.asarray(system.error + slope @ (slope @ climate).T)


def exported(advice: Advice) -> Method:
    """Correct the observations at each background, and then take them with plain interpolation."""
    inflation = advice.variances["inflation"].to_numpy()

    def use(batch: Batch, usable: np.ndarray) -> ObservationUse:
        variances = (batch.variances * inflation[batch.system.group[batch.rows]])[usable]
        return ObservationUse(
            batch.operator, batch.offset, batch.interpolation, _all(usable), variances
        )

    return use


def exported_correlated(function: CorrelationFunction) -> Method:
    def use(batch: Batch, usable: np.ndarray) -> ObservationUse:
        sd = np.sqrt(batch.variances)
        error = np.outer(sd, sd) * function.among(batch.system, batch.rows)
        return ObservationUse(
            batch.operator, batch.offset, batch.interpolation, _all(usable), error
        )

    return use


def corrected_diagonal(batch: Batch, usable: np.ndarray) -> ObservationUse:
    H = batch.operator
    return ObservationUse(H, batch.offset, H, _all(usable), batch.variances[usable])


def corrected(batch: Batch, usable: np.ndarray) -> ObservationUse:
    H = batch.operator
    return ObservationUse(H, batch.offset, H, _all(usable), batch.scaled(batch.system.error))


def persistent(carried: AugmentedErrors) -> Method:
    def use(batch: Batch, usable: np.ndarray) -> ObservationUse:
        H = batch.operator
        loadings = batch.pooled_size[:, None] * carried.loadings[batch.rows]
        return ObservationUse(
            H, batch.offset, H, _all(usable), batch.scaled(carried.process.white), loadings
        )

    return use


def inflated(method: Method, factor: float) -> Method:
    def use(batch: Batch, usable: np.ndarray) -> ObservationUse:
        uninflated = method(batch, usable)
        return uninflated._replace(error=factor * uninflated.error)

    return use


def _plainly(batch: Batch, combine: csr_array, error: np.ndarray) -> ObservationUse:
    H = batch.interpolation
    return ObservationUse(H, batch.system.mean_innovation[batch.rows], H, combine, error)


def _all(usable: np.ndarray) -> csr_array:
    return thinning.picking(np.flatnonzero(usable), len(usable))
