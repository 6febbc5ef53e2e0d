"""Fields as particular models write them."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from weather import (
    DATES,
    FINE,
    REPORTS,
    SITES,
    assert_fields,
    check_fields,
    check_observations,
    said,
    saved,
)

from bayes_reperr import InputError
from bayes_reperr.archive.io.fields.selection import Selection, choose_variable
from bayes_reperr.archive.io.files import Opened

LON, LAT = np.meshgrid(FINE["lon"], FINE["lat"])
HOURS, GRID, KELVINS = 6.0 * np.arange(64), ("row", "col"), {"units": "K"}
TFLAG = np.column_stack([DATES.strftime("%Y%j").astype(int), 10_000 * DATES.hour])[:, None]
SINCE = {"units": "hours since 2020-02-20", "calendar": "gregorian_proleptic"}
WRITTEN = {
    "FVCOM": FINE.to_dataset().assign(Itime2=("time", HOURS, {"units": "msec since 00:00:00"})),
    "ROMS": xr.Dataset(
        {
            "u": (("ocean_time", *GRID), FINE.values, KELVINS),
            "lat_u": (GRID, LAT),
            "lon_u": (GRID, LON),
        },
        {"ocean_time": ("ocean_time", HOURS, SINCE)},
    ),
    "CMAQ": xr.Dataset(
        {
            "TEMP2": (("TSTEP", "LAY", *GRID), FINE.values[:, None], KELVINS),
            "TFLAG": (("TSTEP", "VAR", "DATE-TIME"), TFLAG),
            "LAT": (GRID, LAT),
            "LON": (GRID, LON),
        }
    ),
    "gathered": xr.Dataset(
        {"t2": (("time", "land"), FINE.values.reshape(64, -1)[:, 1:], KELVINS)},
        {**FINE.coords, "land": ("land", np.arange(1, 80), {"compress": "lat lon"})},
    ),
    "a number for an attribute": FINE.assign_attrs(ancillary_variables=0),
}


@pytest.mark.parametrize("form", WRITTEN)
def test_each_gives_the_same_pairs(tmp_path, form):
    assert_fields(check_fields(saved(WRITTEN[form], tmp_path / "field.nc")))


def test_cmaq_with_its_grid_file():
    whole = WRITTEN["CMAQ"]
    grid = whole[["LAT", "LON"]].expand_dims(["TSTEP", "LAY"])
    grid["TFLAG"] = ("TSTEP", "VAR", "DATE-TIME"), 0 * TFLAG[:1]
    assert_fields(check_fields([whole.drop_vars(["LAT", "LON"]), grid]))


@pytest.mark.parametrize("form", ["kilometres", "metres", "ESRI"])
def test_a_false_origin_beside_coordinates_in_kilometres(form):
    crs = pyproj.CRS(32631)
    mapping = {k: v for k, v in crs.to_cf().items() if k != "crs_wkt"}
    mapping["false_easting"] /= 1000 if form == "kilometres" else 1
    mapping = {"esri_pe_string": crs.to_wkt("WKT1_ESRI")} if form == "ESRI" else mapping
    axes = {"y": np.arange(5500.0, 5800, 25), "x": np.arange(200.0, 450, 25)}
    coords = {name: (name, km, {"units": "km"}) for name, km in axes.items()}
    plane = xr.Dataset(coords=coords | {"crs": ((), 0, mapping)})
    weather = FINE[:, 0, 0].drop_vars(["lat", "lon"])
    field = (weather + plane["x"] / 100 + 0 * plane["y"]).assign_attrs(KELVINS)
    x, _ = pyproj.Proj(crs)(SITES["lon"].values, SITES["lat"].values)
    expected = weather.values[:, None] + x / 1e5
    assert_allclose(check_observations(REPORTS, field).pairs["forecast"], expected, atol=1e-3)


def test_select_chooses_among_files_and_among_times():
    members = [(FINE + m - 1).assign_attrs(KELVINS).assign_coords(number=m) for m in range(3)]
    assert_fields(check_fields(members, select={"number": 1}))
    with pytest.raises(InputError, match="--select"):
        check_fields(members[1], select={"number": 2})
    steps = pd.to_timedelta([0, 6] * 32, "h")
    led = FINE.assign_coords(step=("time", steps), valid_time=FINE["time"])
    assert_fields(check_fields(led, select={"step": "6h"}), slice(1, None, 2))


def test_one_name_on_several_kinds_of_level():
    aloft, ground = FINE.expand_dims(isobaricInhPa=[850, 500]), FINE.assign_coords(surface=0)
    file = Opened("a.grib", [aloft, ground], {})
    assert choose_variable(file, Selection(level=850), "truth").equals(aloft)
    assert choose_variable(file, Selection(select={"surface": 0}), "truth").equals(ground)
    with pytest.raises(InputError, match=r"isobaricInhPa \(850, 500\), surface"):
        choose_variable(file, Selection(), "truth")


def test_what_is_ignored_is_named():
    assert "--level does not apply" in said(check_fields(level=850))
    late = DATES + pd.Timedelta("3h")
    two = FINE.rename(time="measured").assign_coords(received=("measured", late))
    assert_fields(found := check_fields(two))
    assert "'measured' is taken as the valid time: received" in said(found)
    assert_fields(check_fields(two.assign_coords(measured=late, timeObs=("measured", DATES))))
