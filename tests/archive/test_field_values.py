"""Is a number in a field a value at all, and of what?"""

import numpy as np
import pytest
from builders import only_field
from numpy.testing import assert_allclose
from weather import COARSE, FINE, assert_fields, check_fields, said, saved

from bayes_reperr import InputError
from bayes_reperr.archive.notes import Notes

BAD = np.zeros(FINE.shape, bool)
BAD[[3, 3, 17, 60], [0, 7, 4, 2], [0, 9, 5, 1]] = True
RAIN, COARSE_RAIN = ((f - 281).clip(0).assign_attrs(units="mm") for f in (FINE, COARSE))


def values_of(source):
    notes = Notes()
    return only_field(source, notes).values, "\n".join(map(str, notes))


@pytest.mark.parametrize(
    ("number", "attrs"),
    [
        (-999, {}),
        (-99.9, {}),
        (9999, {}),
        (999.9, {}),
        (-32767, {}),
        (9.96921e36, {}),
        (0, {}),
        (412, {"valid_range": [180.0, 340.0]}),
        (412, {"valid_max": 340.0}),
        (112, {"valid_min": 180.0}),
        (412, {"valid_range": "180, 340"}),
        (123, {"fill_value": 123.0}),
    ],
)
def test_codes_and_invalid_numbers_are_missing_and_counted(tmp_path, number, attrs):
    path = saved(FINE.where(~BAD, number).assign_attrs(attrs), tmp_path / "a.nc")
    values, notes = values_of(path)
    assert_allclose(values, FINE.where(~BAD).values.reshape(64, -1))
    assert "(4)" in notes


@pytest.mark.parametrize("limits", [np.array([-5000, 5000], "i2"), np.array([230, 330], "f4")])
def test_a_valid_range_may_be_packed_or_not(tmp_path, limits):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    field = FINE.where(~BAD, 345).assign_attrs(valid_range=limits)
    values, _ = values_of(saved(field, tmp_path / "a.nc", encoding={"t2": packing}))
    assert_allclose(values, FINE.where(~BAD).values.reshape(64, -1), atol=0.006)


def test_a_range_left_from_other_units_is_named_and_not_applied():
    found = check_fields(FINE.assign_attrs(valid_range=[-90.0, 60.0]))
    assert_fields(found)
    assert "not applied" in said(found)


def test_a_number_that_looks_like_a_code_stays_among_its_like():
    pressure = (FINE + 718).assign_attrs(units="hPa").where(~BAD, 999.0)
    values, notes = values_of(pressure)
    assert_allclose(values, pressure.values.reshape(64, -1))
    assert notes == ""


@pytest.mark.parametrize("units", ["0.1 degC", "degC/10", "0.1 Celsius", "tenths of degrees C"])
def test_scaled_units_keep_their_offset(units):
    assert_fields(check_fields((10 * (FINE - 273.15)).assign_attrs(units=units)))


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [(FINE - 273.15, "in degC"), (1.8 * FINE - 459.67, "in degF"), (10 * FINE, "tenths of K")],
)
def test_a_field_whose_stated_units_are_wrong_is_refused(wrong, cause):
    with pytest.raises(InputError, match=cause):
        check_fields(wrong.assign_attrs(units="K"))


@pytest.mark.parametrize("reset", [64, 8, 4])
def test_a_running_total_is_refused_against_amounts(reset):
    totals = COARSE_RAIN.values.reshape(-1, reset, 4, 5).cumsum(axis=1).reshape(COARSE.shape)
    with pytest.raises(InputError, match="forecast is accumulated"):
        check_fields(RAIN, COARSE_RAIN.copy(data=totals))


def test_amounts_pass_and_two_running_totals_are_cautioned_of():
    assert not check_fields(RAIN, COARSE_RAIN).cautions
    assert (
        "accumulated" in check_fields(RAIN.cumsum("time"), COARSE_RAIN.cumsum("time")).cautions[0]
    )


def test_small_changes_of_a_large_pressure_are_no_accumulation():
    fine, coarse = ((field + 101_000).assign_attrs(units="Pa") for field in (FINE / 9, COARSE / 9))
    assert check_fields(fine, coarse).notes == []


def test_an_amount_is_not_taken_for_a_rate():
    with pytest.raises(InputError, match="amount over an interval and the other a rate"):
        check_fields(RAIN, (COARSE_RAIN / 21600).assign_attrs(units="kg m-2 s-1"))


def test_what_the_sources_say_of_themselves_is_compared():
    found = check_fields(
        FINE.assign_attrs(cell_methods="time: point", standard_name="air_temperature"),
        COARSE.assign_attrs(cell_methods="time: maximum", standard_name="surface_temperature"),
    )
    assert "the maximum over an interval" in found.cautions[0]
    assert "air_temperature is observed, and surface_temperature forecast" in said(found)


def test_flags_that_are_not_used_are_named():
    data = FINE.assign_attrs(ancillary_variables="t2_qc").to_dataset()
    found = check_fields(data.assign(t2_qc=(FINE.dims, BAD.astype("i1"))))
    assert_fields(found)
    assert "not used: t2_qc" in said(found)


@pytest.mark.parametrize(
    ("name", "attrs", "is_level"),
    [
        ("altitude", {}, True),
        ("surface_altitude", {}, False),
        ("alt", {"standard_name": "surface_altitude", "positive": "up"}, False),
    ],
)
def test_the_height_of_the_ground_is_no_level(name, attrs, is_level):
    fine, coarse = (
        field.assign_coords({name: ((), height, {"units": "m", **attrs})})
        for field, height in ((FINE, 250.0), (COARSE, 400.0))
    )
    assert ("the level 250 m is observed" in said(check_fields(fine, coarse))) == is_level
