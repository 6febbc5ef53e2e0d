"""Predict blocks of dates that the fit has not seen, beside today's practice."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayes_reperr import cluster
from bayes_reperr.archive.series.cycles import Cycles
from bayes_reperr.archive.series.gaps import mean_of_present, variance_of_present
from bayes_reperr.inference.estimate import Estimate, Problem
from bayes_reperr.inference.evaluation.folds import folds
from bayes_reperr.inference.evaluation.scores import POINT_MASS
from bayes_reperr.inference.families.law import ErrorLaw
from bayes_reperr.inference.families.positive import Censored
from bayes_reperr.inference.observation.family import FamilyObservations
from bayes_reperr.inference.observation.gaussian import DenseObservations, SparseObservations
from bayes_reperr.inference.observation.of_fit import from_draws, with_family
from bayes_reperr.inference.observation.protocol import ObservationModel, Scored
from bayes_reperr.inference.observation.sparse_covariance import SparseCovariance
from bayes_reperr.inference.operators.sparse_factors import averaged, sparse_draws
from bayes_reperr.inference.sampling.approximate import draws_near
from bayes_reperr.inference.sampling.sampler import Samples
from bayes_reperr.inference.states.study import study
from bayes_reperr.progress import stage

METHODS = ("fit", "practice")
_DRAWS, _DRAWS_OF_LARGE_FIELDS, _LARGE = 40, 10, 10**7
"""Large is in fine cells times coarse ones. Few draws make the scores a little pessimistic."""
_FEWEST_REPORTS = 5


def cross_validate(
    problem: Problem, whole: Estimate, samples: Sequence[Samples], seed: int
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """Refit without each block in turn; or without the last alone, if that means sampling again.

    Returns the predictions with their scores, and any analyses of the last block's states.
    """
    archive, network = problem.archive, problem.network
    observed = problem.observed
    interpolated = archive.forecast @ network.forecast_operator.T
    point_mass = isinstance(problem.family, Censored) and bool((observed == 0).any())
    scored, results = network.independent, []
    splits = folds(len(archive.dates), whole.model.effective_dates)
    if any(part.target.metric == "adapted" for part in samples):
        splits = splits[-1:]
    count = _DRAWS if len(archive.fine) * len(archive.coarse) < _LARGE else _DRAWS_OF_LARGE_FIELDS

    def predict(fold: int) -> tuple[xr.Dataset, xr.Dataset | None]:
        train, test = splits[fold]
        estimate = problem.estimate(whole.cycles.names, train)
        parameters = draws_near(estimate.model.targets, samples, count, seed)
        observations: ObservationModel
        if problem.sparse:
            draws = list(sparse_draws(estimate, parameters, seed))
            observations = with_family(averaged(estimate, draws, network)[1], estimate)
        else:
            observations = from_draws(estimate, parameters, network, seed)
        rival = _practice(problem, observed[train] - interpolated[train], point_mass=point_mass)
        cases = observed[test], archive.forecast[test], archive.dates[test], scored
        methods = [
            _as_dataset(one.score(*cases), single=problem.sparse) for one in (observations, rival)
        ]
        result = xr.concat(methods, "predictor").assign(
            observed=(("time", "site"), observed[test]),
            interpolated=(("time", "site"), interpolated[test]),
            count=("time", np.isfinite(observed[np.ix_(test, scored)]).sum(axis=1)),
            fold=("time", np.full(len(test), fold)),
        )
        last = fold == len(splits) - 1
        states = study(problem, estimate, observations, splits[fold], seed) if last else None
        return result.assign_coords(time=archive.dates.values[test]), states

    with stage("Scoring held-out dates", len(splits)) as advance:
        # A sparse fold keeps the cores busy by itself, and two at once would double the memory.
        each = map if problem.sparse and not cluster.in_use() else cluster.spread
        for result in each(predict, range(len(splits))[::-1]):  # The longest job first.
            results.append(result)
            advance(1)
    held_out = xr.concat([scores for scores, _ in results[::-1]], "time")
    held_out = held_out.assign_coords(site=network.sites.names, predictor=list(METHODS))
    return held_out.assign_attrs({POINT_MASS: 1} if point_mass else {}), results[0][1]


def practice(innovations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each site's mean bias and variance.

    The network's serve a site with too few reports, or whose innovations never vary, as at a dry
    rain gauge.
    """
    bias, variance = mean_of_present(innovations), variance_of_present(innovations)
    enough = np.isfinite(innovations).sum(axis=0) >= _FEWEST_REPORTS
    pooled = np.nanvar(innovations) + np.finfo(float).tiny
    return (
        np.where(enough, bias, np.nanmean(innovations)),
        np.where(enough & (variance > 1e-10 * pooled), variance, pooled),
    )


def _practice(problem: Problem, innovations: np.ndarray, *, point_mass: bool) -> ObservationModel:
    """Where the fit gives zero a probability, practice must too: it is then clipped at zero."""
    Hf, (bias, variance) = problem.network.forecast_operator.toarray(), practice(innovations)
    (sites, cells), none = Hf.shape, Cycles.over((), problem.archive.dates)
    mean = bias, Hf, np.zeros(cells), none, np.zeros((sites, 0))
    plain = (
        SparseObservations(*mean, SparseCovariance.of_variances(variance))
        if problem.sparse
        else DenseObservations(*mean, np.diag(variance))
    )
    return FamilyObservations(plain, ErrorLaw(Censored(power=1))) if point_mass else plain


def _as_dataset(scored: Scored, *, single: bool) -> xr.Dataset:
    """With `single`, what is given for each site is in single precision, to halve its memory."""
    arrays = {
        k: v.astype("f4") if single and v.ndim == 2 else v for k, v in scored._asdict().items()
    }
    return xr.Dataset({k: (("time", "site")[: v.ndim], v) for k, v in arrays.items()})
