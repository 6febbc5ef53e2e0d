"""JEDI's IODA files, written here to its conventions."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
from innovation_files import netcdf, said
from numpy.testing import assert_allclose

from bayes_reperr import diagnose
from bayes_reperr.innovations import read


@pytest.mark.parametrize("label", ["{}/{}", "{1}@{0}"])
@pytest.mark.parametrize("sign", [1, -1])
def test_ioda_with_groups_or_without(tmp_path, label, sign):
    groups = {
        "ObsValue": [5.0, 6, 7, 8],
        "hofx0": [4.0, 4, 4, -3.3e38],
        "ombg": [sign * 1.0, sign * 2, sign * 3, -3.3e38],
        "oman": sign * np.array([0.5, 1, 1.5, 2]),
        "EffectiveQC0": [0, 0, 0, 0],
        "EffectiveQC1": [0, 19, 0, 0],
    }
    about = {"latitude": [0.0] * 4, "longitude": [0.0] * 4, "pressure": [85000.0] * 4}
    variables = {label.format(k, "airTemperature"): v for k, v in groups.items()}
    variables |= {label.format("MetaData", k): v for k, v in about.items()}
    found = read(netcdf(tmp_path / "out.nc", variables))
    assert_allclose(found.rows[["innovation", "residual", "level"]], [[1, 0.5, 850], [3, 1.5, 850]])


def ioda(path, hours=(0, 1, 2, 3), extra=None, second="Channel", **attrs):
    """Temperatures with innovations of 1, 2, 3 and so on. None in `extra` removes a variable."""
    count = len(hours)
    variables = {
        "MetaData/latitude": np.arange(count, dtype=float),
        "MetaData/longitude": np.full(count, sum(path.name.encode()) % 360.0),
        "MetaData/dateTime": (3600 * np.array(hours)).astype(int),
        "ObsValue/T": np.arange(1.0, count + 1),
        "hofx/T": np.zeros(count),
    } | (extra or {})
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attrs)
        file.createDimension("Location", count)
        file.createDimension(second, 2)
        for name, given in ((k, v) for k, v in variables.items() if v is not None):
            values, units = given if isinstance(given, tuple) else (given, None)
            values = np.asarray(values)
            dims = [second] if len(values) != count else ["Location", second][: values.ndim]
            kind = str if values.dtype.kind == "U" else values.dtype
            (variable := file.createVariable(name, kind, dims))[:] = values
            variable.setncatts({"units": units} if units else {})
        file["MetaData/dateTime"].units = "seconds since 2024-01-01T12:00:00Z"
    return path


TWO_COLUMNS = {"ObsValue/T": np.arange(8.0).reshape(4, 2), "hofx/T": np.zeros((4, 2))}


@pytest.mark.parametrize(
    ("key", "values", "types"),
    [
        ("platform", ["n18", "n19"], ["amsua_n18", "amsua_n19"]),
        ("platform", [209, 223], ["amsua_209", "amsua_223"]),
        ("satellite", ["n18", "n19"], ["amsua_n18", "amsua_n19"]),
    ],
)
def test_each_file_s_satellite_is_a_group(tmp_path, key, values, types):
    files = [
        ioda(tmp_path / str(v), extra={"hofx/T": [shift] * 4}, sensor="amsua", **{key: v})
        for v, shift in zip(values, [1.5, 3.5], strict=True)
    ]
    means = diagnose(files).groups["mean_innovation"]
    assert means.to_dict() == {f"T {types[0]}": 1, f"T {types[1]}": -1}


def test_a_location_s_satellite_goes_before_the_file_s(tmp_path):
    extra = TWO_COLUMNS | {"MetaData/satelliteIdentifier": [3, 5, 3, -2147483643]}
    found = read(ioda(tmp_path / "a", extra=extra, sensor="mhs", platform=[3, 5]))
    assert list(found.rows["type"]) == list(np.repeat(["mhs_3", "mhs_5", "mhs_3", "mhs_3,5"], 2))
    assert "(2): of several satellites" in said(found)
    winds = {"MetaData/satellite_identifier": [3, 5, 3, 3], "ObsType/T": [245] * 4}
    types = read(ioda(tmp_path / "b", extra=winds)).rows["type"]
    assert list(types[:2]) == ["245 satellite 3", "245 satellite 5"]
    assert "no named satellite" in said(read(ioda(tmp_path / "c", extra=TWO_COLUMNS)))


@pytest.mark.parametrize(
    ("files", "cycles"),
    [
        ({"a.nc": [-2.9, 2], "b.nc": [-2, 3], "c.nc": [0, 1], "d.nc": [1, 1]}, [0, 0, 0, 0]),
        ({"a_0000.nc4": [-2.9, -1], "a_0001.nc4": [-1, 1], "a_0002.nc4": [2, 3]}, [0, 0, 0]),
        ({"a_0000.nc": [-11, 9], "a_0001.nc": [-9, 12], "a_0002.nc": [0, 3]}, [0, 0, 0]),
        (
            {"a_0000.nc": [-3, 0], "a_0001.nc": [1, 3], "b_0000.nc": [3, 5], "b_0001.nc": [6, 9]},
            [0, 0, 1, 1],
        ),
        ({"a_0000.nc": [-3, 3], "a_0001.nc": [3, 9]}, [0, 1]),
        ({"a_0000.nc": [0, 0], "a_0001.nc": [6, 6]}, [0, 1]),
        ({"a_0000.nc": [-0.5, 0.5], "a_0100.nc": [0.5, 1.5]}, [0, 1]),
        ({"a.nc": [-3, 3], "b.nc": [0, 6], "c.nc": [3, 9]}, [0, 1, 2]),
        ({"a.nc": [-3, 3], "b.nc": [3, 9], "week.nc": [-3, 165]}, [0, 1, 2]),
    ],
)
def test_files_without_an_analysis_time_share_a_cycle_only_within_a_window(tmp_path, files, cycles):
    found = read([ioda(tmp_path / name, hours) for name, hours in files.items()])
    assert list(pd.factorize(found.rows["cycle"])[0][::2]) == cycles
    assert f"files ({len(files)}): without an analysis time" in said(found)
    assert ("not divided into cycles" in said(found)) == (np.ptp([*files.values()], 1).max() > 12)


def test_a_stated_analysis_time_holds_and_a_rank_may_be_empty(tmp_path):
    files = [ioda(tmp_path / f"{hour}", date_time=2024010100 + hour) for hour in (12, 15)]
    found = read([*files, ioda(tmp_path / "c", [], {"ObsValue/T": None, "hofx/T": None})])
    assert list(found.rows["cycle"].dt.hour) == [12] * 4 + [15] * 4


def test_many_files_do_not_bury_the_notes_about_them_all(tmp_path):
    files = [ioda(tmp_path / f"a_{rank:04}.nc") for rank in range(25)]
    assert "made into one cycle" in " ".join(repr(diagnose(files)).split())


@pytest.mark.parametrize("raw", [None, [9.0] * 4])
def test_derived_groups_hide_their_namesakes(tmp_path, raw):
    extra = {
        "ObsValue/T": raw,
        "ObsError/T": raw,
        "MetaData/pressure": raw,
        "DerivedObsValue/T": [5.0, 6, 7, -3.3e38],
        "DerivedObsError/T": [2.0] * 4,
        "DerivedMetaData/pressure": [5e4] * 4,
    }
    found = read(ioda(tmp_path / "a", extra=extra))
    rows = found.rows[["innovation", "error_sd", "level"]]
    assert_allclose(rows, [[5, 2, 500], [6, 2, 500], [7, 2, 500]])
    assert "(3): taken from DerivedObsValue" in said(found)
    assert "without EffectiveError" in said(found)


@pytest.mark.parametrize(
    ("extra", "levels", "units"),
    [
        ({"MetaData/depth": [5.0, 10, 20, 40]}, [5, 10, 20, 40], "m"),
        ({"ObsValue/depthBelowWaterSurface": [5.0, 10, 20, 40]}, [5, 10, 20, 40], "m"),
        ({"MetaData/height": ([1.0, 2, 3, 4], "km")}, [1000, 2000, 3000, 4000], "m"),
        ({"MetaData/geopotentialHeight": ([1.0, 2, 3, 4], "gpm")}, [1, 2, 3, 4], "m"),
        ({"MetaData/flightLevel": ([1.0, 2, 3, 4], "FL")}, [1, 2, 3, 4], "FL"),
        ({"MetaData/waterPressure": [1e4, 2e4, 3e4, 4e4]}, [1, 2, 3, 4], "dbar"),
        ({"MetaData/impactHeightRO": [7.0] * 4, "MetaData/height": [6.0] * 4}, [7] * 4, "m"),
        ({"MetaData/pressure": [-3.3e38] * 4, "MetaData/height": [6.0] * 4}, [6] * 4, "m"),
        ({"MetaData/pressure": [5e4] * 4, "MetaData/height": [6.0] * 4}, [500] * 4, "hPa"),
        (TWO_COLUMNS | {"MetaData/pressure": [5e4, 7e4]}, [500, 700] * 4, "hPa"),
        (TWO_COLUMNS | {"MetaData/height": np.arange(8.0).reshape(4, 2)}, range(8), "m"),
        (TWO_COLUMNS, [1, 2] * 4, "level number"),
    ],
)
def test_vertical_coordinates(tmp_path, extra, levels, units):
    rows = read(ioda(tmp_path / "a", extra=extra, second="Level")).rows
    assert_allclose(rows["level"], levels)
    assert set(rows["level_units"]) == {units}
    assert rows["channel"].isna().all()


def test_what_is_not_taken_as_a_level(tmp_path):
    heights = {"MetaData/height": [12.0, 402, 902, 52]}
    for extra, note in (
        (heights | {"MetaData/stationElevation": [10.0, 400, 900, 50]}, "at the surface"),
        ({"MetaData/sigmaLevel": [0.5] * 4}, "none is read from sigmaLevel"),
        (heights | TWO_COLUMNS, ""),
    ):
        found = read(ioda(tmp_path / "a", extra=extra))
        assert found.rows["level"].isna().all()
        assert note in said(found)


def test_a_channel_for_each_location(tmp_path):
    found = read(ioda(tmp_path / "a", extra={"MetaData/sensorChannelNumber": [5, 6, 5, 6]}))
    assert list(found.rows["channel"]) == [5, 6, 5, 6]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("witness", ["hofx", "hofx1", "GsiHofXBc", "biased", "no ombg", None])
def test_the_early_sign_is_reversed_or_named(tmp_path, sign, witness):
    d = np.arange(1.0, 5)
    extra = {"hofx/T": None, "ombg/T": sign * d, "oman/T": sign * d / 2} | {
        "hofx1": {"hofx1/T": d / 2},
        "biased": {"hofx/T": [9.0] * 4},
        "no ombg": {"hofx/T": 0 * d, "ombg/T": None},
        None: {},
    }.get(witness, {f"{witness}/T": 0 * d})
    found = read(ioda(tmp_path / "a", extra=extra))
    expected = np.outer(d, [1, 0.5]) * (1 if witness else sign)
    assert_allclose(found.rows[["innovation", "residual"]], expected)
    assert ("without hofx to check their sign" in said(found)) == (witness is None)


def test_a_repeated_location_counts_once(tmp_path):
    extra = {"MetaData/latitude": [1.0] * 4, "ObsValue/T": [1.0, 1, 1, 2]}
    assert list(read(ioda(tmp_path / "a", [0, 0, 1, 1], extra)).rows["innovation"]) == [1, 1, 2]
