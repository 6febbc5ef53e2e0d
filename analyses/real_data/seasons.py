"""Six Iberian stations in all seasons: trained on 1991-2005, and scored on 2006-2010.

The peer is a ridge on all cells and two annual harmonics. Alone, it has a Ledoit-Wolf covariance
for each month and its two neighbours. The cases are the daily mean; the minimum and the maximum
jointly; and those two with three levels of temperature as predictors.

python -m analyses.real_data.seasons [CASE...]
"""

import sys

import numpy as np
import pandas as pd
from sklearn.covariance import LedoitWolf

import bayes_reperr
from analyses.real_data import rivals, splits
from analyses.real_data.held_out import predicted

FOLDER = splits.DATA / "iberia-year"
CASES = {"mean": ["tas"], "extremes": ["tasmin", "tasmax"], "levels": ["tasmin", "tasmax"]}


def study(case: str) -> pd.DataFrame:
    forecast, variables = splits.field(FOLDER / "ncep_tas.nc"), CASES[case]
    levels = splits.field(FOLDER / "ncep_ta.nc").dropna("time", how="all")
    reports = pd.read_csv(FOLDER / "stations.csv.gz", parse_dates=["time"])
    given = {"predictors": levels if case == "levels" else None, "obs_units": "degC"}
    pair = dict.fromkeys(variables, "tas")
    fit = bayes_reperr.fit(
        obs=reports, forecast=forecast, pair=pair, end="2005", progress=False, **given
    )
    print(fit, flush=True)

    forecast = forecast.sel(time=levels["time"])  # Every case is scored on the same dates.
    time, later = forecast.indexes["time"], forecast.indexes["time"].year > 2005
    wide = reports.pivot(index="time", columns=["variable", "site"], values="value")[variables]
    past = fit.held_out["observed"].to_pandas().dropna()  # Without the false zeros.
    angle = 2 * np.pi * np.outer(time.day_of_year / 365.25, [1, 2])
    fields = [forecast, levels] if case == "levels" else [forecast]
    cells = np.c_[
        *(one.values.reshape(len(time), -1) for one in fields), np.cos(angle), np.sin(angle)
    ]
    every = np.tile(np.arange(cells.shape[1]), (wide.shape[1], 1))
    mean, residuals = rivals.ridge_with_residuals(
        past.to_numpy(), cells[time.isin(past.index)], cells[later], every
    )
    near = [(past.index.month - month + 1) % 12 <= 2 for month in range(1, 13)]
    monthly = np.array([LedoitWolf().fit(residuals[own]).covariance_ for own in near])

    wide = wide.reindex(time[later]).sort_index(axis=1).loc[:, variables]
    observed, new = wide.to_numpy(), reports[reports["time"].dt.year > 2005]
    rows = {
        "ridge": (mean, monthly[time.month[later] - 1]),
        "ridge, with reports": rivals.running(mean, residuals, observed),
        "sites": predicted(fit, forecast[later], predictors=given["predictors"]),
        "sites, with reports": predicted(fit, forecast[later], obs=new, **given),
    }
    return pd.DataFrame({name: rivals.scores(observed, one) for name, one in rows.items()}).T


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        print(name, study(name).round(3).to_string(), sep="\n", flush=True)
