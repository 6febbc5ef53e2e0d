"""Small archives for the tests."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayes_reperr.archive import training
from bayes_reperr.archive.layer_fields import GriddedSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.cli import main

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "stored"
SITES = np.array([0.2, 0.7, 1.3, 1.9, 2.4, 2.9])
ERRORS = np.outer(*2 * [np.linspace(0.7, 1.2, 6)]) * np.exp(-1.2 * np.abs(SITES[:, None] - SITES))


def lat_lon_pair(dates=60, west=-3.0):
    """A random fine field across the Greenwich meridian, and its noisy 2 x 2 box mean."""
    rng = np.random.default_rng(0)
    coords = {
        "time": pd.date_range("2001-01-01", periods=dates),
        "lat": 40 + np.arange(6.0),
        "lon": west + np.arange(8.0),
    }
    values = 10 + rng.normal(size=(dates, 1, 1)) + rng.normal(size=(dates, 6, 8))
    fine = xr.DataArray(values, coords, tuple(coords), "tas", {"units": "degC"})
    coarse = fine.coarsen(lat=2, lon=2).mean()
    return fine, coarse.copy(data=coarse.values + 0.1 * rng.normal(size=coarse.shape))


def network_pair(dates, seed=0):
    """Six sites on a line of four cells. Returns the forecast, and correlated normal errors."""
    rng, x = np.random.default_rng(seed), np.arange(4.0)
    coords = {"time": pd.date_range("2001-01-01", periods=dates), "x": x}
    states = rng.multivariate_normal(0 * x, 4 * np.exp(-np.abs(x[:, None] - x) / 2), dates)
    return xr.DataArray(states, coords, ("time", "x")), rng.multivariate_normal(
        0 * SITES, ERRORS, dates
    )


def expected(forecast):
    """The mean of the reports of `network_pair`, (dates, sites)."""
    return 0.3 + 0.8 * forecast.interp(x=SITES).values


def reports(forecast, values):
    places = pd.DataFrame({"site": list("ABCDEF"), "x": SITES})
    return (
        forecast["time"]
        .to_series()
        .reset_index(drop=True)
        .to_frame()
        .merge(places, how="cross")
        .assign(value=values.ravel())
    )


def sites_table():
    return pd.DataFrame(
        {"site": ["007", "Añón", "C"], "lat": [41.25, 43.5, 44.0], "lon": [-1.5, 0.25, 3.0]}
    )


def read(truth, forecast, **options):
    """An archive, and what was noted on the way, as text."""
    notes = Notes()
    archive, _ = training.of_fields(truth, ForecastSources(forecast, ReadOptions(**options)), notes)
    return archive, "\n".join(map(str, notes))


def read_system(system, dates, **options):
    """A simulated archive with its network."""
    archive, _ = read(*system.simulate(dates, **options), periodic=system.periodic)
    return archive, ReadOptions().network(system.sites, archive.fine, archive.coarse, Notes())


def run(capsys, *arguments):
    """The exit code of a command, and all that it printed."""
    with pytest.raises(SystemExit) as done:
        main([str(argument) for argument in arguments])
    return done.value.code, "".join(capsys.readouterr())


def code_blocks(page):
    """The language and the text of each fenced block in a page of the docs."""
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(r"^```(python|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def only_field(source, notes):
    with ExitStack() as stack:
        files = GriddedSource(source, "truth", ReadOptions(), stack, notes)
        return files.layer_fields(files.only(), "observed", is_alone=True)[0].field
