"""Predict blocks of dates that the fit has not seen, beside today's practice."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_reperr import cluster
from bayes_reperr.archive.matching.site_archive import SiteArchive
from bayes_reperr.archive.series.cycles import Cycles
from bayes_reperr.archive.series.gaps import mean_of_present, variance_of_present
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.inference.evaluation.folds import folds, forward_fold
from bayes_reperr.inference.evaluation.scores import AIDED, METHODS, POINT_MASS, totals
from bayes_reperr.inference.families.error_model import ErrorModel
from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.families.positive import Censored
from bayes_reperr.inference.predictive.family import FamilyPredictive
from bayes_reperr.inference.predictive.gaussian import (
    DensePredictive,
    GaussianPredictive,
    SparsePredictive,
)
from bayes_reperr.inference.predictive.mixture import MixturePredictive
from bayes_reperr.inference.predictive.protocol import Predictive, Scored
from bayes_reperr.inference.sampling.approximate import draws_near
from bayes_reperr.inference.sampling.sampler import Samples
from bayes_reperr.inference.sampling.target import Parameters
from bayes_reperr.inference.sparse_covariance import SparseCovariance
from bayes_reperr.inference.temporal.model import TemporalModel
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.inference import average_of
from bayes_reperr.models.stations.predictive import mixture_of, with_family
from bayes_reperr.models.stations.problem import Problem
from bayes_reperr.models.stations.protocol import RegressionModel
from bayes_reperr.models.stations.state_study import study
from bayes_reperr.models.stations.temporal import archived, in_parts
from bayes_reperr.progress import stage

_DRAWS, _DRAWS_OF_LARGE_FIELDS, _LARGE = 40, 10, 10**7
"""Large is in fine cells times coarse ones. Few draws make the scores a little pessimistic."""
_FEWEST_OBSERVATIONS = 5


class Predictor(NamedTuple):
    observations: Predictive
    temporal: TemporalModel | None = None
    aided: bool = False

    def score(self, test: SiteArchive) -> xr.Dataset:
        network, observed, forecast, dates = test
        parts = []
        past = observed if self.aided else None
        for rows, predictive in in_parts(self.observations, self.temporal, forecast, dates, past):
            parts.append(
                predictive.score(observed[rows], forecast[rows], dates[rows], network.independent)
            )
        scored = Scored(*map(np.concatenate, zip(*parts, strict=True)))._asdict()
        return xr.Dataset(
            {name: (("time", "site")[: x.ndim], x) for name, x in scored.items()},
            {"time": dates.values},
        )


def cross_validate(
    problem: Problem, whole: Estimate, samples: Sequence[Samples], seed: int
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """Refit without each block in turn; or without the last alone, if that means sampling again.

    The last block follows all its training dates. Where the errors are modelled in time, the block
    before it is predicted from earlier dates alone too.

    Returns the predictions with their scores, and any analyses of the last block's states.
    """
    archive = problem.archive
    seen = problem.at_sites
    splits = folds(len(archive.dates), whole.model.effective_dates)
    if any(part.target.metric == "adapted" for part in samples):
        splits = splits[-1:]
    last = len(splits) - 1
    timed = isinstance(whole.model, RegressionModel)
    splits += [forward_fold(splits[-2])] if timed else []
    count = _DRAWS if len(archive.fine) * len(archive.coarse) < _LARGE else _DRAWS_OF_LARGE_FIELDS

    def predict(fold: int) -> tuple[xr.Dataset, xr.Dataset | None]:
        train, test = splits[fold]
        estimate = problem.estimate(whole.cycles.names, train)
        temporal = None
        parameters = draws_near(estimate.model.targets, samples, count, seed)
        observations = of_archive(problem, estimate, parameters, seed)
        if timed:
            latent = FamilyPredictive.of(observations).latent
            errors = archived(estimate, latent, seen.on(train), seed)
            exact = np.zeros(len(seen.network.sites))
            temporal = TemporalModel.of(errors, exact, seed, remembering=fold >= last)
        baseline = practice_on(seen.on(train), problem.sparse, point_mass(whole, seen))
        methods = {"fit": Predictor(observations, temporal), "practice": Predictor(baseline)}
        methods |= (
            {AIDED: Predictor(observations, temporal, True)} if timed and fold >= last else {}
        )
        predicted = predictions(
            methods, seen.on(test), fold, forward=fold >= last, single=problem.sparse
        )
        return predicted, study(
            problem, estimate, observations, splits[fold], seed
        ) if fold == last else None

    with stage("Scoring held-out dates", len(splits)) as advance:
        # A sparse fold keeps the cores busy by itself, and two at once would double the memory.
        map_folds = map if problem.sparse and not cluster.in_use() else cluster.spread
        results: list[tuple[xr.Dataset, xr.Dataset | None]] = []
        for result in map_folds(predict, range(len(splits))[::-1]):  # The longest jobs first.
            results.insert(0, result)
            advance(1)
    blocks = [predicted.drop_dims("forward_predictor", errors="ignore") for predicted, _ in results]
    forward = xr.concat([predicted["forward"] for predicted, _ in results[last:][::-1]], "time")
    attrs = {POINT_MASS: 1} if point_mass(whole, seen) else {}
    held_out = xr.concat(blocks[: last + 1], "time").assign(forward=forward).assign_attrs(attrs)
    return with_layers(with_screened(held_out, problem), seen.network.sites), results[last][1]


def of_archive(
    problem: Problem, estimate: Estimate, parameters: Sequence[Parameters], seed: int
) -> Predictive:
    """The predictive distribution of the archive's own values at the sites, noise and all."""
    network = problem.network
    if mixture := mixture_of(estimate, parameters):
        H = network.truth_operator.toarray()
        return MixturePredictive(mixture, H, estimate.known_noise(network))
    average = average_of(estimate, parameters, network, seed, sparse=problem.sparse)
    return with_family(average.predictive, estimate)


def predictions(
    methods: Mapping[str, Predictor], test: SiteArchive, fold: int, *, forward: bool, single: bool
) -> xr.Dataset:
    """What held_out.nc holds of some dates. `single` precision at the sites halves its memory."""
    network, observed, forecast, _ = test
    observed_variables = {
        "observed": (("time", "site"), observed),
        "count": ("time", np.isfinite(observed[:, network.independent]).sum(axis=1)),
    }
    scored = {name: predictor.score(test) for name, predictor in methods.items()}
    dataset = xr.concat([scored[name] for name in METHODS], "predictor")
    dataset = dataset.map(lambda x: x.astype("f4") if single and "site" in x.dims else x).assign(
        observed_variables
    )
    dataset = dataset.assign(
        interpolated=(("time", "site"), test.interpolated),
        forecast=(("time", "coarse_cell"), forecast),
        fold=("time", np.full(len(observed), fold)),
    )
    if forward:
        method_totals = [totals(scores.assign(observed_variables)) for scores in scored.values()]
        dataset["forward"] = xr.concat(method_totals, "forward_predictor").assign_coords(
            forward_predictor=list(methods)
        )
    return dataset.assign_coords(site=network.sites.names, predictor=list(METHODS))


def with_screened(held_out: xr.Dataset, problem: Problem) -> xr.Dataset:
    """Keep any observations that were screened out, apart from the `observed` ones."""
    held_out = held_out.drop_vars("screened", errors="ignore")
    if problem.screening is None:
        return held_out
    values = xr.DataArray(
        problem.screening.values, {"time": problem.archive.dates.values}, ("time", "site")
    )
    return held_out.assign(screened=values)


def with_layers(held_out: xr.Dataset, sites: Sites) -> xr.Dataset:
    """Add the labels that tell a joint fit's sites apart."""
    return held_out.assign_coords(sites.coordinates) if len(sites.points.layers) > 1 else held_out


def point_mass(estimate: Estimate, archive: SiteArchive) -> Family | None:
    """The fit's family, if it gives a probability to zeros that the archive has."""
    family = estimate.errors.family
    return (
        family
        if (family.each(lambda member: member.censors) & (archive.observed == 0)).any()
        else None
    )


def practice(innovations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each site's mean bias and variance.

    The pooled values of the network serve a site with too few observations, or whose innovations
    never vary, as at a dry rain gauge.
    """
    bias = mean_of_present(innovations)
    variance = variance_of_present(innovations)
    if np.isnan(innovations).all():  # A layer may have observations in the held-out block alone.
        return bias, variance
    enough = np.isfinite(innovations).sum(axis=0) >= _FEWEST_OBSERVATIONS
    pooled = np.nanvar(innovations) + np.finfo(float).tiny
    return (
        np.where(enough, bias, np.nanmean(innovations)),
        np.where(enough & (variance > 1e-10 * pooled), variance, pooled),
    )


def practice_on(train: SiteArchive, sparse: bool, censoring: Family | None) -> Predictive:
    """The baseline: interpolation, with a constant bias and variance at each site.

    Where the fit gives zero a probability, the baseline must too.
    """
    Hf = train.network.forecast_operator.toarray()
    innovations = train.observed - train.interpolated
    none = Cycles.over((), train.dates)
    bias, variance = np.zeros((2, len(Hf)))
    for members in train.network.sites.points.by_layer.values():
        bias[members], variance[members] = practice(innovations[:, members])
    mean = bias, Hf, np.zeros(Hf.shape[1]), none, np.zeros((len(Hf), 0))
    plain = (
        SparsePredictive(*mean, SparseCovariance.of_variances(variance))
        if sparse
        else DensePredictive(*mean, np.diag(variance))
    )
    return clipped_at_zero(plain, censoring) if censoring else plain


def clipped_at_zero(observations: GaussianPredictive, family: Family) -> FamilyPredictive:
    """Censor a Gaussian distribution at zero, wherever this family censors."""
    parts = [Censored(power=1) if part.family.censors else Family() for part in family.parts]
    return FamilyPredictive(observations, ErrorModel(family.with_parts(parts)))
