"""One small archive, which the tests of the readers write in many ways.

The expected values come from xarray's own interpolation, and not from the package.
"""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayes_reperr

DATES = pd.date_range("2020-02-20", periods=64, freq="6h")
"""They cross a leap day and the end of a month."""


def _fine():
    rng, lat, lon = np.random.default_rng(7), 50 + 0.25 * np.arange(8), -1 + 0.25 * np.arange(10)
    roots = [np.linalg.cholesky(np.exp(-np.abs(a[:, None] - a) / 4)) for a in (lat, lon)]
    values = 281 + 4 * roots[0] @ rng.normal(size=(len(DATES), 8, 10)) @ roots[1].T
    coords = {"time": DATES, "lat": lat, "lon": lon}
    return xr.DataArray(values.round(2), coords, tuple(coords), "t2", {"units": "K"})


FINE = _fine()
COARSE = FINE.coarsen(lat=2, lon=2).mean(keep_attrs=True).round(2)
SITES = pd.DataFrame(
    {
        "site": ["03772", "Bévé", "K9", "Old Pier", "z"],
        "lat": [50.25, 50.5, 51.0, 51.25, 51.5],
        "lon": [-0.5, 0.75, -0.25, 1.0, 0.25],
    }
)


def at_sites(field):
    """(dates, sites)."""
    return field.interp(SITES[["lat", "lon"]].to_xarray()).values


OBSERVED = (at_sites(FINE) - 273.15).round(1)
"""In degC."""
REPORTS = pd.DataFrame({"time": DATES}).merge(SITES, how="cross").assign(value=OBSERVED.ravel())


def check_fields(truth=FINE, forecast=COARSE, **options):
    return bayes_reperr.check(truth=truth, forecast=forecast, **{"sites": SITES} | options)


def check_observations(obs, forecast=COARSE, **options):
    return bayes_reperr.check(obs=obs, forecast=forecast, **{"obs_units": "degC"} | options)


def assert_fields(overview, dates=slice(None), atol=1e-6):
    """The pairs are those of FINE and COARSE."""
    _assert_pairs(overview, at_sites(FINE), dates, atol)


def assert_reports(overview, missing=(), dates=slice(None), atol=1e-6):
    """The pairs are those of REPORTS and COARSE, but for some `missing` rows."""
    observed = OBSERVED + 273.15
    observed.flat[list(missing)] = np.nan
    _assert_pairs(overview, observed, dates, atol)


def _assert_pairs(overview, observed, dates, atol):
    pairs = overview.pairs
    assert_array_equal(pairs["time"].values.astype("M8[s]"), DATES[dates].values.astype("M8[s]"))
    assert_allclose(pairs["lat"], SITES["lat"], atol=1e-5)
    assert_allclose(pairs["observed"], observed[dates], rtol=0, atol=atol)
    assert_allclose(pairs["forecast"], at_sites(COARSE)[dates], rtol=0, atol=atol)
    assert not overview.cautions


def said(overview):
    return "\n".join(overview.notes)


def saved(data, path, **options):
    if isinstance(data, pd.DataFrame):
        data.to_csv(path, index=False, **options)
    else:
        data.to_netcdf(path, **options)
    return path
