"""Families on whole fields: `censored` on the Iberian rain, and `student` on the ERA5 case.

python -m analyses.real_data.field_families [rain|era5]
"""

import sys
import time
from dataclasses import replace

import numpy as np
import xarray as xr

import bayes_reperr
from analyses.real_data import splits

LEVELS = np.arange(0.05, 1, 0.1)


def rain() -> splits.Split:
    """The interleaved split."""
    fields = (splits.field(splits.DATA / "iberia" / f"{name}_pr.nc") for name in ("eobs", "ncep"))
    truth, forecast = xr.align(*fields, join="inner", exclude=["lat", "lon"])
    return replace(splits.load("iberia-interleaved"), truth=truth, forecast=forecast)


def study(split: splits.Split, family: str) -> None:
    began, (truth, forecast) = time.perf_counter(), (split.truth, split.forecast)
    given = {"truth": truth[split.train], "forecast": forecast[split.train], "sites": split.sites}
    fit = bayes_reperr.fit(**given, model="grid", family=family, progress=False)
    print(fit, fit.scores.round(3), f"{time.perf_counter() - began:.0f} s", sep="\n")

    observed = truth[split.test].sel(split.sites.to_xarray()[["lat", "lon"]], method="nearest")
    found = bayes_reperr.predict(fit, forecast[split.test], quantiles=LEVELS)
    misses = observed.values[..., None] - found["quantiles"].values
    print(f"Test dates: twice the pinball loss {2 * (misses * (LEVELS - (misses < 0))).mean():.4f}")
    print(f"  RMSE {np.sqrt(((observed.values - found['mean'].values) ** 2).mean()):.3f}")
    if "probability_of_zero" in found:
        dry = found["probability_of_zero"].mean().item(), (observed == 0).mean().item()
        print("  dry days: {:.1%} predicted, {:.1%} observed".format(*dry), flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["rain", "era5"]:
        split, own = (rain(), "censored") if name == "rain" else (splits.load(name), "student")
        for family in (own, "gaussian"):
            study(split, family)
