"""Fit every extension to Gaussian data, and the rival families to data that are not.

python -m analyses.inference.families
"""

import numpy as np
import pandas as pd
from scipy import stats

import bayes_reperr
from bayes_reperr.systems import folded, terrain

DATES, SITES = 1000, 8
EXTENSIONS = {
    "gaussian": {},
    **{name: {"family": name} for name in ("student", "gross", "lognormal", "censored")},
    "variance": {"variance": ["gradient", "level"]},
}


def ranked(fits: dict[str, bayes_reperr.Fit], forecast: object) -> pd.DataFrame:
    """Each log score less the Gaussian's, and the largest move of a quantile in its deviations."""
    usual, rows = bayes_reperr.predict(fits["gaussian"], forecast), {}
    for name, fit in fits.items():
        table = bayes_reperr.compare(fits["gaussian"], fit).sort_index()
        moves = abs(bayes_reperr.predict(fit, forecast)["quantiles"] - usual["quantiles"])
        rows[name] = {
            "log score": table["log_score"].iloc[1] - table["log_score"].iloc[0],
            "error": table["log_score_error"].iloc[:2].max(),
            "quantiles": (moves / usual["sd"]).quantile(0.99, moves.dims).item(),
            "converged": fit.converged,
        }
    return pd.DataFrame(rows).T.infer_objects().round(4)


def of_errors() -> None:
    system, rng = terrain((2, 3)), np.random.default_rng(0)
    truth, forecast = system.simulate(DATES)
    forecast, obs = forecast.copy(data=forecast.values + 273), system.reports(truth)
    forms = system.closed_forms()
    anomalies = forecast.values.reshape(DATES, -1) - 273 - forms.forecast_mean
    mean = 273 + forms.observation_mean + anomalies @ forms.corrected_operator.T
    errors, sd = (
        273 + obs["value"].to_numpy().reshape(DATES, -1) - mean,
        forms.observation_error.diagonal() ** 0.5,
    )
    wild = np.where(rng.random(errors.shape) < 0.05, rng.uniform(-15, 15, errors.shape), errors)
    archives = {
        "gaussian": (errors, list(EXTENSIONS)),
        "student": (sd * stats.t.ppf(stats.norm.cdf(errors / sd), 4), list(EXTENSIONS)[:3]),
        "gross": (wild, list(EXTENSIONS)[:3]),
    }
    variances = {}
    for archive, (values, names) in archives.items():
        table = obs.assign(value=(mean + values).ravel()).query(f"site < 'S{SITES:02d}'")
        data = {"obs": table, "forecast": forecast, "progress": False}
        fits = {name: bayes_reperr.fit(**data, **EXTENSIONS[name]) for name in names}
        print(f"{archive} data", ranked(fits, forecast).to_string(), sep="\n", flush=True)
        variances[archive] = {k: fit.operators["Rf"].values.diagonal() for k, fit in fits.items()}
    for name, found in variances["gross"].items():
        ratio = found / variances["gaussian"]["gaussian"]
        print(f"With gross errors, {name}: {ratio.min():.2f} to {ratio.max():.2f} of the clean R_f")


def of_attractors() -> None:
    truth, forecast = folded(0).simulate(DATES)
    data = {"truth": truth, "forecast": forecast, "sites": folded(0).sites, "progress": False}
    options = {
        "gaussian": {"model": "dense"},
        "regimes": {"regimes": 2},
        "map": {"map": "flexible"},
    }
    fits = {name: bayes_reperr.fit(**data, **more) for name, more in options.items()}
    print("gaussian fields", ranked(fits, forecast).to_string(), sep="\n")


if __name__ == "__main__":
    of_errors()
    of_attractors()
