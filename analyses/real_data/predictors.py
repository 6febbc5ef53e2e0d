"""Predictors and joint fits on the Iberian winters.

"none", "upper" and "noise" score iberia-long with no predictors, with three fields of the upper
air, and with ten of white noise. "rain" fits the stations' temperature and rain together, on the
interleaved split.

python -m analyses.real_data.predictors [CASE...] [--model sites]
"""

import argparse
import time

import numpy as np
import pandas as pd
import xarray as xr

import bayes_reperr
from analyses.real_data import rivals, splits
from analyses.real_data.held_out import predicted
from analyses.real_data.rain import LEVELS

FOLDER = splits.DATA / "iberia"


def with_predictors(case: str, model: str) -> None:
    split, upper = splits.load("iberia-long"), xr.load_dataset(FOLDER / "ncep_upper.nc")
    noise = np.random.default_rng(0).normal(size=(10, *upper["psl"].shape))
    predictors = {
        "upper": upper,
        "noise": xr.Dataset({f"noise{i}": upper["psl"].copy(data=x) for i, x in enumerate(noise)}),
    }.get(case)
    given = {"sites": split.sites, "model": model, "predictors": predictors, "progress": False}
    began = time.perf_counter()
    fit = bayes_reperr.fit(truth=split.truth[split.train], forecast=split.forecast, **given)
    print(fit, f"{time.perf_counter() - began:.0f} s", sep="\n")
    cells = {axis: xr.DataArray(split.sites[axis].to_numpy()) for axis in ("lat", "lon")}
    observed = split.truth[split.test].sel(cells, method="nearest").values
    found = predicted(fit, split.forecast[split.test], predictors=predictors)
    print(case, model, pd.Series(rivals.scores(observed, found)).round(4).to_dict(), flush=True)


def rain_and_temperature() -> None:
    names = {"tas": "degC", "pr": "mm/day"}
    tables = {
        name: pd.read_csv(FOLDER / f"stations_{name}.csv", parse_dates=["time"]) for name in names
    }
    reports = pd.concat(tables, names=["variable", None]).reset_index("variable")
    forecast = xr.merge(
        [xr.load_dataarray(FOLDER / f"ncep_{name}.nc") for name in names], compat="override"
    )
    later = forecast["time"].values[splits.winter(forecast["time"]) % 4 == 0]
    began = time.perf_counter()
    fit = bayes_reperr.fit(
        obs=reports[~reports["time"].isin(later)],
        forecast=forecast,
        obs_units=names,
        family="auto",
        progress=False,
    )
    print(fit, f"{time.perf_counter() - began:.0f} s", sep="\n")
    found = bayes_reperr.predict(fit, forecast.sel(time=later), quantiles=LEVELS)
    for name, table in tables.items():
        own = found.isel(site=found["variable"].values == name)
        observed = table.pivot(index="time", columns="site", values="value")
        observed = observed.loc[later, own["station"].values].to_numpy()
        misses = (observed[..., None] - own["quantiles"].values)[np.isfinite(observed)]
        loss = 2 * (misses * (LEVELS - (misses < 0))).mean()
        rmse = np.sqrt(np.nanmean((observed - own["mean"].values) ** 2))
        print(f"{name}: twice the pinball loss {loss:.3f}, RMSE {rmse:.3f} {names[name]}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=["none", "upper", "noise", "rain"])
    parser.add_argument("--model", default="grid")
    options = parser.parse_args()
    for case in options.cases:
        rain_and_temperature() if case == "rain" else with_predictors(case, options.model)
