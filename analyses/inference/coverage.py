"""The cover of 90% credible intervals under serial correlation, and the drift check's error rates.

python -m analyses.inference.coverage
"""

import numpy as np
import pandas as pd

from analyses.inference.quick import quick_operators
from bayes_reperr.inference.evaluation.drift import LEVEL, drift
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.systems import terrain

SYSTEM, DATES = terrain((3, 4)), 2000
ARCHIVES, DRIFT_ARCHIVES = range(100, 116), range(300)


def cover(model: str, lag_one: float) -> dict[str, str]:
    forms, rows = SYSTEM.closed_forms(), []
    for found in quick_operators(SYSTEM, ModelSpec(model), DATES, ARCHIVES, lag_one, laplace=True):
        inside = {
            name: ((found[f"{name}_lower"] <= exact) & (exact <= found[f"{name}_upper"])).values
            for name, exact in (("Rf", forms.observation_error), ("bias_slope", forms.bias_slope))
        }
        rows.append(
            {"variances": inside["Rf"].diagonal().mean(), "slopes": inside["bias_slope"].mean()}
        )
    return {name: f"{x.mean():.3f} +/- {x.sem():.3f}" for name, x in pd.DataFrame(rows).items()}


def alarm_rate(lag_one: float, shift: float) -> float:
    """On least-squares residuals whose mean moves by `shift` standard deviations in all."""
    alarms, effective = [], DATES * (1 - lag_one**2) / (1 + lag_one**2)
    for seed in DRIFT_ARCHIVES:
        truth, forecast = (
            x.values.reshape(DATES, -1) for x in SYSTEM.simulate(DATES, seed=seed, lag_one=lag_one)
        )
        sd = np.sqrt(SYSTEM.closed_forms().representation_error.diagonal())
        y = truth @ SYSTEM.network.truth_operator.T / sd + np.linspace(0, shift, DATES)[:, None]
        X = np.column_stack([np.ones(DATES), forecast])
        residuals = y - X @ np.linalg.lstsq(X, y)[0]
        alarms.append(min(drift(residuals, effective).values()) < LEVEL)
    return float(np.mean(alarms))


if __name__ == "__main__":
    for lag_one in (0, 0.5, 0.9):
        print(f"Lag one {lag_one}: alarms", [alarm_rate(lag_one, shift) for shift in (0, 0.5)])
        for model in ("grid", "sites"):
            print(f"  {model}", cover(model, lag_one), flush=True)
