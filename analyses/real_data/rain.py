"""The censored family on Iberian station precipitation, with the interleaved split.

python -m analyses.real_data.rain
"""

import time

import numpy as np
import pandas as pd
import xarray as xr

import bayes_reperr
from analyses.real_data import splits

LEVELS = np.arange(0.05, 1, 0.1)

if __name__ == "__main__":
    reports = pd.read_csv(splits.DATA / "iberia" / "stations_pr.csv", parse_dates=["time"])
    forecast = xr.load_dataarray(splits.DATA / "iberia" / "ncep_pr.nc")
    later = forecast["time"][splits.winter(forecast["time"]) % 4 == 0]
    training = reports[~reports["time"].isin(later.values)]
    observed = reports.pivot(index="time", columns="site", values="value").loc[later].to_numpy()
    present = np.isfinite(observed)

    began = time.perf_counter()
    fit = bayes_reperr.fit(obs=training, forecast=forecast, family="censored", progress=False)
    print(fit, f"{time.perf_counter() - began:.0f} s", sep="\n")
    predicted = bayes_reperr.predict(fit, forecast.sel(time=later), quantiles=LEVELS)
    misses = observed[present, None] - predicted["quantiles"].values[present]
    print(f"Twice the pinball loss: {2 * (misses * (LEVELS - (misses < 0))).mean():.3f} mm/day")
    print(f"Least quantile: {predicted['quantiles'].min():g}")
    dry = predicted["probability_of_zero"].values[present].mean(), (observed[present] == 0).mean()
    print("Dry days: {:.1%} predicted, {:.1%} observed".format(*dry))
