"""Fits to real reports anywhere: QuikSCAT's swaths, and srft with a fifth of its stations withheld.

python -m analyses.real_data.anywhere [swaths|anywhere|sites ...]

The last two name the model that is fitted to srft.
"""

import sys
import time

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize
from scipy.sparse import coo_array
from scipy.stats import multivariate_normal, norm

import bayes_reperr
from analyses.real_data import splits
from analyses.real_data.stations import MEMBERS
from bayes_reperr.archive.space.geometry import SPHERE


def marginal(errors: np.ndarray, sd: np.ndarray) -> dict[str, float]:
    return {
        "each alone": -norm.logpdf(errors, 0, sd).mean(),
        "RMSE": np.sqrt(np.mean(errors**2)),
        "cover": np.mean(np.abs(errors) < norm.ppf(0.95) * sd),
    }


def scores(found: xr.Dataset, observed: pd.Series) -> dict[str, float]:
    """The joint log score is from the sparse factor alone."""
    entries, *where = (found[f"R_whitening{end}"].values for end in ("", "_row", "_column"))
    W = coo_array((entries, tuple(where)))
    errors = observed.to_numpy() - found["mean"].values
    joint = -(norm.logpdf(W @ errors) + np.log(W.diagonal())).mean()
    return {"jointly": joint} | marginal(errors, found["sd"].values)


def swaths() -> pd.DataFrame:
    """The first nine passes against the last five."""
    obs, forecast = (splits.DATA / "medwind" / name for name in ("quikscat.csv.gz", "ecmwf.nc"))
    reports, began = pd.read_csv(obs), time.perf_counter()
    later = reports["time"].rank(method="dense") > 9
    fit = bayes_reperr.fit(obs=reports[~later], forecast=forecast, progress=False)
    print(f"{fit.summary.diagnostics}; {time.perf_counter() - began:.0f} s", flush=True)
    test, rows = reports[later], {}
    for name, given in (("alone", None), ("with reports", reports)):
        found = bayes_reperr.predict(fit, forecast, at=test, obs=given, covariance=True)
        squares = (test["value"] - found["mean"].values) ** 2
        by_pass = np.sqrt(squares.groupby([test["time"], test["variable"]]).mean()).mean()
        rows[name] = scores(found, test["value"]) | {"mean RMSE of a pass": by_pass}
    return pd.DataFrame(rows).T


def kriged(train: pd.DataFrame, new: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Universal kriging of the stations' mean biases on elevation, by maximum likelihood.

    The variance is the kriging's plus the usual one about a station's mean.
    """
    stations = train.groupby("station").agg(
        latitude=("latitude", "last"),
        longitude=("longitude", "last"),
        elevation=("elevation", "last"),
        bias=("innovation", "mean"),
        count=("innovation", "size"),
    )
    within = train.groupby("station")["innovation"].var().mean()
    both = pd.concat([stations, new])
    places, old = both[["latitude", "longitude"]].to_numpy(), len(stations)
    heights = both["elevation"].where(both["elevation"] > -500)
    X = np.c_[np.ones(len(both)), heights.fillna(heights.mean()) / 1000]
    distance = SPHERE.distance(places[:, None], places[:old]), X @ X[:old].T

    def covariance(logs: np.ndarray, rows: slice) -> np.ndarray:
        return np.exp(logs[0] - distance[0][rows] / np.exp(logs[1])) + 100 * distance[1][rows]

    def among(logs: np.ndarray) -> np.ndarray:
        return covariance(logs, slice(old)) + np.diag(np.exp(logs[2]) + within / stations["count"])

    logs = minimize(
        lambda x: -multivariate_normal.logpdf(stations["bias"], cov=among(x)),
        [0, 4, 0],
        method="L-BFGS-B",
    ).x
    weights = np.linalg.solve(among(logs), (cross := covariance(logs, slice(old, None))).T).T
    prior = np.exp(logs[[0, 2]]).sum() + 100 * (X[old:] ** 2).sum(axis=1)
    return weights @ stations["bias"].to_numpy(), np.sqrt(
        prior - (weights * cross).sum(axis=1) + within
    )


def srft(model: str) -> pd.DataFrame:
    """The first 40 dates of four fifths of the stations, against the last 12 of all."""
    reports = pd.read_csv(splits.DATA / "stations" / "srft.csv.gz", dtype={"station": str})
    reports["innovation"] = reports["observation"] - reports[MEMBERS].mean(axis=1)
    names, later = reports["station"].unique(), reports["date"].rank(method="dense") > 40
    withheld = reports["station"].isin(np.random.default_rng(0).permutation(names)[::5])
    train, began = reports[~later & ~withheld], time.perf_counter()
    fit = bayes_reperr.fit(obs=train, forecast_columns=MEMBERS, model=model, progress=False)
    print(f"{model}: {fit.summary.diagnostics}; {time.perf_counter() - began:.0f} s", flush=True)

    new, known = (
        reports[later & withheld],
        reports[later & reports["station"].isin(train["station"])],
    )
    bias, sd = kriged(train, new)
    each = train.groupby("station")["innovation"]
    usual = each.mean().where(each.size() >= 5, train["innovation"].mean())[known["station"]]
    rows = {
        "withheld: kriging": marginal(new["innovation"].to_numpy() - bias, sd),
        "known: mean bias": {
            "RMSE": np.sqrt(np.mean((known["innovation"] - usual.to_numpy()) ** 2))
        },
    }
    for name, test in (("withheld", new), ("known", known)):
        found = bayes_reperr.predict(
            fit, test, at=test.drop(columns="observation"), covariance=True
        )
        rows[f"{name}: {model}"] = scores(found, test["observation"])
    return pd.DataFrame(rows).T.sort_index()


if __name__ == "__main__":
    for case in sys.argv[1:] or ["swaths", "anywhere", "sites"]:
        print((swaths() if case == "swaths" else srft(case)).round(3).to_string(), flush=True)
