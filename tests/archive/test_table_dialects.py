"""Tables as particular networks and programs write them."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from weather import (
    DATES,
    OBSERVED,
    REPORTS,
    SITES,
    assert_fields,
    assert_reports,
    check_fields,
    check_observations,
    said,
)

from bayes_reperr import InputError
from bayes_reperr.innovations import read

TIME, LISTED = REPORTS["time"].dt, SITES.to_csv(index=False, header=False)


def written(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (f"site,lat,lon\n,deg N,deg E\n{LISTED}", "a row of units"),
        (f"site,lat,lon\ntext,decimal degrees,\n{LISTED}", "a row of units"),
        (f"site,lat,lon\n{LISTED}Total,,5\n", "closing row 'Total'"),
        (f"```csv\nsite,lat,lon\n{LISTED}```\n", "rules or fences"),
        (f"site,lat,lon\n---,:---:,---\n{LISTED}".replace(",", "|"), "rules or fences"),
    ],
)
def test_lines_that_are_no_rows_are_left_out(tmp_path, text, note):
    assert_fields(found := check_fields(sites=written(tmp_path, text)))
    assert note in said(found)


@pytest.mark.parametrize(
    ("text", "innovations"),
    [
        ("site,omb,oma\n,model units,\nA,1,2\nB,3,4\nTotal,4,\n", [1, 3]),
        ("site,omb,oma\nA,1,1\nB,3,4\n", [1, 3]),  # A is also the ampere.
        ("site,omb,oma\nq,1e-3,2e-3\nB,3,4\n", [0.001, 3]),
        ("site,omb,oma\nB,2,2\nTotal,3,4\n", [2, 3]),
        ("site,omb\nA,1.5\nB,2\nTotal,3.5\n", [1.5, 2]),
        ("omb\n1.5\n2\n", [1.5, 2]),
        ("site,omb\nA,1.5 K\nB,2 K\nC,3 K\n", [1.5, 2, 3]),
        ("site,omb\nA,10 K\nB,2 K\nC,3 K\n", [10, 2, 3]),
        ("omb,oma\n\u22121.5,\u22122.5\n2,3\n", [-1.5, 2]),
        ("time,omb\n20 Feb 2020,1\n21 Feb 2020,3\n", [1, 3]),
        ("site,omb\nAbc,1\n123,3\n124,4\n", [1, 3, 4]),
        ("site,omb\n,0.1 K\nB,2\nC,3\n", [2, 3]),
    ],
)
def test_rows_are_told_from_units_and_totals(tmp_path, text, innovations):
    assert_allclose(read(written(tmp_path, text)).rows["innovation"], innovations)


def test_a_first_site_in_degrees_and_minutes_is_no_row_of_units(tmp_path):
    text = "site,lat,lon\nA,50°15'N,0°30'W\nB,50.5,0.75\n"
    assert_allclose(check_fields(sites=written(tmp_path, text)).pairs["lon"], [-0.5, 0.75])


def test_an_empty_file_is_called_so(tmp_path):
    with pytest.raises(InputError, match="is empty"):
        check_observations(written(tmp_path, "\n"))


@pytest.mark.parametrize(
    "columns",
    [
        {"time": TIME.strftime("%HZ%d%b%Y")},
        {"time": TIME.strftime("%d%b%Y:%H:%M:%S")},
        {"time": REPORTS["time"].astype("M8[ns]").astype("int64")},
        {"date": TIME.normalize(), "hour": REPORTS["time"] - TIME.normalize()},
        {"date": TIME.date, "obs_time": TIME.strftime("%H%M")},
        {"date": REPORTS["time"], "obs_time": ""},
        {"time": REPORTS["time"], "hour": (TIME.hour + 1) % 24},
    ],
)
def test_more_ways_to_state_the_time(columns):
    assert_reports(check_observations(REPORTS.drop(columns="time").assign(**columns)))


def test_spaces_may_part_both_the_cells_and_the_time(tmp_path):
    rows = (f'{r.time} "{r.site}" {r.lat} {r.lon} {r.value}\n' for r in REPORTS.itertuples())
    assert_reports(
        check_observations(written(tmp_path, "time site lat lon value\n" + "".join(rows)))
    )


def test_the_elements_and_flags_of_ghcn():
    wide = REPORTS.assign(value_ATTRIBUTES=["H,,S"] * 319 + [",I,E"])
    assert_reports(check_observations(wide), missing=[319])
    long = REPORTS.rename(columns={"value": "DATA_VALUE"}).assign(ELEMENT="TAVG")
    assert_reports(
        check_observations([long, long.assign(ELEMENT="PRCP", DATA_VALUE=0)], var="TAVG")
    )


def test_a_buoy_with_dimensions_of_one_and_flags_named_for_its_variable():
    dims, values = ("time", "lat", "lon"), OBSERVED[:, 2, None, None]
    buoy = xr.Dataset(
        {"t2": (dims, values), "qc_t2": (dims, np.arange(64).reshape(values.shape) // 63)},
        {"time": DATES, "lat": [51.0], "lon": [-0.25]},
    )
    assert_allclose(check_observations(buoy).pairs["observed"][:, 0], OBSERVED[:63, 2] + 273.15)
