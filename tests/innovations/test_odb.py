"""ODB-2 feedback files, written here with ECMWF's own encoder."""

import numpy as np
import pandas as pd
import pyodc
import pytest
from innovation_files import said
from numpy.testing import assert_allclose

from bayes_reperr import InputError, diagnose
from bayes_reperr.innovations import read


def test_odb_flags_missing_values_and_truncation(tmp_path):
    frame = pd.DataFrame(
        {
            "varno@body": 2,
            "datum_status@body": [1, 4, 3, 1],
            "fg_depar@body": [1.5, 2.0, 3.5, -3.4e38],
            "vertco_type@body": 1,
            "vertco_reference_1@body": 85000.0,
        }
    )
    pyodc.encode_odb(frame, str(path := tmp_path / "ccma"), rows_per_frame=2)
    assert_allclose(read(path).rows[["innovation", "level"]], [[1.5, 850], [3.5, 850]])
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(InputError, match=r"frame 2, at byte \d+"):
        read(path)


def feedback(path, **columns):
    """Two data, with departures of 1 and -1. Two underscores in a name stand for its @."""
    usual = {"varno@body": 2, "datum_status@body": 1, "fg_depar@body": [1.0, -1.0]}
    frame = pd.DataFrame(usual | {name.replace("__", "@"): v for name, v in columns.items()})
    pyodc.encode_odb(frame, str(path))
    return path


@pytest.mark.parametrize(
    ("kinds", "column", "factor", "units"),
    [
        ([3, 4, 7, 8, 9], "channel", 1, ""),
        ([1, 11, 13, 15], "level", 0.01, "hPa"),
        ([6, 10, 14], "level", 1, "m"),
        ([2], "level", 1, "geopotential"),
        ([5], "level", 1, "model level"),
        ([12], "level", 1, "ambiguity"),
        ([99], "level", 1, "vertco_type 99"),
    ],
)
def test_every_kind_of_vertical_coordinate(tmp_path, kinds, column, factor, units):
    for kind in kinds:
        path = feedback(tmp_path / "a", vertco_type__body=kind, vertco_reference_1__body=[1.0, 2])
        found = read(path)
        assert_allclose(found.rows[column], [factor, 2 * factor])
        assert found.rows["level" if column == "channel" else "channel"].isna().all()
        assert set(found.rows["level_units"]) == {units}
        assert ("unknown vertco_type 99" in said(found)) == (kind == 99)
        assert list(diagnose(found, by=column).groups["mean_innovation"]) == [1, -1]


def test_the_assumed_error_is_the_final_one(tmp_path):
    errors = {"obs_error__errstat": 1.0, "final_obs_error__errstat": [2.0, np.nan]}
    found = read(feedback(tmp_path / "a", **errors))
    assert list(found.rows["error_sd"]) == [2, 1]
    assert "(1): without final_obs_error" in said(found)


def test_satellites_are_apart_without_a_report_type(tmp_path):
    path = feedback(tmp_path / "a", obstype__hdr=7, satellite_identifier__sat=[3, 4])
    assert list(read(path).rows["type"]) == ["7 satellite 3", "7 satellite 4"]


def test_status_bits(tmp_path):
    found = read(feedback(tmp_path / "a", datum_status__body=[1, 5]))
    assert "(1): active, and so kept" in said(found)
    columns = {"datum_status__body": np.nan, "datum_status.active__body": [0, 1]}
    assert list(read(feedback(tmp_path / "b", **columns)).rows["innovation"]) == [-1]


def test_repeats_count_once_unless_they_may_be_chance(tmp_path):
    columns = {"fg_depar__body": [1.0, 1.0], "date__hdr": 20240101, "time__hdr": 120000}
    assert len(read(feedback(tmp_path / "a", lat__hdr=1.0, lon__hdr=2.0, **columns))) == 1
    found = read(feedback(tmp_path / "b", **columns))
    assert len(found) == 2
    assert "may be chance" in said(found)


def test_files_of_one_window_without_its_date_are_one_cycle(tmp_path):
    times = {"a": [90100, 150000], "b": [100000, 110000], "c": [150100, 210000]}
    files = [feedback(tmp_path / k, date__hdr=20240101, time__hdr=v) for k, v in times.items()]
    assert list(pd.factorize(read(files).rows["cycle"])[0]) == [0, 0, 0, 0, 1, 1]
