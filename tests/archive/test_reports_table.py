import gzip

import numpy as np
import pandas as pd
import pytest
from builders import lat_lon_pair, sites_table
from numpy.testing import assert_allclose, assert_array_equal

from bayes_reperr import InputError
from bayes_reperr.archive import training
from bayes_reperr.archive.io.tables.reader import read_table
from bayes_reperr.archive.io.tables.table import TableOptions
from bayes_reperr.archive.io.tables.times import read_times
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources

FINE, COARSE = lat_lon_pair()
REPORTS = pd.DataFrame({"time": FINE["time"]}).merge(sites_table(), how="cross")
REPORTS["value"] = FINE.values[:, 2, 2:5].ravel().round(2)


def read(obs, forecast=COARSE, **options):
    notes = Notes()
    archive, network, _ = training.at_sites(
        obs, ForecastSources(forecast, ReadOptions(**options)), notes
    )
    return archive, network, "\n".join(map(str, notes))


def times(*written, calendar="standard", **options):
    table = read_table(pd.DataFrame({"time": written}), ["time"], TableOptions(**options), Notes())
    return [str(time) for time in read_times(table, calendar, Notes())]


@pytest.mark.parametrize(
    "written",
    [
        "1996-02-28 12:00",
        "1996-02-28T12:00:00Z",
        "1996-02-28T13:00+01:00",
        "1996-02-28 13:00 UTC+1",
        "1996-02-28 13:00 CET",
        "1996/2/28 12:00",
        "1996022812",
        "199602281200",
        "28.02.1996 12:00",
        "2/28/96 12:00 PM",
        "28 Feb 1996 12:00",
        "February 28, 1996 12:00",
        "35123.5",
        "35123 12:00",
        "Wed 28/02/1996 12.00",
        "12:00 28 02 1996",
        "1996 02 28 12:00",
        "1996-02-28 11:59:59.999997",
    ],
)
def test_spellings_of_one_time(written):
    assert times(written) == ["1996-02-28T12:00:00"]


def test_options_settle_the_order_and_the_zone():
    assert times("01/02/1996", "13/02/1996")[0].startswith("1996-02-01")
    assert times("01/02/1996", date_order="mdy")[0].startswith("1996-01-02")
    assert times("1996-07-01 14:00", timezone="Europe/Madrid") == ["1996-07-01T12:00:00"]
    assert times("1996-02-30", calendar="360_day") == ["1996-02-30 00:00:00"]


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (["01/02/1996", "02/02/1996"], "line 2.*either way.*--date-order"),
        (["13/02/1996", "02/13/1996"], "--date-order"),
        (["21/02/03"], "--date-order"),
        (["Thu 01/02/1996"], "--date-order"),
        (["210301"], "order of its year, month and day"),
        (["1996-01-01", "1996-02-30"], "line 3.*not a date"),
        (["February 1996"], "lacks a year, a month or a day"),
        (["1996-02-28 12:00 CST"], "CST is ambiguous"),
        ([""], "not a date|no rows"),
    ],
)
def test_doubtful_dates_are_refused(written, message):
    with pytest.raises(InputError, match=message):
        times(*written)


def test_a_spreadsheet_gives_the_same_archive_as_a_clean_table(tmp_path):
    names = {"time": "Date", "site": "Station", "lat": "Latitude", "lon": "LONG", "value": "Obs"}
    messy = REPORTS.sample(frac=1, random_state=0).rename(columns=names).assign(Time="00:00")
    text = "Daily reports\n\n" + messy.to_csv(
        sep=";", decimal=",", date_format="%d.%m.%Y", index=False
    )
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text.encode("utf-16-le")))
    messy.to_excel(tmp_path / "b.xlsx", index=False)
    for source in REPORTS, tmp_path / "a.csv.gz", tmp_path / "b.xlsx":
        archive, network, _ = read(source)
        assert network.sites.names.tolist() == ["007", "Añón", "C"]
        assert_array_equal(archive.truth, REPORTS["value"].to_numpy().reshape(60, 3))
        assert_array_equal(archive.forecast, COARSE.values.reshape(60, -1))


def test_every_row_that_is_left_out_is_counted():
    rows = REPORTS.astype({"value": object})
    rows.loc[[0, 1], "value"] = ["NA", -9999]
    extra = rows.iloc[[5, 6, 7]].assign(value=[rows["value"][5], 99, 9])
    extra.loc[7, "time"] += pd.Timedelta("3h")
    archive, _, notes = read(pd.concat([rows, extra]))
    assert archive.truth.shape == (60, 3)
    assert np.isnan(archive.truth).ravel().nonzero()[0].tolist() == [0, 1, 6]
    for note in (
        "(2): without a value",
        "(1): repeats",
        "(2): conflicting",
        "lines 8, 183",
        "(1): without a forecast",
    ):
        assert note in notes


def test_a_report_made_elsewhere_keeps_its_own_innovation():
    moved = REPORTS.copy()
    moved.loc[0, ["lat", "lon"]] = 43.0, 1.0
    archive, network, notes = read(moved)
    innovation = archive.truth[0, 0] - (network.forecast_operator @ archive.forecast[0])[0]
    assert innovation == pytest.approx(moved["value"][0] - COARSE[0].interp(lat=43, lon=1))
    assert "sites that move (1)" in notes


def test_reports_in_other_units_must_say_so():
    kelvin = REPORTS.assign(value=REPORTS["value"] + 273.15)
    with pytest.raises(InputError, match="--obs-units"):
        read(kelvin)
    assert_allclose(read(kelvin, obs_units="K")[0].forecast, read(REPORTS)[0].forecast + 273.15)


def test_forecasts_at_the_sites_are_the_mean_of_their_columns():
    noise = np.random.default_rng(0).normal(size=len(REPORTS))
    table = REPORTS.assign(a=REPORTS["value"] + noise, b=REPORTS["value"] - 2).drop(index=4)
    with pytest.raises(InputError, match=r"--forecast-columns, from: .*a, b"):
        read(table, table)
    archive, _, _ = read(table, table, forecast_columns=["a", "b"])
    assert_allclose(np.delete(archive.forecast - archive.truth, 4), np.delete(noise / 2 - 1, 4))
    assert np.isnan(archive.truth[1, 1])


def test_one_bad_byte_does_not_garble_a_utf8_file(tmp_path):
    (tmp_path / "a.csv").write_bytes(
        REPORTS.to_csv(index=False).encode().replace(b"007", b"\xff", 1)
    )
    with pytest.raises(InputError, match="--encoding"):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize("clock", [[6, 24], ["0600", "2400"], [6.0, 24.0], ["6:00", "24:00"]])
def test_the_hour_may_have_its_own_column(clock):
    frame = pd.DataFrame({"Date": ["2020-01-01"] * 2, "Hour": clock})
    found = read_times(read_table(frame, ["time"], TableOptions(), Notes()), "standard", Notes())
    assert found.astype(str).tolist() == ["2020-01-01T06:00:00", "2020-01-02T00:00:00"]


def test_the_valid_time_or_the_named_column_wins():
    clean, early = read(REPORTS)[0].truth, REPORTS["time"] - pd.Timedelta("2D")
    archive, _, notes = read(REPORTS.rename(columns={"time": "valid_time"}).assign(date=early))
    assert_array_equal(archive.truth, clean)
    assert "'valid_time' is taken for time, and not date" in notes
    table = REPORTS.assign(when=REPORTS["time"], time=early).set_index("site", drop=False)
    assert_array_equal(read(table, table=TableOptions({"time": "when"}))[0].truth, clean)


def test_a_code_for_a_missing_value_is_not_data():
    archive, _, notes = read(REPORTS.assign(value=REPORTS["value"].mask(REPORTS.index == 4, -99.9)))
    assert np.isnan(archive.truth[1, 1])
    assert "(1): taken as missing: -99.9" in notes


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (REPORTS.assign(instrument_sd=[np.nan, 0.3, 0.3] * 60), "--instrument-sd"),
        (REPORTS.assign(site=range(180)), "--column site=NAME"),
        (pd.concat([REPORTS, REPORTS.assign(value=0)]), "Keep one variable"),
    ],
)
def test_a_table_that_would_mislead_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        read(table)


def test_a_second_table_of_forecasts_is_paired_by_day():
    noon = REPORTS.assign(
        time=REPORTS["time"] + pd.Timedelta("12h"), forecast=REPORTS["value"][::-1].values
    )
    with pytest.raises(InputError, match="--match-days"):
        read(REPORTS, noon)
    assert_allclose(read(REPORTS, noon, match_days=True)[0].forecast.ravel(), noon["forecast"])
