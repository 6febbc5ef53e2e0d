"""When is a field valid? Each way of saying so must give the same pairs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from weather import COARSE, DATES, FINE, assert_fields, check_fields, said, saved

from bayes_reperr import InputError

HOUR = pd.Timedelta("1h")


def undated(field, dim="Time"):
    return field.drop_vars("time").rename(time=dim).to_dataset()


def spelled(pattern, dates=DATES):
    return np.array(dates.strftime(pattern), dtype="S")


def stamped(values, **attrs):
    return lambda field: field.assign_coords(time=("time", np.asarray(values), attrs))


def with_start_and_lead(field, start, lead, **attrs):
    moved = field.assign_coords(time=DATES - 30 * HOUR).rename(time=start)
    return moved.assign_coords({lead[0]: ((), lead[1], attrs)})


def by_start_and_step(field, leads, every=2):
    """Each start has the fields at these leads, in hours, where there are any."""
    starts, steps = DATES[::every] - 6 * HOUR, pd.to_timedelta(leads, "h")
    rows = [field.reindex(time=starts + step).assign_coords(time=starts) for step in steps]
    return xr.concat(rows, pd.Index(steps, name="step")).transpose("time", ...)


ELAPSED = np.asarray((DATES - DATES[0]) / HOUR)
WAYS = {
    "WRF's text": lambda f: undated(f).assign(Times=("Time", spelled("%Y-%m-%d_%H:%M:%S"))),
    "WRF's text beside bare minutes": lambda f: (
        undated(f)
        .assign(Times=("Time", spelled("%Y-%m-%d_%H:%M:%S")))
        .assign_coords(XTIME=("Time", 60 * ELAPSED))
    ),
    "WRF's minutes alone": lambda f: (
        undated(f)
        .assign(XTIME=("Time", 60 * ELAPSED, {"description": "minutes since simulation start"}))
        .assign_attrs(SIMULATION_START_DATE="2020-02-20_00:00:00")
    ),
    "MPAS's padded text": lambda f: undated(f).assign(
        xtime=("Time", spelled("%Y-%m-%d_%H:%M:%S" + 45 * " "))
    ),
    "ICON's fraction of a day": stamped(
        DATES.strftime("%Y%m%d").astype(float) + DATES.hour / 24, units="day as %Y%m%d.%f"
    ),
    "digits": stamped(DATES.strftime("%Y%m%d%H").astype("i4")),
    "ISO text with an offset": stamped((DATES + 2 * HOUR).strftime("%Y-%m-%dT%H:%M+02:00")),
    "an origin with an offset": stamped(ELAPSED, units="hours since 2020-02-20 01:00 +01:00"),
    "an origin of year 1": stamped(ELAPSED + 17699424, units="hours since 1-1-1 00:00:0.0"),
    "abbreviated units": stamped(ELAPSED, units="hr since 2020-2-20"),
    "parts": lambda f: undated(f).assign(
        {part: ("Time", getattr(DATES, part)) for part in ("year", "month", "day", "hour")}
    ),
    "a CF period": lambda f: with_start_and_lead(
        f, "forecast_reference_time", ("forecast_period", 108000), units="s"
    ),
    "a lead by its standard name": lambda f: with_start_and_lead(
        f, "time", ("tau", 1.25), units="days", standard_name="forecast_period"
    ),
    "a lead as a duration": lambda f: with_start_and_lead(f, "init_time", ("step", 30 * HOUR)),
    "a forecast hour": lambda f: with_start_and_lead(f, "reftime", ("fhr", 30)),
    "a valid time beside the start": lambda f: with_start_and_lead(
        f, "time", ("step", 30 * HOUR)
    ).assign_coords(valid_time=("time", DATES)),
    "one start and many leads": lambda f: (
        f.assign_coords(time=DATES - DATES[0]).rename(time="step").assign_coords(time=DATES[0])
    ),
    "starts by steps": lambda f: by_start_and_step(f, [6, 12]),
    "steps by starts": lambda f: by_start_and_step(f, [6, 12]).transpose("step", ...),
}


@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_stating_the_time(tmp_path, way):
    assert_fields(check_fields(forecast=saved(WAYS[way](COARSE), tmp_path / "coarse.nc")))
    assert_fields(check_fields(truth=WAYS[way](FINE)))


def test_dated_files_are_never_paired_by_position():
    wrf = WAYS["WRF's text"]
    found = check_fields(wrf(FINE).isel(Time=slice(50)), wrf(COARSE).isel(Time=slice(9, None)))
    assert_fields(found, slice(9, 50))
    with pytest.raises(InputError, match=r"forecast has no dates.*never paired by position"):
        check_fields(wrf(FINE), undated(COARSE))


def test_one_file_for_each_time(tmp_path):
    for i in range(len(DATES)):
        saved(WAYS["a CF period"](COARSE)[i], tmp_path / f"{-i}.nc")
    assert_fields(check_fields(forecast=tmp_path / "*.nc"))


def test_a_lead_without_units_is_refused():
    with pytest.raises(InputError, match="lead 'step', but it has no units"):
        check_fields(forecast=with_start_and_lead(COARSE, "time", ("step", 30)))


def test_overlapping_forecasts_need_one_lead_chosen():
    runs = by_start_and_step(COARSE, [6, 12], every=1)
    runs[:, 1] += 0.5
    with pytest.raises(InputError, match=r"several forecasts for one time.*step=VALUE.*6h, 12h"):
        check_fields(forecast=runs)
    assert_fields(check_fields(forecast=runs, select={"step": "6h"}))


def test_months_are_those_of_the_calendar():
    monthly = stamped(np.arange(64), units="months since 1990-01-01")
    found = check_fields(
        monthly(FINE), stamped(pd.date_range("1990", periods=64, freq="MS"))(COARSE)
    )
    assert (found.dates, str(found.pairs["time"].values[-1])[:10]) == (64, "1995-04-01")


@pytest.mark.parametrize("dim", ["expver", "version"])
def test_slices_that_complement_each_other_are_merged(dim):
    early = FINE["time"] < DATES[41]
    found = check_fields(xr.concat([FINE.where(~early), FINE.where(early)], dim))
    assert_fields(found)
    assert "merged" in said(found)
    with pytest.raises(InputError, match=f"--select {dim}=VALUE"):
        check_fields(xr.concat([FINE, FINE + 1], dim))


def test_overlaps_that_differ_by_their_packing_are_repeats(tmp_path):
    for name, part, scale in (("a", FINE[:40], 0.03), ("b", FINE[30:], 0.007)):
        packing = {"dtype": "i2", "scale_factor": scale, "add_offset": 280, "_FillValue": -32767}
        saved(part, tmp_path / f"{name}.nc", encoding={"t2": packing})
    found = check_fields(tmp_path / "*.nc")
    assert_fields(found, atol=0.016)
    assert "Truth dates (10): repeated" in said(found)
    with pytest.raises(InputError, match="two different fields for 2020-02-27T12"):
        check_fields([FINE[:40], FINE[30:] + 0.2])


def test_fields_a_few_seconds_off_are_paired():
    found = check_fields(forecast=stamped(DATES + pd.Timedelta("40s"))(COARSE))
    assert_fields(found)
    assert "minutes from the forecast's time" in said(found)


def test_grib_with_starts_and_steps(tmp_path):
    import eccodes

    with (tmp_path / "runs.grib").open("wb") as file:
        for i, one in enumerate(COARSE):
            start, message = DATES[i - i % 2] - 6 * HOUR, "regular_ll_sfc_grib2"
            message = eccodes.codes_grib_new_from_samples(message)
            keys = {"Ni": 5, "Nj": 4, "jScansPositively": 1, "bitsPerValue": 24}
            for axis, name, letter in (("lat", "latitude", "j"), ("lon", "longitude", "i")):
                keys[f"{name}OfFirstGridPointInDegrees"] = one[axis][0].item() % 360
                keys[f"{name}OfLastGridPointInDegrees"] = one[axis][-1].item()
                keys[f"{letter}DirectionIncrementInDegrees"] = 0.5
            keys |= {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 100 * start.hour}
            eccodes.codes_set_key_vals(message, keys | {"step": 6 + 6 * (i % 2)})
            eccodes.codes_set_values(message, one.values.ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    assert_fields(check_fields(forecast=tmp_path / "runs.grib"), atol=1e-4)
