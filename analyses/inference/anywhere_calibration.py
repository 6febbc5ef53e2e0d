"""How often the anywhere model's 90% intervals hold the known answers, over simulated swaths.

python -m analyses.inference.anywhere_calibration [ARCHIVES]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm

import bayes_reperr
from bayes_reperr.systems import Swaths

TRAINED, TIMES = 28, 40


def one(seed: int) -> dict[str, float]:
    world = Swaths(TIMES, spacing=2.0, seed=seed)
    table, forecast = world.swaths(120), world.forecast
    later = table["time"] > forecast["time"].values[TRAINED]
    options = {"instrument_sd": world.instrument_sd, "progress": False}
    fit = bayes_reperr.fit(obs=table[~later], forecast=forecast, **options)
    maps = fit.operators.isel(map_layer=0)
    lat, lon = np.meshgrid(maps["map_lat"], maps["map_lon"], indexing="ij")
    mean = forecast[: TRAINED + 1].mean("time").interp(lat=maps["map_lat"], lon=maps["map_lon"])
    exact = {
        "bias": world.bias(lat, lon) + world.slope * (mean.values - world.climate(lat)),
        "representation_sd": world.representation_sd(lat, lon),
    }
    found = {
        name: float(((maps[f"{name}_map_lower"] < x) & (x < maps[f"{name}_map_upper"])).mean())
        for name, x in exact.items()
    }
    usual, raised = (
        bayes_reperr.predict(fit, x, at=table[later])
        for x in (forecast, forecast.copy(data=forecast + 1))
    )
    inside = abs(table["value"][later].values - usual["mean"]) < norm.ppf(0.95) * usual["sd"]
    slope = float((raised["mean"] - usual["mean"]).mean()) - 1
    return found | {"later reports": float(inside.mean()), f"slope, of {world.slope}": slope}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bayes_reperr.DataWarning)
    results = pd.DataFrame(map(one, range(int(sys.argv[1]) if sys.argv[1:] else 8)))
    print(results.agg(["mean", "sem"]).round(3).to_string())
