"""Analyse observations with a fit, and map the analysis back to the true attractor."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from bayes_reperr.archive import memory
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.gaps import by_pattern
from bayes_reperr.errors import InputError
from bayes_reperr.inference.predictive.family import FamilyPredictive
from bayes_reperr.inference.predictive.gaussian import SparsePredictive
from bayes_reperr.inference.sampling.diagnostics import rhat
from bayes_reperr.inference.sampling.draws import thin
from bayes_reperr.inference.sparse_covariance import SparseCovariance
from bayes_reperr.inference.states.family_chain import FamilyStates
from bayes_reperr.models.linear import pooled
from bayes_reperr.models.stations.fitted import StationFit
from bayes_reperr.models.stations.gaussian import gaussian_predictive
from bayes_reperr.models.stations.operators.sparse_factors import SparseDraw, sparse_draws
from bayes_reperr.models.stations.protocol import Draw, MapDraw
from bayes_reperr.models.stations.temporal import in_parts
from bayes_reperr.theory import converse_density
from bayes_reperr.theory.linalg import pseudo_inverse, row_norms
from bayes_reperr.threads import in_parallel

_DRAWS = 40
_STATE_DRAWS = 400
_SIZE_STEP = 0.01
"""Dates whose errors have the same size, to this share of it, have one gain."""
Fields = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Cases:
    """Dates that share a background error."""

    dates: Dates
    background: np.ndarray
    """(dates, M), under any transform of the fit's family."""
    root: np.ndarray
    """A square root of the background's covariance."""
    observed: np.ndarray
    """(dates, sites), with NaN where there is no observation."""
    instrument_sd: np.ndarray
    """The instrument error of each observation, (dates, sites)."""
    bias: np.ndarray
    """What each date adds to the archive's average bias, under any transform."""
    size: np.ndarray
    """The errors' deviations on each date over the usual ones, (dates, sites)."""


def linear(fit: StationFit, cases: Cases) -> Fields:
    """BLUE with R_predictive at each date's size, which allows for the operator's uncertainty."""
    observations = gaussian_predictive(fit.operators, fit.estimate)
    observed = cases.observed - cases.bias
    innovations = observed - observations.mean(cases.background, cases.dates)
    seen = observations.operator @ cases.root
    layer = fit.stations.points.layer
    sizes = pooled(cases.size, np.zeros(len(seen), int) if layer is None else layer)
    steps, step_of = np.unique(np.round(np.log(sizes) / _SIZE_STEP), axis=0, return_inverse=True)
    increment, variance = np.zeros((2, *cases.background.shape))
    for index, size in enumerate(np.exp(_SIZE_STEP * steps)):
        dates = step_of == index
        scaled = seen / size[:, None]
        if isinstance(observations, SparsePredictive):
            update = _sparse_update(
                cases.root, scaled, observations.covariance, innovations[dates] / size
            )
        else:
            R = observations.covariance - np.diag(fit.stations.instrument_sd**2)
            sd = cases.instrument_sd[dates]
            update = _update(cases.root, scaled, R, sd, innovations[dates] / size)
        increment[dates], variance[dates] = update
    analysis = cases.background + increment
    return {
        "analysis": analysis,
        "analysis_sd": np.sqrt(variance),
        "parameter_sd": _parameter_sd(fit, cases),
        "innovation": innovations,
        "residual": observed - observations.mean(analysis, cases.dates),
    }


def sampled(fit: StationFit, cases: Cases, observations: FamilyPredictive, notes: Notes) -> Fields:
    """The posterior under a family that is not Gaussian.

    Under a transform, the background is the prior's median, so the analysis is a median too. The
    mean would move cells that no observation reaches, and would make rain in dry ones.
    """
    rng = np.random.default_rng(fit.summary.seed)
    family = observations.errors.family.of_forecast
    restore = family.restore
    is_transformed = family.each(lambda member: bool(member.scale))
    sites = np.flatnonzero(np.isfinite(cases.observed).any(axis=0))
    memory.require(8 * len(sites) ** 2, f"Sampling with {len(sites)} sites", "Use fewer at once.")
    sampler = FamilyStates(observations, cases.root, sites, cases.background.mean(axis=0))
    batches = 1 + len(cases.dates) * (len(sites) + len(cases.root)) // 5000
    parts = []
    unmixed = 0
    for rows in np.array_split(np.arange(len(cases.dates)), min(batches, len(cases.dates))):
        evidence = cases.observed[np.ix_(rows, sites)], cases.dates[rows]
        bias = cases.bias[np.ix_(rows, sites)]
        draws = sampler.sample(*evidence, _STATE_DRAWS, rng, cases.background[rows], bias)
        centre = draws.mean(axis=(0, 1))
        if is_transformed.any():
            centre = np.where(is_transformed, np.median(draws, axis=(0, 1)), centre)
        empty = np.isnan(evidence[0]).all(axis=1, keepdims=True)
        centre = np.where(empty, restore(cases.background[rows]), centre)
        parts.append((centre, np.sqrt(((draws - centre) ** 2).mean(axis=(0, 1)))))
        with np.errstate(divide="ignore", invalid="ignore"):
            unmixed += (rhat(draws) > 1.1).sum()
    notes.add(unmixed, "values of the analysis", "rough, since their chains have an R-hat over 1.1")
    mean, sd = map(np.concatenate, zip(*parts, strict=True))

    def expected(forecast: np.ndarray) -> np.ndarray:
        parts = in_parts(observations, fit.temporal, forecast, cases.dates)
        means = [
            predictive.describe(forecast[run], cases.dates[run], [0.5]).mean
            for run, predictive in parts
        ]
        return np.vstack(means)

    return {
        "analysis": mean,
        "analysis_sd": sd,
        "innovation": cases.observed - expected(restore(cases.background)),
        "residual": cases.observed - expected(mean),
    }


def on_true_attractor(fit: StationFit, cases: Cases) -> Fields:
    """x_t given the background and the observations, over the posterior.

    Its prior is the converse conversion density about the background. The result is therefore
    m_t + G_p (x_a - m_f) of HN's appendix, plus what the observations show of the unresolved
    scales.
    """
    estimate = fit.estimate
    H = fit.network.truth_operator
    forecast, cycle, observed = _without_cycles(fit, cases, H)

    def analyse(draw: Draw) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(draw, MapDraw) or estimate.kind != "field":
            raise InputError(
                "This fit has no true attractor. Leave out --true-state, or fit a fine field."
            )
        attractors = draw.attractors()
        Gp, unresolved = converse_density(attractors)
        mean = attractors.truth_mean + (forecast - attractors.forecast_mean) @ Gp.T
        root = np.hstack([Gp @ cases.root, unresolved])
        increment, variance = _update(
            root, H @ root, 0.0, cases.instrument_sd, observed - mean @ H.T
        )
        return mean + increment, variance

    draws = estimate.map_draws(analyse, thin(fit.posterior, _DRAWS)[0], fit.summary.seed)
    means, variances = map(np.array, zip(*draws, strict=True))
    sd = np.sqrt(variances.mean(axis=0) + means.var(axis=0, ddof=1))
    return {"true_analysis": means.mean(axis=0) + cycle, "true_analysis_sd": sd}


def _parameter_sd(fit: StationFit, cases: Cases) -> np.ndarray:
    """The spread of the analysis over posterior draws of S, R_f and the bias."""
    estimate = fit.estimate
    H = fit.network.truth_operator
    forecast, _, observed = _without_cycles(fit, cases, H)
    observed = observed - cases.bias

    def increment(draw: Draw) -> np.ndarray:
        distribution = draw.observed_by(H)
        inferred = draw.inferred_noise
        R = distribution.representation_error
        sd = cases.instrument_sd
        if inferred is not None and estimate.kind == "reports":  # Whose mean `sd` already holds.
            R = R + inferred
            sd = 0 * sd
        expected = (
            distribution.observation_mean
            + (forecast - distribution.forecast_mean) @ distribution.corrected_operator.T
        )
        seen = distribution.corrected_operator @ cases.root
        return _update(cases.root, seen, R, sd, observed - expected)[0]

    def sparse_increment(draw: SparseDraw) -> np.ndarray:
        predictive = draw.observations(estimate)
        innovations = observed - predictive.mean(forecast, cases.dates)
        return _sparse_update(
            cases.root, predictive.operator @ cases.root, predictive.covariance, innovations
        )[0]

    parameters = thin(fit.posterior, _DRAWS)[0]
    seed = fit.summary.seed
    if fit.summary.sparse:
        increments = in_parallel(sparse_increment, sparse_draws(estimate, parameters, seed))
    else:
        increments = estimate.map_draws(increment, parameters, seed)
    return np.std(list(increments), axis=0, ddof=1)


def _sparse_update(
    root: np.ndarray, seen: np.ndarray, R: SparseCovariance, innovations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `_update`, but solved for the background's own variables, so that R stays sparse."""
    increments = np.zeros((len(innovations), len(root)))
    variances = np.tile(row_norms(root) ** 2, (len(innovations), 1))
    for present, dates in by_pattern(innovations):
        white = R.whitened(np.hstack([seen, innovations[dates].T]), present)[0]
        Z, white_innovations = np.split(white, [seen.shape[1]], axis=1)
        factor = np.linalg.cholesky(np.eye(Z.shape[1]) + Z.T @ Z)
        after, weights = (
            solve_triangular(factor, a, lower=True) for a in (root.T, Z.T @ white_innovations)
        )
        increments[dates] = weights.T @ after
        variances[dates] = (after**2).sum(axis=0)
    return increments, variances


def _update(
    root: np.ndarray,
    seen: np.ndarray,
    R: np.ndarray | float,
    sd: np.ndarray,
    innovations: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The Kalman increments K d and the analysis variances diag(B - K H B), for each date.

    K = B H' (H B H' + R + diag(sd^2))^-1, where B = U U', `root` is U and `seen` is H U.
    """
    total = seen @ seen.T + R
    cross = root @ seen.T
    prior = row_norms(root) ** 2
    increments = np.zeros((len(innovations), len(root)))
    variances = np.tile(prior, (len(innovations), 1))
    patterns = np.where(np.isfinite(innovations), sd, -1)
    distinct, pattern_of = np.unique(patterns, axis=0, return_inverse=True)
    for index, pattern_sd in enumerate(distinct):
        present = pattern_sd >= 0
        if present.any():
            part = (total + np.diag(pattern_sd**2))[np.ix_(present, present)]
            dates = pattern_of == index
            gain = cross[:, present] @ pseudo_inverse(part, np.sqrt(part.diagonal()))
            increments[dates] = innovations[np.ix_(dates, present)] @ gain.T
            variances[dates] -= (gain * cross[:, present]).sum(axis=1)
    return increments, variances.clip(0)


def _without_cycles(fit: StationFit, cases: Cases, H: csr_array) -> tuple[np.ndarray, ...]:
    """The background less its cycle, the truth's cycle, and the observations less theirs."""
    estimate = fit.estimate
    terms = fit.estimate.cycles.terms(cases.dates)
    cycle = terms @ estimate.truth_cycle
    return cases.background - terms @ estimate.forecast_cycle, cycle, cases.observed - cycle @ H.T
