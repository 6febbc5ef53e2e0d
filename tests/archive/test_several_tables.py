"""Reports that are spread over files, by station or by period."""

import pytest
from weather import REPORTS, SITES, assert_reports, check_observations, said, saved

from bayes_reperr import InputError
from bayes_reperr.cli.options import repeat_file_options

EARLY, LATE = REPORTS[:200], REPORTS[150:]


def test_files_are_joined_by_the_names_of_their_columns(tmp_path):
    files = [saved(EARLY, tmp_path / "a.csv"), tmp_path / "b.csv"]
    saved(LATE.iloc[:, ::-1].assign(remark="x"), files[1], sep=";")
    for obs in (files, tmp_path / "*.csv", [EARLY, LATE]):
        assert_reports(found := check_observations(obs))
        assert "(50): repeats" in said(found)


def test_a_fault_is_traced_to_its_own_file_and_line(tmp_path):
    saved(EARLY, tmp_path / "a.csv")
    saved(LATE.assign(lat=LATE["lat"].mask(LATE.index == 250, 95)), tmp_path / "b.csv")
    with pytest.raises(InputError, match=r"b\.csv, line 102: lat '95"):
        check_observations(tmp_path / "*.csv")


def test_files_with_other_units_are_not_mixed():
    with pytest.raises(InputError, match="same column for value"):
        check_observations([EARLY, LATE.rename(columns={"value": "value (K)"})])
    early, late = EARLY.copy(), LATE.copy()
    early.attrs["units"], late.attrs["units"] = "degC", "K"
    with pytest.raises(InputError, match="same units for 'value'"):
        check_observations([early, late])


def test_a_file_may_be_named_for_its_station(tmp_path):
    for site, rows in REPORTS.groupby("site"):
        saved(rows[["time", "value"]], tmp_path / f"obs_{site}.csv")
    assert_reports(check_observations(tmp_path / "obs_*.csv", sites=SITES))
    lone = REPORTS.query("site == 'K9'")
    found = check_observations(lone[["time", "value"]], sites=SITES[2:3])
    assert found.pairs["observed"].values[:, 0] == pytest.approx(lone["value"].values + 273.15)
    with pytest.raises(InputError, match="no column for site"):
        check_observations(lone[["time", "value"]], sites=SITES)


def test_several_files_may_hold_their_own_forecasts():
    both = REPORTS.assign(forecast=REPORTS["value"] + REPORTS.index % 3 / 10)
    pairs = check_observations([both[:100], both[100:]], None).pairs
    assert pairs["forecast"].values.ravel() == pytest.approx(both["forecast"].values)


def test_a_partitioned_parquet_folder(tmp_path):
    pytest.importorskip("pyarrow")
    REPORTS.to_parquet(tmp_path / "obs", partition_cols=["site"])
    assert_reports(found := check_observations(tmp_path / "obs"))
    assert found.pairs["site"].values.tolist() == SITES["site"].tolist()


def test_the_command_line_takes_several_but_spares_a_result_folder(tmp_path):
    given = ["--obs", "a.csv", "b.csv", str(tmp_path)]
    assert repeat_file_options(given) == ["--obs", "a.csv", "--obs", "b.csv", str(tmp_path)]
