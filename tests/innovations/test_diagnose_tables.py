"""Ordinary quirks of a table must not change a diagnosis, or must be reported."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bayes_reperr import InputError, diagnose, export


def table(cycles=30, sites=60, seed=0):
    """Unit variances of white error, and of an error with a correlation length of 1."""
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 12, sites)
    B = np.exp(-((x[:, None] - x) ** 2) / 2) + np.eye(sites)
    errors = rng.multivariate_normal(0 * x, B, cycles).ravel()
    rows = pd.DataFrame({"time": np.arange(cycles)}).merge(pd.DataFrame({"x": x}), how="cross")
    return rows.assign(innovation=errors, residual=errors / 2)


def covariances(*tables, **options):
    return diagnose(tables, **options).by_distance["all"]["innovation"]


def notes(found):
    return " ".join(map(str, found.dropped))


def test_a_first_cycle_without_close_pairs():
    rows = table()
    rows = rows[(rows["time"] > 0) | rows["x"].isin([0, 12])]
    assert_allclose(covariances(rows, bias="none"), covariances(rows[2:], bias="none"), rtol=1e-9)


def test_types_with_different_levels_lose_no_rows():
    rows = table().assign(type="sonde", level=[250, 500, 850] * 600)
    aircraft = rows[:40].assign(type="aircraft", level=[500, 850] * 20)
    assert list(diagnose([rows, aircraft], by="level").groups["count"]) == [600, 620, 620]


def test_a_bias_that_changes_with_the_level_is_removed():
    rows = pd.concat([table(seed=level).assign(level=level) for level in (250, 850)])
    biased = rows.assign(innovation=rows["innovation"] + rows["level"] / 100)
    assert_allclose(covariances(biased), covariances(rows), atol=1e-9)


def test_times_to_the_minute_make_one_cycle_unless_they_see_the_whole_network():
    rows = table()
    rows["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["time"], "min")
    assert diagnose(rows).groups["cycles"].item() == 30
    assert "within one day" in notes(diagnose(rows))
    assert diagnose(rows.assign(x=np.arange(1800.0))).groups["cycles"].item() == 1


def test_overlapping_files_and_numbered_repeats_count_once():
    rows = table()
    assert_allclose(covariances(rows[:1200], rows[600:]), covariances(rows))
    repeated = pd.concat([rows, rows[:99]]).assign(row=range(1899))
    assert_allclose(covariances(repeated), covariances(rows))


def test_a_cycle_column_serves_as_the_time():
    assert_allclose(covariances(table().rename(columns={"time": "cycle"})), covariances(table()))
    assert "one cycle" in notes(diagnose(table().drop(columns="time")))


def test_one_missing_position_leaves_the_blocks_as_areas():
    rows = table(cycles=2)
    rows.loc[5, "x"] = np.nan
    assert diagnose(rows).groups["blocks"].item() == "areas"


def test_only_winds_are_radial_and_one_may_lack_its_azimuth():
    rows = table().assign(y=0.0, azimuth=np.random.default_rng(0).uniform(0, 360, 1800))
    rows.loc[5, "azimuth"] = np.nan
    assert "part" in covariances(rows).dims
    assert "part" not in covariances(rows.assign(channel=1), by=[]).dims


@pytest.mark.parametrize("code", [-999, 9.96921e36])
def test_a_code_in_most_analyses_leaves_the_innovations(code):
    rows = table()
    given = rows[["time", "x"]].assign(value=rows["innovation"], forecast=0.0, analysis=code)
    given.loc[:500, "analysis"] = 1
    found = diagnose(given).groups.loc["all"]
    assert (found["count"], found["analysed"]) == (1800, 0)
    assert found["mean_innovation"] == pytest.approx(rows["innovation"].mean())


def test_the_biases_of_types_are_not_a_correlation_between_variables():
    rows = pd.concat([table(seed=i).assign(variable=name) for i, name in enumerate("uv")])
    rows["type"] = np.where(rows["x"] < 6, "A", "B")
    biased = rows.copy()
    biased[["innovation", "residual"]] += np.where(rows[["x"]] < 6, 1, -1)
    assert_allclose(*(diagnose(one).matrices["u, v"]["R_raw"] for one in (biased, rows)))


def test_channels_may_be_frequencies(tmp_path):
    found = diagnose([table(seed=i).assign(channel=f) for i, f in enumerate([54.4, 54.9])])
    assert list(found.matrices) == ["channels 54.4, 54.9"]
    with pytest.raises(InputError, match="whole numbers"):
        export(found, to="jedi", out=tmp_path / "R.nc")
