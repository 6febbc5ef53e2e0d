"""The cover of the 90% intervals for the bias and R_f, where the errors have mixed time scales.

The shared parameters are drawn about their mode, after the first replicate of each case.

python -m analyses.inference.time_scales [REPLICATES [CASE...]]
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from analyses.inference.quick import operators_of
from bayes_reperr.archive import training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.problem import Problem, problem_of
from bayes_reperr.systems import terrain
from bayes_reperr.systems.gaussian import red_noise
from bayes_reperr.systems.time_scales import SharedAndLocal
from bayes_reperr.theory import converse_density

DATES = 1000
Case = Callable[[int], tuple[Problem, np.ndarray, Callable[[np.ndarray], np.ndarray]]]
"""From a seed to a problem, its R_f, and its bias as a function of the forecast."""


def stations(system: SharedAndLocal, seed: int, *, winters: bool = False) -> tuple:
    """With `winters`, 90 days of each year are kept, less a tenth of them and of their reports."""
    forecast, reports = system.simulate(DATES * (4 if winters else 1), seed)
    if winters:
        rng = np.random.default_rng([seed, 1])
        reports[rng.random(reports.shape) < 0.1] = np.nan
        reports[(np.arange(len(reports)) % 365 >= 90) | (rng.random(len(reports)) < 0.1)] = np.nan
    archive, network, _ = training.at_sites(
        system.table(forecast, reports), ForecastSources(forecast), Notes()
    )
    problem = problem_of(ModelSpec("sites"), archive, network, seed, Notes())
    return problem, system.lagged(0), system.bias


def field(seed: int) -> tuple:
    """The leading unresolved pattern has a lag-one correlation of 0.95, and the others of 0.3."""
    system, rng = terrain((2, 2), ratio=2).with_sites(range(0, 40, 4)), np.random.default_rng(seed)
    (truth, forecast), law = system.simulate(DATES, seed=seed, lag_one=0.7), system.attractors
    regression, unresolved = converse_density(law)
    patterns, sizes, _ = np.linalg.svd(unresolved, full_matrices=False)
    noise = red_noise(rng, DATES, len(sizes), np.where(np.arange(len(sizes)) < 1, 0.95, 0.3))
    anomalies = forecast.values.reshape(DATES, -1) - law.forecast_mean
    values = law.truth_mean + anomalies @ regression.T + noise * sizes @ patterns.T
    archive, _ = training.of_fields(
        truth.copy(data=values.reshape(truth.shape)), ForecastSources(forecast), Notes()
    )
    network = ReadOptions().network(system.sites, archive.fine, archive.coarse, Notes())
    forms = system.closed_forms()
    problem = problem_of(ModelSpec("grid"), archive, network, seed, Notes())
    return problem, forms.observation_error, forms.bias


SLOW_SHARED = SharedAndLocal()
CASES: dict[str, Case] = {
    "slow shared": partial(stations, SLOW_SHARED),
    "slow local": partial(stations, SharedAndLocal(12, 0.0, 0.9)),
    "white": partial(stations, SharedAndLocal(12, 0.0, 0.0)),
    "winters": partial(stations, replace(SLOW_SHARED, sites=8, local_lag_one=0.4), winters=True),
    "grid": field,
}


def study(case: Case, replicates: int) -> pd.DataFrame:
    made, rows = [case(seed) for seed in range(replicates)], []
    found = operators_of(((one[0], seed) for seed, one in enumerate(made)), laplace=True)
    for operators, (_, Rf, bias) in zip(found, made, strict=True):
        known = {"bias_offset": bias(operators["forecast_mean"].values), "Rf": Rf}
        of_bias, of_Rf = (
            (operators[f"{name}_lower"].values <= x) & (x <= operators[f"{name}_upper"].values)
            for name, x in known.items()
        )
        rows.append(
            {
                "bias": of_bias.mean(),
                "variances": of_Rf.diagonal().mean(),
                "covariances": of_Rf[np.triu_indices(len(Rf), 1)].mean(),
                "sd of the bias": np.mean(
                    operators["bias_offset_upper"] - operators["bias_offset_lower"]
                ).item()
                / 3.29,
            }
        )
    return pd.DataFrame(rows).agg(["mean", "sem"])


if __name__ == "__main__":
    print(f"Exact sd of the first case's bias: {SLOW_SHARED.variance_of_mean(DATES) ** 0.5:.3f}")
    for name in sys.argv[2:] or CASES:
        table = study(CASES[name], int(sys.argv[1]) if sys.argv[1:] else 200)
        print(name, table.round(3).to_string(), sep="\n", flush=True)
