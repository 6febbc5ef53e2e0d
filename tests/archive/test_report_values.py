"""A table of reports: its times, places, units and flags, and what is no measurement."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from weather import COARSE, DATES, REPORTS, SITES, assert_reports, check_observations, said, saved

import bayes_reperr
from bayes_reperr import InputError
from bayes_reperr.archive import training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.archive.series.zeros import has_zeros

SOME = [3, 41, 42, 200]
MARKED = REPORTS.index.isin(SOME)
TIME, VALUE, UNTIMED = REPORTS["time"], REPORTS["value"], REPORTS.drop(columns="time")
FAHRENHEIT = 1.8 * VALUE + 32


def shifted(by):
    return REPORTS.assign(time=TIME + pd.to_timedelta(by, "min"))


TIMES = {
    "parts": {
        "year": TIME.dt.year,
        "month": TIME.dt.month,
        "day": TIME.dt.day,
        "hour": TIME.dt.hour,
    },
    "a buoy's parts": {
        k: TIME.dt.strftime(v)
        for k, v in {"#YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"}.items()
    },
    "day of the year": {
        "year": TIME.dt.year,
        "doy": TIME.dt.day_of_year,
        "hhmm": 100 * TIME.dt.hour,
    },
    "date and clock": {"date": TIME.dt.strftime("%Y%m%d"), "time": TIME.dt.strftime("%H:%M")},
    "start and lead": {"init_time": TIME - pd.Timedelta("36h"), "lead (h)": 36},
    "seconds": {"time": (TIME - pd.Timestamp("1970")) // pd.Timedelta("1s")},
    "an origin": {
        "time (days since 2020-01-01)": (TIME - pd.Timestamp("2020")) / pd.Timedelta("1D")
    },
    "a zone in the header": {"time (UTC+9)": TIME + pd.Timedelta("9h")},
    "a zone in a column": {"time": TIME + pd.Timedelta("1h"), "tz": "CET"},
    "a fraction of a day": {"date": TIME.dt.strftime("%Y%m%d").astype(int) + TIME.dt.hour / 24},
}


@pytest.mark.parametrize("way", TIMES)
def test_each_way_of_stating_the_time(tmp_path, way):
    assert_reports(check_observations(saved(UNTIMED.assign(**TIMES[way]), tmp_path / "a.csv")))


def test_a_local_time_needs_its_zone():
    local = shifted(-300).rename(columns={"time": "time (local)"})
    with pytest.raises(InputError, match="--timezone"):
        check_observations(local)
    assert_reports(check_observations(local, timezone="America/New_York"))


def test_reports_a_few_minutes_off_are_paired_and_noted():
    found = check_observations(shifted(np.resize([-10, -4, 0, 3, 12, 7], len(REPORTS))))
    assert_reports(found)
    assert "up to 12 minutes from the forecast's time" in said(found)


def test_the_tolerance_can_be_set():
    with pytest.raises(InputError, match=r"25 minutes apart.*--time-tolerance 25"):
        check_observations(shifted(25))
    assert_reports(check_observations(shifted(25), time_tolerance=25))
    with pytest.raises(InputError, match="7 minutes apart"):
        check_observations(shifted(-7), time_tolerance=0)


def test_the_nearest_of_several_reports_is_taken():
    found = check_observations(
        pd.concat([shifted(-9).assign(value=VALUE + 1), shifted(2)]), time_tolerance=10
    )
    assert_reports(found)
    assert "Observations (320): left out for another that is nearer" in said(found)


def test_a_site_that_always_reports_between_the_times_is_cautioned_of():
    found = check_observations(shifted(40 * (REPORTS["site"] == "K9")))
    assert "40 minutes" in found.cautions[0]
    assert "left with no observations: K9" in said(found)


def test_places_from_a_second_table():
    unplaced = REPORTS.drop(columns=["lat", "lon"])
    with pytest.raises(InputError, match=r"no column for lat, lon.*--sites"):
        check_observations(unplaced)
    more = pd.concat([SITES[::-1], pd.DataFrame({"site": ["far"], "lat": [0], "lon": [0]})])
    assert_reports(check_observations(unplaced, sites=more))
    assert_reports(check_observations(unplaced, sites=SITES.replace("03772", "3772")))
    assert "lacks them: z" in said(check_observations(unplaced, sites=SITES[:-1]))


def test_a_column_for_each_site():
    wide = REPORTS.pivot(index="time", columns="site", values="value").reset_index()
    assert_reports(check_observations(wide, sites=SITES))


@pytest.mark.parametrize(
    "places",
    [
        {"lat (rad)": np.radians(SITES["lat"]), "lon (rad)": np.radians(SITES["lon"])},
        {"lat": SITES["lat"], "lon (deg W)": -SITES["lon"]},
        {
            "lat": ["50°15'N", "50 30 00", "51:00:00", "N51 15", "51.5N"],
            "lon": ["0°30'W", "0 45 00", "-000:15:00", "E1 00", "0.25 E"],
        },
    ],
)
def test_each_way_of_stating_a_place(places):
    listed = pd.DataFrame({"site": SITES["site"], **places})
    assert_reports(check_observations(REPORTS.drop(columns=["lat", "lon"]).merge(listed)))


UNITS = {
    "a column": REPORTS.assign(value=FAHRENHEIT, units="degF"),
    "a mixed column": REPORTS.assign(
        value=VALUE.mask(MARKED, FAHRENHEIT), unit=np.where(MARKED, "°F", "°C")
    ),
    "brackets": REPORTS.assign(value=FAHRENHEIT).rename(columns={"value": "value [°F]"}),
    "a suffix": REPORTS.assign(value=FAHRENHEIT).rename(columns={"value": "value_degF"}),
    "tenths": REPORTS.assign(value=10 * VALUE).rename(columns={"value": "Temp (0.1 °C)"}),
    "each cell": REPORTS.assign(value=VALUE.astype(str) + " °C"),
    "a row": pd.concat(
        [
            pd.DataFrame(
                [["UTC", "", "degrees_north", "degrees_east", "degC"]], columns=REPORTS.columns
            ),
            REPORTS,
        ]
    ),
}


@pytest.mark.parametrize("way", UNITS)
def test_each_way_of_stating_the_units(tmp_path, way):
    assert_reports(check_observations(saved(UNITS[way], tmp_path / "a.csv"), obs_units=None))


def test_the_option_outranks_the_table_but_not_in_silence():
    found = check_observations(REPORTS.assign(units="degF"))
    assert "states the units 'degF'" in found.cautions[0]
    assert found.mean_innovation == pytest.approx(check_observations(REPORTS).mean_innovation)


@pytest.mark.parametrize(
    ("values", "units"), [(FAHRENHEIT, "degF"), (10 * VALUE, "0.1 degC"), (VALUE + 273.15, "K")]
)
def test_a_wrong_unit_is_refused_with_the_right_one(values, units):
    with pytest.raises(InputError, match=f'--obs-units "{units}"'):
        check_observations(REPORTS.assign(value=values))
    assert_reports(check_observations(REPORTS.assign(value=values), obs_units=units))


def test_one_site_in_other_units_is_named():
    found = check_observations(
        REPORTS.assign(value=VALUE.mask(REPORTS["site"] == "K9", FAHRENHEIT))
    )
    assert "K9 in degF" in found.cautions[0]


def test_knots_for_metres_a_second_are_cautioned_of():
    wind = (COARSE - 265).assign_attrs(units="m s-1")
    found = check_observations(REPORTS.assign(value=1.944 * (VALUE + 8.15)), wind, obs_units=None)
    assert "in knot" in found.cautions[0]


@pytest.mark.parametrize("mark", ["M", "MM", "***", "n.a.", "#DIV/0!", "-999", "999.9", "-99.99"])
def test_marks_for_a_missing_value(mark):
    found = check_observations(REPORTS.assign(value=VALUE.astype(str).mask(MARKED, mark)))
    assert_reports(found, SOME)
    assert f"(4): taken as missing: {mark}" in said(found)


def test_a_trace_is_zero():
    rain, amounts = (COARSE - 281).clip(0).assign_attrs(units="mm"), (VALUE - 7.85).clip(0).round(1)
    table = REPORTS.assign(value=amounts.astype(str).mask(MARKED, "T"))
    found = check_observations(table, rain, obs_units="mm")
    assert_allclose(found.pairs["observed"].values.ravel(), amounts.mask(MARKED, 0))


FLAGS = {
    "numbers": {"qc": 3 * MARKED},
    "letters": {"Q_FLAG": np.where(MARKED, "X", "")},
    "words": {"quality": np.where(MARKED, "suspect", "good")},
    "its own column": {"value_qc": 1 * MARKED, "wind": 3, "wind_qc": 1},
    "in the cell": {"value": VALUE.astype(str) + np.where(MARKED, "s", "")},
}


@pytest.mark.parametrize("way", FLAGS)
def test_flagged_reports_are_left_out_and_counted(way):
    found = check_observations(REPORTS.assign(**FLAGS[way]))
    assert_reports(found, SOME)
    assert "(4): left out for their quality flag" in said(found)


def test_flags_whose_meaning_is_unclear_need_the_option():
    table = REPORTS.assign(qc=np.where(MARKED, 4, 1 + REPORTS.index % 2))
    found = check_observations(table)
    assert (found.reports, "--qc-pass" in found.cautions[0]) == (320, True)
    assert_reports(check_observations(table, qc_pass=["1", "2"]), SOME)


def test_a_value_and_its_quality_code_in_one_cell():
    cells = (10 * VALUE).round().astype(int).map("{:+05d}".format) + np.where(MARKED, ",7", ",5")
    cells[7] = "+9999,9"
    assert_reports(
        check_observations(REPORTS.assign(value=cells), obs_units="0.1 degC"), [7, *SOME]
    )


@pytest.mark.parametrize("code", [-999.9, -999, 9999, -99999])
def test_a_code_does_not_enter_a_covariate(code):
    table = REPORTS.assign(elevation=np.resize([12, 99, code, 640, 0], len(REPORTS)))
    archive = training.at_sites(
        table, ForecastSources(COARSE, ReadOptions(obs_units="degC")), Notes()
    )[0]
    assert_allclose(archive.covariates[:, 0], [12, 99, np.nan, 640, 0])


@pytest.mark.parametrize("value", [0.0, 7.3])
def test_a_stuck_sensor_is_named_with_its_dates(value):
    stuck = (REPORTS["site"] == "K9") & TIME.between("2020-02-25", "2020-02-28")
    found = check_observations(REPORTS.assign(value=VALUE.mask(stuck, value)))
    assert_reports(found, np.flatnonzero(stuck))
    assert f"K9 (13): stuck at {value:g}, and left out: 2020-02-25 to 2020-02-28" in said(found)


def test_dry_spells_and_coarse_readings_are_not_stuck():
    dry = COARSE.where(COARSE["time"] < DATES[40], 270)
    rain = (dry - 281).clip(0).assign_attrs(units="mm")
    amounts = (VALUE - 7.85).clip(0).where(DATES[40] > TIME, 0)
    assert check_observations(REPORTS.assign(value=amounts), rain, obs_units="mm").reports == 320
    assert check_observations(REPORTS.assign(value=(VALUE / 8).round() * 8)).reports == 320


def test_one_station_under_two_names_counts_once():
    found = check_observations(
        pd.concat([REPORTS, REPORTS[REPORTS["site"] == "z"].assign(site="zz")])
    )
    assert_reports(found)
    assert "zz with z" in said(found)


def test_one_variable_and_one_level_are_chosen():
    table = pd.concat([REPORTS.assign(variable="t2"), REPORTS.assign(variable="td", value=0)])
    assert_reports(check_observations(table))
    with pytest.raises(InputError, match="several variables: a, td"):
        check_observations(table.replace("t2", "a"))
    table = pd.concat([REPORTS.assign(level=2), REPORTS.assign(level=10, value=VALUE - 1)])
    with pytest.raises(InputError, match=r"several levels.*--level"):
        check_observations(table)
    assert_reports(check_observations(table, level=2))


def test_the_false_zeros_of_two_real_stations_are_named(real_data):
    folder = real_data / "iberia-year"
    found = bayes_reperr.check(
        obs=folder / "stations.csv.gz", forecast=folder / "ncep_tas.nc", obs_units="degC"
    )
    stuck = [note for note in found.notes if "stuck at 0" in note]
    assert [note.split()[2] for note in stuck] == ["SP000008280", "SP000008410"]
    assert "1997-08-01 to 1997-08-10" in stuck[0]
    assert not found.cautions


def test_a_flag_to_pass_may_be_written_as_the_table_has_it():
    flagged = REPORTS.assign(qc=np.where(MARKED, "3.0", "1.0"))
    assert_reports(check_observations(flagged, qc_pass=["1.0"]), SOME)


def test_the_dry_days_of_a_gauge_that_moved_stay_dry():
    rain = (COARSE - 281).clip(0).assign_attrs(units="mm")
    obs = REPORTS.assign(value=(VALUE - 8).clip(0))
    obs.loc[(obs["site"] == "K9") & (DATES[40] > TIME), "lon"] += 0.3
    found = (
        check_observations(obs, rain, obs_units="mm", model="sites")
        .pairs["observed"]
        .values.ravel()
    )
    assert found.min() == 0
    assert not found[obs["value"] == 0].any()
    assert not np.allclose(found, obs["value"])


def test_zeros_that_packing_has_made_negative_still_count():
    assert has_zeros(np.array([-1e-4, -1e-4, 2, 5, np.nan]))
    assert not has_zeros(np.array([-1, 0, 2, 5]))
