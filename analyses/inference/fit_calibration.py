"""Ranks and cover of known values, from the reading of an archive to its operators.

A fit scales its priors to the archive, so the systems cannot be drawn from them. Each replicate
instead takes four random sites of `terrain`. Every other one is serially correlated, and its white
instrument error then breaks the assumption of one time scale.

python -m analyses.inference.fit_calibration [REPLICATES [CASE...]]
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

from bayes_reperr.archive import training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.inference import Inferred, infer
from bayes_reperr.models.stations.problem import problem_of
from bayes_reperr.systems import GaussianSystem, terrain

CASES = ("grid", "sites", "sites with gaps", "student")
DATES, SITES, LAG_ONE, TAILS = 400, 4, 0.6, stats.t(5)


def fitted(case: str, system: GaussianSystem, seed: int) -> Inferred:
    truth, forecast = system.simulate(DATES, seed=seed, lag_one=LAG_ONE * (seed % 2))
    if case == "grid":
        archive, _ = training.of_fields(truth, ForecastSources(forecast), notes := Notes())
        network = ReadOptions().network(system.sites, archive.fine, archive.coarse, notes)
        return infer(problem_of(ModelSpec("grid"), archive, network, seed, notes), seed=seed)

    obs, forms = system.reports(truth, seed=seed), system.closed_forms()
    values = obs["value"].to_numpy().reshape(DATES, SITES).copy()
    if case == "student":
        states = forecast.values.reshape(DATES, -1)
        mean = np.array([system.network.forecast_operator @ x + forms.bias(x) for x in states])
        sd = np.sqrt(forms.observation_error.diagonal())
        values = mean + sd / TAILS.std() * TAILS.ppf(stats.norm.cdf((values - mean) / sd))
    if case == "sites with gaps":  # A quarter at random, and the first site starts half-way.
        values[np.random.default_rng([seed, 2]).random(values.shape) < 0.25] = np.nan
        values[: DATES // 2, 0] = np.nan
    obs = obs.assign(value=values.ravel()).dropna()
    archive, network, _ = training.at_sites(obs, ForecastSources(forecast), notes := Notes())
    spec = ModelSpec("sites", family="student" if case == "student" else "gaussian")
    return infer(problem_of(spec, archive, network, seed, notes), seed=seed)


def replicate(case: str, seed: int) -> dict[str, float]:
    """Ranks at the first site, and the cover of the 90% intervals at all."""
    rng = np.random.default_rng([seed, 3])
    system = terrain((2, 2), ratio=2).with_sites(np.sort(rng.choice(40, SITES, replace=False)))
    found, forms = fitted(case, system, seed), system.closed_forms()
    bias, traces = forms.bias(found.estimate.forecast_mean), found.posterior["derived"]
    below = {
        "R_f": traces["representation_sd"].values[..., 0] ** 2 < forms.representation_error[0, 0],
        "bias": traces["bias_offset"].values[..., 0] < bias[0],
    }
    if case == "student":
        below["freedom"] = found.samples[-1].draws["degrees_of_freedom"] < TAILS.args[0]
    row = {f"rank of {k}": (x.sum() + rng.random()) / (x.size + 1) for k, x in below.items()}
    known = {"Rf": forms.observation_error, "bias_offset": bias, "bias_slope": forms.bias_slope}
    for name, exact in known.items():
        lower, upper = (found.operators[f"{name}_{end}"].values for end in ("lower", "upper"))
        inside = (lower <= exact) & (exact <= upper)
        row[f"cover of {name}"] = (inside.diagonal() if name == "Rf" else inside).mean()
    return row | {"converged": found.diagnostics.converged}


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    band = stats.kstwo.ppf(0.95, count)
    for case in sys.argv[2:] or CASES:
        table = pd.DataFrame([replicate(case, seed) for seed in range(count)])
        print(f"{case}: {table['converged'].sum()} of {count} converged; band {band:.3f}")
        for name, cover in table.filter(like="cover of").items():
            halves = ", ".join(f"{cover[start::2].mean():.3f}" for start in (0, 1))
            print(f"  {name}: {cover.mean():.3f} +/- {cover.sem():.3f} (white, serial: {halves})")
        for name, ranks in table.filter(like="rank of").items():
            print(f"  {name}: {stats.kstest(ranks, 'uniform').statistic:.3f}", flush=True)
