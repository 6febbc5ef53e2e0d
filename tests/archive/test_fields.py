"""However a field is stored, it must give the same archive."""

import pickle
from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import lat_lon_pair, only_field, read
from numpy.testing import assert_allclose

from bayes_reperr import InputError
from bayes_reperr.archive import memory
from bayes_reperr.archive.io import files
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.units import convert

FINE, COARSE = lat_lon_pair()


def assert_same(archive, atol=1e-10):
    assert_allclose(archive.truth, FINE.values.reshape(60, -1), atol=atol)
    assert_allclose(archive.forecast, COARSE.values.reshape(60, -1), atol=atol)
    assert_allclose(archive.fine.points.positions[[0, -1]] % 360, [[40, 357], [45, 4]])


def cf_names(field):
    renamed = field.rename(lat="j", lon="i", time="when")
    renamed["j"].attrs["units"], renamed["i"].attrs["units"] = "degrees_north", "degrees_east"
    return renamed


def two_dimensional_coordinates(field):
    lat, lon = (a.variable for a in xr.broadcast(field["lat"], field["lon"]))
    plain = field.assign_coords(nav_lat=lat, nav_lon=lon).drop_vars(["lat", "lon"])
    return plain.rename(lat="row", lon="column")


REARRANGEMENTS = {
    "as is": lambda f: f,
    "transposed": lambda f: f.transpose("lon", "time", "lat"),
    "descending": lambda f: f.sortby("lat", ascending=False),
    "0 to 360": lambda f: f.assign_coords(lon=f["lon"] % 360).sortby("lon"),
    "shuffled dates": lambda f: f.isel(time=np.random.default_rng(0).permutation(60)),
    "long names": lambda f: f.rename(lat="Latitude", lon="Longitude", time="valid_time"),
    "CF metadata": cf_names,
    "curvilinear": two_dimensional_coordinates,
    "one level": lambda f: f.expand_dims(height=[2.0]),
    "in pieces": lambda f: [f[30:], f[:31]],
    "noleap": lambda f: f.convert_calendar("noleap"),
}


@pytest.mark.parametrize("rearrange", REARRANGEMENTS.values(), ids=REARRANGEMENTS)
def test_layout_makes_no_difference(rearrange):
    assert_same(read(rearrange(FINE), COARSE)[0])
    assert_same(read(FINE, rearrange(COARSE))[0])


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "zarr"])
def test_files(tmp_path, kind):
    for name, part in {"a": FINE[:20], "b": FINE[20:]}.items():
        if kind == "zarr":
            part.to_dataset().to_zarr(tmp_path / f"fine_{name}", consolidated=False)
        else:
            part.to_netcdf(tmp_path / f"fine_{name}", format=kind)
    assert_same(read(tmp_path / "fine_*", COARSE)[0])


def write_grib(field, path):
    import eccodes

    with path.open("wb") as file:
        for one in field:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {
                "Ni": 8,
                "Nj": 6,
                "latitudeOfFirstGridPointInDegrees": 45,
                "latitudeOfLastGridPointInDegrees": 40,
                "longitudeOfFirstGridPointInDegrees": 357,
                "longitudeOfLastGridPointInDegrees": 4,
                "iDirectionIncrementInDegrees": 1,
                "jDirectionIncrementInDegrees": 1,
                "dataDate": int(one["time"].dt.strftime("%Y%m%d")),
                "dataTime": 0,
                "bitsPerValue": 24,
            }
            eccodes.codes_set_key_vals(message, keys)
            eccodes.codes_set_values(message, one.values[::-1].ravel() + 273.15)
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)


def test_grib(tmp_path):
    write_grib(FINE, tmp_path / "fine.grib")
    archive, _ = read(tmp_path / "fine.grib", COARSE)
    assert archive.units == "K"
    assert_allclose(archive.truth - 273.15, FINE.values.reshape(60, -1), atol=1e-4)
    assert [path.name for path in tmp_path.iterdir()] == ["fine.grib"]


def test_a_grib_file_is_still_found_from_another_folder(tmp_path, monkeypatch):
    """A cluster's workers get the open dataset, and have working directories of their own."""
    write_grib(FINE[:2], tmp_path / "fine.grib")
    monkeypatch.chdir(tmp_path)
    (dataset,) = files.open_datasets(Path("fine.grib"))
    sent = pickle.dumps(dataset)
    monkeypatch.chdir(tmp_path.parent)
    assert_allclose(pickle.loads(sent)["t"].values[:, ::-1] - 273.15, FINE[:2], atol=1e-4)


def test_real_grib_equals_its_netcdf(real_data):
    folder = real_data / "era5-uk"
    grib, netcdf = (
        read(folder / f"fine_t2m.{kind}", folder / "coarse_t2m.nc", end="2019-03-03")[0]
        for kind in ("grib", "nc")
    )
    assert_allclose(grib.truth, netcdf.truth, atol=1e-3)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "grib"])
def test_truncated_file(tmp_path, kind):
    path = tmp_path / "fine"
    write_grib(FINE, path) if kind == "grib" else FINE.to_netcdf(path, format=kind)
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(InputError, match="truncated"):
        read(path, COARSE)


def test_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "fine").write_bytes(b"GRIB")
    monkeypatch.setattr(files, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install \"\.\[grib\]\""):
        read(tmp_path / "fine", COARSE)


def test_real_360_day_calendar():
    with xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc") as dataset:
        fine = dataset["air_temperature"].load()
    coarse = fine.coarsen(latitude=4, longitude=4, boundary="trim").mean()
    archive, _ = read(f"{iris_sample_data.path}/A1B_north_america.nc", coarse, start="1900")
    assert archive.dates.calendar == "360_day"
    assert_allclose(archive.truth, fine.sel(time=slice("1900", None)).values.reshape(200, -1))


def test_units_names_levels_and_periods():
    kelvin = (COARSE + 273.15).rename("air").assign_attrs(units="K")
    assert_same(read(FINE, kelvin)[0])
    levels = xr.concat([FINE + 5, FINE], pd.Index([500, 850], name="level"))
    assert_same(read(xr.merge([levels, (2 * FINE).rename("q")]), kelvin, var="tas", level=850)[0])
    archive, notes = read(FINE[:55], COARSE, start="2001-01-10", end="2001-02")
    assert str(archive.dates) == "2001-01-10 to 2001-02-24"
    assert "forecast dates (4): absent from the truth" in notes


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("K", "degC", -272.15),
        ("°C", "K", 274.15),
        ("kg m-2 s-1", "mm/day", 86400),
        ("mb", "Pa", 100),
    ],
)
def test_unit_conversion(source, target, expected):
    assert_allclose(convert(np.ones(1), source, target, ""), expected)


def test_masks_and_gaps_are_counted():
    fine, coarse = FINE.copy(), COARSE.copy()
    fine[:, 0, :2], fine[:, 5, 7], fine[7], coarse[:, 2, 3] = np.nan, 1.0, np.nan, np.nan
    archive, notes = read(fine, coarse)
    assert (archive.truth.shape, archive.forecast.shape) == ((59, 45), (59, 11))
    for line in (
        "truth cells (2): empty",
        "truth cells (1): constant",
        "forecast cells (1): empty",
        "dates (1): incomplete",
    ):
        assert line in notes


def later(field, by):
    return field.assign_coords(time=field["time"] + pd.Timedelta(by))


def test_daily_fields_stamped_at_different_hours():
    with pytest.raises(InputError, match="--match-days"):
        read(FINE, later(COARSE, "12h"))
    assert_same(read(FINE, later(COARSE, "12h"), match_days=True)[0])


REFUSALS = {
    "no dates in common": (FINE, later(COARSE, "400D")),
    "swapped": (COARSE, FINE),
    "Too few dates": (FINE[:10], COARSE),
    "cannot be converted": (FINE, COARSE.assign_attrs(units="m s-1")),
    "several variables": (xr.merge([FINE, FINE.rename("pr")]), COARSE),
    "--level": (FINE.expand_dims(level=[1, 2]), COARSE),
    "do not overlap in space": (FINE, COARSE.assign_coords(lon=COARSE["lon"] + 90)),
    "two different fields": ([FINE, FINE[:1].copy(data=FINE[:1] + 1)], COARSE),
    "different calendars": (FINE.convert_calendar("360_day", align_on="date"), COARSE),
    "empty or constant": (xr.zeros_like(FINE), COARSE),
    "no horizontal coordinates": (FINE.rename(lat="a", lon="b"), COARSE),
    "does not exist": ("absent.nc", COARSE),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(InputError, match=message):
        read(*REFUSALS[message])


def test_field_larger_than_memory(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1000)
    with pytest.raises(InputError, match="shorter period"):
        only_field(FINE, Notes())
