"""The cover of diagnose's intervals on twins, and its split of the srft ensemble's errors.

python -m analyses.innovations.diagnostics [cover|srft]
"""

import sys

import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from analyses.figures import panels, save
from analyses.real_data import splits
from bayes_reperr import diagnose, plots
from bayes_reperr.assimilation import Treatment, kalman_filter
from bayes_reperr.innovations import Innovations

MEMBERS = ["CMCG", "ETA", "GASP", "GFS", "JMA", "NGPS", "TCWB", "UKMO"]
SPIN_UP, REPLICATES = 30, 400


def cover(sites: int, cycles: int, assumed: float) -> pd.Series:
    """A Kalman filter on a drifting ring with R = I, which the filter takes to be `assumed` I.

    The exact values come from the filter's steady state, and from the Lyapunov equation for its
    true error. With the wrong gain, they are the biased ones that the identities should give.
    """
    x, identity = np.arange(sites), np.eye(sites)
    apart = np.minimum(abs(x[:, None] - x), sites - abs(x[:, None] - x))
    M, Q, R = 0.9 * np.roll(identity, 1, 0), 0.3 * np.exp(-apart / 2), assumed * identity
    own = solve_discrete_are(M.T, identity, Q, R)
    K = own @ np.linalg.inv(own + R)
    total = solve_discrete_lyapunov(M - M @ K, M @ K @ K.T @ M.T + Q) + identity
    products = {"R": (identity - K) @ total, "HBH": K @ total, "HAH": K @ total @ (identity - K).T}
    exact = {name: np.trace(product) / sites for name, product in products.items()}
    exact |= {
        "mean_innovation": 0,
        "consistency_ratio": (np.trace(own + R) / np.trace(total)) ** 0.5,
    }

    covers = []
    for seed in range(REPLICATES):
        rng = np.random.default_rng(seed)
        truth = rng.multivariate_normal(0 * x, Q, SPIN_UP + cycles, method="cholesky")
        for now, before in zip(truth[1:], truth, strict=False):
            now += M @ before
        run = kalman_filter(
            M, 0.0 * x, own, rng.normal(truth), Treatment(identity, R), model_error=Q
        )
        rows = run.innovations(sites=pd.DataFrame({"x": x})).query("time >= @SPIN_UP")
        rows = rows.assign(
            innovation=rows.eval("value - background"), residual=rows.eval("value - analysis")
        )
        given = Innovations.of(rows.drop(columns=["value", "background", "analysis"]), period=sites)
        found = diagnose(given).groups.loc["all"]
        covers.append({k: found[f"{k}_lower"] < v < found[f"{k}_upper"] for k, v in exact.items()})
    return pd.DataFrame(covers).mean()


def srft() -> None:
    file = splits.DATA / "stations" / "srft.csv.gz"
    found = diagnose(file, forecast_columns=MEMBERS, by=[], split=True, progress=False)
    binned = found.by_distance["all"]
    table = binned[[name for name in binned if binned[name].ndim]].to_dataframe()
    print(found, table.round(2).to_string(), sep="\n")
    figure, axes = panels(1, 2)
    figure.set_size_inches(9, 3.4)
    plots.covariance_by_distance(found, axes[0]).set(title="", ylabel="covariance (K²)")
    plots.split(found, axes[1]).set(title="", xlabel="variance (K²)")
    save(figure, "srft")


if __name__ == "__main__":
    if sys.argv[1:] != ["cover"]:
        srft()
    if sys.argv[1:] != ["srft"]:
        cases = [(40, 200, 1.0), (40, 200, 0.25), (40, 20, 1.0), (300, 2, 1.0)]
        table = pd.DataFrame({case: cover(*case) for case in cases}).T
        print(table.rename_axis(["sites", "cycles", "assumed R"]).round(3).to_string())
