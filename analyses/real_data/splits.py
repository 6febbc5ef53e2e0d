"""The real archives, and their division into training and test dates.

They are found through BAYES_REPERR_DATA; docs/scores.md says what they are.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

DATA = Path(os.environ.get("BAYES_REPERR_DATA", "data"))
NAMES = ("iberia-short", "iberia-long", "iberia-interleaved", "era5")


@dataclass(frozen=True)
class Split:
    truth: xr.DataArray
    forecast: xr.DataArray
    sites: pd.DataFrame
    train: np.ndarray
    test: np.ndarray


def winter(time: xr.DataArray) -> np.ndarray:
    """A winter is named for its January."""
    return (time.dt.year + (time.dt.month == 12)).values


def load(name: str) -> Split:
    folder = DATA / ("era5-uk" if name == "era5" else "iberia")
    files = ("fine_t2m.nc", "coarse_t2m.nc") if name == "era5" else ("eobs_tas.nc", "ncep_tas.nc")
    truth, forecast = xr.align(
        *(field(folder / file) for file in files), join="inner", exclude=["lat", "lon"]
    )
    year, position = winter(truth["time"]), np.arange(len(truth))
    train, test = {
        "iberia-short": (year == 1983, year >= 1997),
        "iberia-long": (year <= 1996, year >= 1997),
        "iberia-interleaved": (year % 4 != 0, year % 4 == 0),
        "era5": (position < 500, position >= len(truth) - 240),
    }[name]
    return Split(truth, forecast, pd.read_csv(folder / "sites.csv"), train, test)


def field(path: Path) -> xr.DataArray:
    array = xr.load_dataarray(path).astype(float)
    names = {"latitude": "lat", "longitude": "lon"}
    return array.rename({k: v for k, v in names.items() if k in array.dims}).sortby(["lat", "lon"])
