"""Predict blocks of dates that the fit has not seen, beside today's practice."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import ndtr

from bayes_reperr.archive.gaps import mean_of_present, variance_of_present
from bayes_reperr.archive.network import SiteNetwork
from bayes_reperr.archive.pairing import Archive
from bayes_reperr.inference.approximate import draws_near
from bayes_reperr.inference.estimate import Estimate, Reducer
from bayes_reperr.inference.predictor import Predictor, PredictorSum
from bayes_reperr.inference.protocol import Draw
from bayes_reperr.inference.sampler import Samples
from bayes_reperr.inference.scores import crps, joint_log_score
from bayes_reperr.inference.threads import in_parallel
from bayes_reperr.progress import stage
from bayes_reperr.theory import ObservationLaw

FOLDS = 5
METHODS = ("fit", "practice")
_DRAWS = 40
_FEWEST_REPORTS = 5


def cross_validate(
    archive: Archive,
    network: SiteNetwork,
    reducer: Reducer,
    whole: Estimate,
    samples: Sequence[Samples],
    seed: int,
) -> xr.Dataset:
    """Refit without each block in turn; or without the last alone, if that means sampling again."""
    observed = archive.truth @ network.truth_operator.T
    interpolated = archive.forecast @ network.forecast_operator.T
    scored, results = network.independent, []
    splits = folds(len(archive.dates), whole.model.effective_dates)
    if any(part.target.metric == "adapted" for part in samples):
        splits = splits[-1:]

    def predict(fold: int) -> xr.Dataset:
        train, test = splits[fold]
        estimate = Estimate.of(archive.on(train), reducer, whole.cycles.names)
        predictor = _refit(estimate, network, samples, seed)
        bias, variance = practice(observed[train] - interpolated[train])
        predictions = [
            (predictor.mean(archive.forecast[test], archive.dates[test]), predictor.covariance),
            (interpolated[test] + bias, np.diag(variance)),
        ]
        methods = [_score(observed[test], *pair, scored) for pair in predictions]
        result = xr.concat(methods, "predictor").assign(
            observed=(("time", "site"), observed[test]),
            interpolated=(("time", "site"), interpolated[test]),
            count=("time", np.isfinite(observed[np.ix_(test, scored)]).sum(axis=1)),
            fold=("time", np.full(len(test), fold)),
        )
        return result.assign_coords(time=archive.dates.values[test])

    with stage("Scoring held-out dates", len(splits)) as advance:
        for result in in_parallel(predict, range(len(splits))):
            results.append(result)
            advance(1)
    return xr.concat(results, "time").assign_coords(
        site=network.sites.names, predictor=list(METHODS)
    )


def folds(dates: int, effective_dates: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Training and test positions. A gap of two correlation times keeps them apart."""
    gap = min(int(2 * (dates / effective_dates - 1)), dates // 10)
    return [
        (np.r_[: max(test[0] - gap, 0), min(test[-1] + 1 + gap, dates) : dates], test)
        for test in np.array_split(np.arange(dates), FOLDS)
    ]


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


def _refit(
    estimate: Estimate, network: SiteNetwork, samples: Sequence[Samples], seed: int
) -> Predictor:
    """A predictor of the archive's own values at the sites, noise and all."""
    H, total = network.truth_operator, PredictorSum(estimate, network)
    known = ((H * estimate.noise_sd**2) @ H.T).toarray()

    def evaluate(draw: Draw) -> tuple[ObservationLaw, np.ndarray]:
        law, inferred = draw.observed_by(H), draw.inferred_noise
        noise = known if inferred is None else known + H @ inferred @ H.T
        return law, law.representation_error + noise

    parameters = draws_near(estimate.model.targets, samples, _DRAWS, seed)
    for law, error in estimate.map_draws(evaluate, parameters, seed):
        total.add(law, error)
    return total.predictor()


def _score(
    observed: np.ndarray, mean: np.ndarray, covariance: np.ndarray, scored: np.ndarray
) -> xr.Dataset:
    errors, sd = observed - mean, np.sqrt(covariance.diagonal())
    joint = joint_log_score(errors[:, scored], covariance[np.ix_(scored, scored)])
    by_site = {"mean": mean, "pit": ndtr(errors / sd), "crps": crps(errors, sd)}
    variables = {name: (("time", "site"), values) for name, values in by_site.items()}
    return xr.Dataset({**variables, "log_score": ("time", joint)})
