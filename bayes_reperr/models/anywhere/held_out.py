"""Predict each block of time without its own observations, beside the baseline."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayes_reperr.archive.observations import Observations
from bayes_reperr.inference.evaluation.scores import AIDED, METHODS, POINT_MASS, totals
from bayes_reperr.inference.families.family import Family, normal_log_density
from bayes_reperr.inference.families.positive import Censored
from bayes_reperr.inference.predictive.family import sequential
from bayes_reperr.models.anywhere.baseline import usual_at, usual_errors
from bayes_reperr.models.anywhere.design import Design
from bayes_reperr.models.anywhere.latent import transformed
from bayes_reperr.models.anywhere.margins import Margins
from bayes_reperr.models.anywhere.posterior import Coefficients, KernelPosterior
from bayes_reperr.models.anywhere.prediction import Prediction
from bayes_reperr.models.anywhere.search import Mode
from bayes_reperr.progress import stage

MOST_SCORED, MOST_JOINT = 8000, 300
"""The most observations in one block of time; and in one joint density, if values may be hidden."""
_DRAWS = 200


def cross_validate(design: Design, mode: Mode, observations: Observations, seed: int) -> xr.Dataset:
    """Score each block of time under the posterior that leaves it out.

    The last block follows all the others, so it is also scored given the observations before it.
    """
    by_fold = []
    count = mode.fold.max() + 1
    with stage("Scoring held-out dates", count) as advance:
        for fold in range(count):
            train = observations.where(mode.fold != fold)
            test = observations.where(mode.fold == fold)
            posterior = without_block(design, mode, fold, seed)
            past = observations if fold == count - 1 else None
            posterior = posterior.held_in_size(transformed(posterior.families, train))
            by_fold.append(predictions(posterior, usual_errors(train), test, fold, past))
            advance(1)
    return joined(by_fold)


def without_block(design: Design, mode: Mode, fold: int, seed: int) -> KernelPosterior:
    """The posterior without one block of time, whose times it takes to be later than its own."""
    rng = np.random.default_rng([seed, 21, fold])
    parts = []
    for part, whole in mode.hierarchies.items():
        rest = whole.given(mode.terms.total(part, mode.dispersion, fold).about(mode.points[part]))
        normal = rng.standard_normal((len(rest.mean), _DRAWS))
        parts.append(Coefficients(rest.mean, rest.departures(normal), rest.sd))
    last = float(mode.window[mode.fold < fold].max(initial=-np.inf))
    design = replace(
        design, effects=[replace(effects, last_day=last) for effects in design.effects]
    )
    return KernelPosterior(design, mode.latent.families, *parts)


def predictions(
    posterior: KernelPosterior,
    usual: pd.DataFrame,
    test: Observations,
    fold: int,
    past: Observations | None,
) -> xr.Dataset:
    """What held_out.nc holds of one block. The baseline has the other blocks' `usual_errors`."""
    test = test.where(_some(test))
    date = np.unique(test["window"], return_inverse=True)[1]
    scored = {
        "fit": scores(Prediction.of(posterior, test), date),
        "practice": _practice(posterior, usual, test, date),
    }
    observed = xr.Dataset(
        {
            "observed": ("report", test["value"]),
            "interpolated": ("report", test["forecast"]),
            "count": ("time", np.bincount(date)),
            "fold": ("time", np.full(date.max() + 1, fold)),
        },
        {
            "time": test.dates.values,
            "date": ("report", date, {"long_name": "position along time"}),
            "platform": ("report", test["site"].astype(object)),
            **test.coordinates("report"),
        },
        {POINT_MASS: 1} if any(family.censors for family in posterior.families) else {},
    )
    dataset = observed.assign(
        xr.concat(list(scored.values()), "predictor").assign_coords(predictor=list(METHODS))
    )
    if past is None:
        return dataset
    if not any(family.hides for family in posterior.families):
        before = pd.Series(test["day"]).groupby(date).transform("min").to_numpy()
        scored[AIDED] = scores(Prediction.of(posterior, test, past, before), date)
    forward = xr.concat(
        [totals(observed.assign(of_method)) for of_method in scored.values()], "forward_predictor"
    )
    return dataset.assign(forward=forward.assign_coords(forward_predictor=list(scored)))


def joined(blocks: Sequence[xr.Dataset]) -> xr.Dataset:
    """The blocks' scores, one after the other in time. Only the last keeps its forward scores."""
    starts = np.cumsum([0, *(block.sizes["time"] for block in blocks)])
    plain = [block.drop_dims(["forward_predictor", "total"], errors="ignore") for block in blocks]
    by_report = [
        block.drop_dims("time").assign_coords(date=block["date"].variable + start)
        for block, start in zip(plain, starts, strict=False)
    ]
    by_time = xr.concat([block.drop_dims("report") for block in plain], "time")
    return by_time.assign(xr.concat(by_report, "report").data_vars).assign(
        forward=blocks[-1]["forward"]
    )


def scores(prediction: Prediction, date: np.ndarray) -> xr.Dataset:
    """Each observation's mean, sd, PIT and CRPS, and the joint log score of each date."""
    observations = prediction.observations
    families = prediction.posterior.families
    errors, log_slope, doubt = prediction.alone.latent(observations["value"])
    if any(family.hides for family in families):
        density = np.zeros(len(errors))
        rng = np.random.default_rng(0)
        for (_, variable), members in observations.rows.groupby([date, "variable"]).indices.items():
            members = members[KDTree(prediction.errors.marks.place[members]).indices]
            for rows in np.array_split(members, -(-len(members) // MOST_JOINT)):
                block = errors[None, rows], doubt[None, rows], prediction.errors.among(rows[None])
                density[rows] = sequential(families[variable], *block, rng)[0] / len(rows)
    else:
        of_past, W = prediction.whitening(date)
        density = normal_log_density(
            (of_past + W @ errors) / W.diagonal(), 0 * errors, 1 / W.diagonal()
        )
    return _judged(prediction.margins, observations, density + log_slope, date)


def _practice(
    posterior: KernelPosterior, usual: pd.DataFrame, test: Observations, date: np.ndarray
) -> xr.Dataset:
    """The baseline's scores. Where the fit gives zero a probability, the baseline must too."""
    # A variable may have observations in the held-out block alone.
    baseline = usual_at(usual, test).fillna(usual_at(usual_errors(test), test.assign(site="")))
    families = [Censored(power=1) if family.censors else Family() for family in posterior.families]
    moments = test["forecast"] + baseline["mean"].to_numpy(), np.sqrt(baseline["var"].to_numpy())
    margins = Margins.of(families, test["variable"], *moments)
    density = np.zeros(len(test))
    errors, _, doubt = margins.latent(test["value"])
    rng = np.random.default_rng(0)
    for family, members in zip(families, test.by_variable, strict=True):
        density[members] = family.observe(
            errors[members], doubt[members], 0 * errors[members], margins.sd[members], rng
        )[1]
    return _judged(margins, test, density, date)


def _judged(
    margins: Margins, observations: Observations, density: np.ndarray, date: np.ndarray
) -> xr.Dataset:
    (mean, sd, *_), (pit, crps) = margins.describe([0.5]), margins.judge(observations["value"])
    arrays: Mapping[str, np.ndarray] = {"mean": mean, "sd": sd, "pit": pit, "crps": crps}
    dataset = xr.Dataset({name: ("report", values) for name, values in arrays.items()})
    return dataset.assign(log_score=("time", -np.bincount(date, density)))


def _some(observations: Observations) -> np.ndarray:
    """Evenly spaced windows, and a random part of those if they are too large even so."""
    window = np.unique(observations["window"], return_inverse=True)[1]
    stride = min(-(-len(observations) // MOST_SCORED), (window.max() + 2) // 2)
    chosen = np.flatnonzero((window.max() - window) % stride == 0)
    return np.sort(np.random.default_rng(0).permutation(chosen)[:MOST_SCORED])
