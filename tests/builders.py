"""Small archives for the tests."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading import Reading
from bayes_reperr.cli import main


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


def sites_table():
    return pd.DataFrame(
        {"site": ["007", "Añón", "C"], "lat": [41.25, 43.5, 44.0], "lon": [-1.5, 0.25, 3.0]}
    )


def read(truth, forecast, **options):
    """An archive, and what was noted on the way, as text."""
    notes = Notes()
    archive, _ = Reading(**options).archive(truth, forecast, notes)
    return archive, "\n".join(map(str, notes))


def read_system(system, dates, **options):
    """A simulated archive with its network."""
    archive, _ = read(*system.simulate(dates, **options), periodic=system.periodic)
    return archive, Reading().network(system.sites, archive.fine, archive.coarse, Notes())


def run(capsys, *arguments):
    """The exit code of a command, and all that it printed."""
    with pytest.raises(SystemExit) as done:
        main([str(argument) for argument in arguments])
    return done.value.code, "".join(capsys.readouterr())
