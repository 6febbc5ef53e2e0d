"""The QuikSCAT winds in GPBoost: python vecchia.py COVARIANCE FORECAST TRAINING [TEST].

Each component has a bias that is linear in both forecast winds, and a process with a nugget,
which is independent between passes. The likelihood is Vecchia's, with GPBoost's own defaults.
"""

import sys

import gpboost
import numpy as np
import pandas as pd
import xarray as xr

forecast = xr.load_dataset(sys.argv[2])


def arrays(reports: pd.DataFrame) -> tuple[gpboost.GPModel, np.ndarray, np.ndarray]:
    at = forecast.interp({name: ("report", reports[name]) for name in ("time", "lat", "lon")})
    places = np.c_[
        reports["lat"], reports["lon"] * np.cos(np.radians(forecast["lat"].values.mean()))
    ]
    model = gpboost.GPModel(
        gp_coords=places,
        cov_function=sys.argv[1],
        gp_approx="vecchia",
        cluster_ids=reports["time"].factorize()[0],
    )
    return model, reports["value"].to_numpy(), np.c_[np.ones(len(reports)), at["u"], at["v"]]


training, *tests = (pd.read_csv(path, parse_dates=["time"]) for path in sys.argv[3:])
losses, misses = [], []
for variable, reports in training.groupby("variable"):
    fitted, y, X = arrays(reports)
    fitted.fit(y=y, X=X)
    for test in tests:
        model, y, X = arrays(test[test["variable"] == variable])
        misses.append(y - X @ np.ravel(fitted.get_coef()))
        losses.append(model.neg_log_likelihood(np.ravel(fitted.get_cov_pars()), misses[-1]))
if tests:
    errors = np.concatenate(misses)
    print(f"log score {sum(losses) / len(errors):.3f}, RMSE {np.sqrt(np.mean(errors**2)):.2f}")
