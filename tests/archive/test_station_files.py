"""CF's discrete sampling geometries, and Parquet, hold the same reports as a plain table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from weather import (
    DATES,
    FINE,
    OBSERVED,
    REPORTS,
    SITES,
    assert_reports,
    check_observations,
    said,
    saved,
)

from bayes_reperr import InputError
from bayes_reperr.archive.io.tables import reader

ABSENT = [0, 5, 6, 13, 319]
PRESENT = REPORTS.drop(index=ABSENT)
GAPPY = np.where(REPORTS.index.isin(ABSENT), np.nan, REPORTS["value"]).reshape(OBSERVED.shape)
CELSIUS = {"units": "degC"}


def stations(dim="station", role="timeseries_id", rows=SITES):
    return xr.Dataset(
        coords={
            "label": (dim, rows["site"].to_numpy(object), {"cf_role": role}),
            "y": (dim, rows["lat"], {"standard_name": "latitude"}),
            "x": (dim, rows["lon"], {"units": "degrees_east"}),
        }
    )


def orthogonal():
    return stations().assign(temp=(("time", "station"), GAPPY, CELSIUS)).assign_coords(time=DATES)


def incomplete():
    rows = PRESENT.assign(slot=PRESENT.groupby("site").cumcount()).set_index(["site", "slot"])
    time, temp = (rows[name].unstack().to_numpy() for name in ("time", "value"))
    dims = ("station", "obs")
    return stations().assign(temp=(dims, temp, CELSIUS)).assign_coords(time=(dims, time))


def samples(rows):
    return {"temp": ("obs", rows["value"], CELSIUS), "time": ("obs", rows["time"])}


def contiguous():
    rows = PRESENT.sort_values(["site", "time"])
    counts = ("station", rows.groupby("site").size(), {"sample_dimension": "obs"})
    return stations().assign(samples(rows) | {"row_size": counts})


def indexed():
    index = ("obs", PRESENT.index % 5, {"instance_dimension": "station"})
    return stations().assign(samples(PRESENT) | {"which": index})


def points():
    return stations("obs", rows=PRESENT).drop_vars("label").assign(samples(PRESENT))


def trajectories():
    places = {axis: ("obs", PRESENT[axis]) for axis in ("lat", "lon")}
    names = stations("station", "trajectory_id")["label"].variable
    return indexed().drop_vars(["x", "y"]).assign(places).assign_coords(label=names)


def profiles():
    """At stations, which own profiles, which own their levels."""
    return (
        stations()
        .assign(
            which=("profile", PRESENT.index % 5, {"instance_dimension": "station"}),
            row_size=("profile", np.full(len(PRESENT), 2), {"sample_dimension": "obs"}),
            ascent=("profile", PRESENT.index, {"cf_role": "profile_id"}),
            time=("profile", PRESENT["time"]),
            z=("obs", np.tile([2.0, 50.0], len(PRESENT)), {"units": "m", "positive": "up"}),
            temp=("obs", (PRESENT[["value"]].to_numpy() - [0, 1]).ravel(), CELSIUS),
        )
        .assign_attrs(featureType="timeSeriesProfile")
    )


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("layout", [orthogonal, incomplete, contiguous, indexed, trajectories])
def test_each_layout(tmp_path, layout, kind):
    found = check_observations(saved(layout(), tmp_path / "a.nc", format=kind), obs_units=None)
    assert_reports(found, ABSENT)
    assert found.pairs["site"].values.tolist() == SITES["site"].tolist()


def test_points_are_sites_by_their_places(tmp_path):
    assert_reports(check_observations(saved(points(), tmp_path / "a.nc"), obs_units=None), ABSENT)


def test_profiles_need_a_level(tmp_path):
    path = saved(profiles(), tmp_path / "a.nc")
    with pytest.raises(InputError, match=r"several levels.*--level"):
        check_observations(path)
    assert_reports(check_observations(path, level=2), ABSENT)


def test_a_file_s_own_flags_and_ranges_are_applied(tmp_path):
    data, flags = orthogonal(), np.ones(GAPPY.shape, "i1")
    flags.flat[20], data["temp"].values = (
        4,
        np.where(REPORTS.index == 21, 70, GAPPY.flat).reshape(64, 5),
    )
    meanings = {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"}
    data["checked"] = (("time", "station"), flags, meanings)
    data["temp"].attrs = CELSIUS | {"ancillary_variables": "checked", "valid_max": 60.0}
    found = check_observations(saved(data, tmp_path / "a.nc"))
    assert_reports(found, [*ABSENT, 20, 21])
    assert "bad_data" in said(found)


def test_one_of_several_variables_is_chosen():
    data = orthogonal().assign(dew=lambda d: d["temp"] - 3)
    with pytest.raises(InputError, match=r"several variables.*temp, dew.*--var"):
        check_observations(data)
    assert_reports(check_observations(data, var="temp"), ABSENT)


def test_a_grid_or_a_cut_file_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"gridded field.*--truth"):
        check_observations(saved(FINE, tmp_path / "grid.nc"))
    path = saved(contiguous(), tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match="truncated"):
        check_observations(path)


def test_parquet(tmp_path, monkeypatch):
    zoned = pd.DatetimeIndex(REPORTS["time"], tz="UTC").tz_convert("Asia/Tokyo")
    table = REPORTS.astype({"value": "f4", "site": "category"}).assign(time=zoned).set_index("time")
    table.to_parquet(tmp_path / "a.parquet")
    assert_reports(check_observations(tmp_path / "a.parquet"))
    monkeypatch.setattr(reader, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="'parquet' extra"):
        check_observations(tmp_path / "a.parquet")
