"""Time and memory of fits to reports anywhere, on a global grid of a quarter of a degree.

python -m analyses.benchmarks.anywhere FOLDER [refusal|stations|100000|1000000 ...]

A number is that of the moving reports. The files take 0.6 GB in FOLDER, and are kept.
"""

import subprocess
import sys
import time
from multiprocessing import Process
from pathlib import Path

import numpy as np

import bayes_reperr
from analyses.benchmarks.processes import product
from bayes_reperr.systems import Swaths

WORLD = Swaths(times=120, lat=(-90, 90), lon=(0, 359.75), spacing=0.25, length=200)


def write(folder: Path, cases: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "forecast.nc").exists():
        WORLD.forecast.to_netcdf(folder / "forecast.nc")
    for case in (case for case in cases if not (folder / f"{case}.csv").exists()):
        if case.isdigit():
            reports = WORLD.swaths(-(-int(case) // (WORLD.times - 1)))
        else:
            reports = WORLD.stations(1000).sample(frac=0.9, random_state=0).sort_index()
        reports.round({"value": 3}).to_csv(folder / f"{case}.csv", index=False)


def run(folder: Path, case: str) -> str:
    sources = "--forecast", folder / "forecast.nc", "--obs", folder / f"{case}.csv"
    options = (
        "--instrument-sd",
        WORLD.instrument_sd,
        "--out",
        folder / case,
        "--overwrite",
        "--quiet",
    )
    if case == "refusal":
        began = time.perf_counter()
        try:
            product("fit", *sources[:2], "--truth", folder / "forecast.nc", *options)
        except subprocess.CalledProcessError as error:
            return f"exit code {error.returncode} after {time.perf_counter() - began:.1f} s"
    cost, fit = product("fit", *sources, *options), bayes_reperr.load(folder / case)
    maps = fit.operators.isel(map_layer=0)
    lat, lon = np.meshgrid(maps["map_lat"], maps["map_lon"], indexing="ij")
    errors = {
        "bias": maps["bias_map"] - WORLD.bias(lat, lon),
        "log of the size": np.log(
            maps["representation_sd_map"] / WORLD.representation_sd(lat, lon)
        ),
    }
    found = (
        f"{name} {np.sqrt((x**2).weighted(np.cos(np.radians(x['map_lat']))).mean()):.3f}"
        for name, x in errors.items()
    )
    return (
        f"{cost}; cover {fit.scores['cover']['fit']:.1%}; RMS error of the maps: {', '.join(found)}"
    )


if __name__ == "__main__":
    place, chosen = Path(sys.argv[1]), sys.argv[2:] or ["refusal", "stations", "100000", "1000000"]
    # In a process of its own, since a child's peak of memory starts at its parent's size.
    (writer := Process(target=write, args=(place, chosen))).start()
    writer.join()
    for name in chosen:
        print(f"{name}: {run(place, name)}", flush=True)
