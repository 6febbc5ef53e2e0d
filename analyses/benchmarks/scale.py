"""Time and memory of whole commands on large simulated archives.

python -m analyses.benchmarks.scale FOLDER [spectral|sites|grid|ratio ...]

The archives take 6 GB in FOLDER, and are kept for the next run.
"""

import json
import os
import shutil
import sys
from collections.abc import Iterator
from multiprocessing import Process
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft

from analyses.benchmarks.processes import Cost, measure, product

DATES = 1000
CASES = {
    "spectral": ((1024, 1024), 32),
    "sites": ((200, 200), 10),
    "grid": ((100, 200), 5),
    "ratio": ((120, 180), 30),
}
"""The shape of the truth, and its cells to a side of a coarse one."""
READ_AND_TRANSFORM = """
import sys, netCDF4, scipy.fft
truth = netCDF4.Dataset(sys.argv[1])["t"]
truth.set_auto_mask(False)
for date in range(len(truth)):
    scipy.fft.rfft2(truth[date].astype(float))
"""


def fields(shape: tuple[int, int], ratio: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A periodic field with a power-law spectrum, and its box mean with a little noise."""
    rng, k = (
        np.random.default_rng(0),
        np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])),
    )
    amplitude = (1 + (3 * ratio * k) ** 2) ** -0.9
    amplitude *= 3 / np.sqrt((amplitude**2).mean())
    for _ in range(DATES):
        fine = 280 + fft.irfft2(amplitude * fft.rfft2(rng.standard_normal(shape, "f4")), shape)
        coarse = fine.reshape(-1, ratio, shape[1] // ratio, ratio).mean(axis=(1, 3))
        yield fine, rng.normal(coarse, 0.2)


def write(folder: Path, case: str) -> None:
    shape, ratio = CASES[case]
    folder.mkdir(parents=True)
    files = [netCDF4.Dataset(folder / f"{name}.nc", "w") for name in ("truth", "forecast")]
    for file, step in zip(files, (1, ratio), strict=True):
        y, x = (step * (np.arange(size // step) + 0.5) for size in shape)
        for name, values in {"time": np.arange(DATES), "y": y, "x": x}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
            file[name].units = "days since 2000-01-01" if name == "time" else "km"
        file.createVariable("t", "f4", ("time", "y", "x")).units = "K"
    for date, pair in enumerate(fields(shape, ratio)):
        files[0]["t"][date], files[1]["t"][date] = pair
    for file in files:
        file.close()

    rng, count = np.random.default_rng(1), 10_000 if case == "sites" else 100
    y, x = np.unravel_index(rng.choice(np.prod(shape), count, replace=False), shape)
    sites = pd.DataFrame({"site": [f"S{i:05d}" for i in range(count)], "y": y + 0.5, "x": x + 0.5})
    sites.to_csv(folder / "sites.csv", index=False)
    if count > 100:
        truth = xr.load_dataarray(folder / "truth.nc")
        rows = truth["time"].to_dataframe(name="t")[[]].reset_index().merge(sites, how="cross")
        rows["value"] = rng.normal(truth.values[:, y, x], 0.5).round(2).ravel()
        rows.to_csv(folder / "obs.csv", index=False)
        rows[rows["time"] == rows["time"].max()].to_csv(folder / "last.csv", index=False)


def fit(folder: Path, label: str, *options: object, cold: bool = True) -> Cost:
    out, cache = folder / "fit", folder / "cache"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    if cold:
        shutil.rmtree(cache, ignore_errors=True)
    cost = product(
        "fit", *options, "--forecast", folder / "forecast.nc", "--out", out, "--overwrite"
    )
    size = sum(file.stat().st_size for file in out.iterdir()) / 1e6
    print(f"{label}: {cost}, folder {size:.0f} MB\n{cost.output}", flush=True)
    assert json.loads((out / "summary.json").read_text())["converged"]
    return cost


def run(folder: Path, case: str) -> None:
    given = "--truth", folder / "truth.nc", "--sites", folder / "sites.csv"
    if case == "spectral":
        floor = measure(sys.executable, "-c", READ_AND_TRANSFORM, folder / "truth.nc")
        print("Reading and transforming:", floor)
        for options in ["--model=spectral"], ["--model=spectral", "--periodic"]:
            for state in "cold", "warm":
                label = f"{' '.join(options)}, {state}"
                cost = fit(folder, label, *given, *options, cold=state == "cold")
                print(f"That is {cost.seconds / floor.seconds:.1f} times as long.")
    elif case == "sites":
        fit(folder, case, "--obs", folder / "obs.csv", "--sparse")
        out, forecast = folder / "fit", folder / "forecast.nc"
        last = "--start", "2002-09-26", "--out", folder / "used.nc", "--overwrite"
        print("predict:", product("predict", out, "--forecast", forecast, *last))
        inputs = "--background", forecast, "--obs", folder / "last.csv"
        print("assimilate:", product("assimilate", out, *inputs, *last))
    else:
        fit(folder, case, *given)


if __name__ == "__main__":
    for case in sys.argv[2:] or CASES:
        if not (folder := Path(sys.argv[1], case)).exists():
            # Apart, since a child process would inherit this one's peak memory.
            (writer := Process(target=write, args=(folder, case))).start()
            writer.join()
        run(folder, case)
