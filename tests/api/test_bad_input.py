"""Bad input ends in exit code 2, one message and no folder."""

import numpy as np
import pytest
import xarray as xr
from builders import lat_lon_pair, run, sites_table

from bayes_reperr.archive import memory

FINE, COARSE = lat_lon_pair()
LATER = COARSE.assign_coords(time=COARSE["time"] + np.timedelta64(400, "D"))
CASES = {
    "no dates in common": {"forecast": LATER},
    "look swapped": {"truth": COARSE, "forecast": FINE},
    "Too few dates": {"truth": FINE[:10]},
    "cannot be converted": {"forecast": COARSE.assign_attrs(units="m/s")},
    "--var": {"truth": xr.Dataset({"a": FINE, "b": FINE})},
    "outside the truth's domain": {"sites": sites_table().assign(lat=[41, 42, 60])},
}


@pytest.fixture
def refused(tmp_path, capsys):
    def refused(*options, truth=FINE, forecast=COARSE, sites=None, keep=1.0):
        truth.to_netcdf(tmp_path / "truth")
        forecast.to_netcdf(tmp_path / "forecast")
        (sites_table() if sites is None else sites).to_csv(tmp_path / "sites", index=False)
        content = (tmp_path / "truth").read_bytes()
        (tmp_path / "truth").write_bytes(content[: int(keep * len(content))])
        paths = [f"--{name}={tmp_path / name}" for name in ("truth", "forecast", "sites", "out")]
        code, printed = run(capsys, "fit", *paths, *options)
        assert (code, printed.count("\n"), len(list(tmp_path.iterdir()))) == (2, 1, 3), printed
        return printed

    return refused


@pytest.mark.parametrize("cause", CASES)
def test_bad_files(refused, cause):
    assert cause in refused(**CASES[cause])


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--model=best", "no model 'best'"),
        ("--cycles=daily", "several times of day"),
        ("--start=yesterday", "not a date"),
        ("--instrument-sd=-1", "zero or more"),
        ("--select=member", "NAME=VALUE"),
    ],
)
def test_bad_options(refused, option, cause):
    assert cause in refused(option)


def test_a_truncated_file(refused):
    assert "truncated" in refused(keep=0.6)


@pytest.mark.parametrize(("free", "remedy"), [(1e4, "shorter period"), (5e5, "fewer sites")])
def test_a_job_too_large_for_memory(refused, monkeypatch, free, remedy):
    monkeypatch.setattr(memory, "available", lambda: free)
    assert remedy in refused()
