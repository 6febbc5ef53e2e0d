"""Sound reports that resemble mistakes, and the reverse."""

import numpy as np
from numpy.testing import assert_allclose
from weather import COARSE, OBSERVED, REPORTS, assert_reports, at_sites, check_observations, said


def test_a_summit_is_neither_a_code_nor_another_unit():
    pressure = (OBSERVED + 992).round() - [0, 0, 112, 0, 0]
    assert (pressure == 888).any()
    forecast = (COARSE + 719).assign_attrs(units="hPa")
    found = check_observations(REPORTS.assign(value=pressure.ravel()), forecast, obs_units="hPa")
    assert_allclose(found.pairs["observed"], pressure)
    assert not found.cautions


def test_showers_wilder_than_the_model_are_not_refused_as_tenths():
    forecast = ((COARSE - 281).clip(0) ** 2).assign_attrs(units="mm")
    rain = at_sites(forecast) * np.resize([1, 1, 9], OBSERVED.shape)
    found = check_observations(REPORTS.assign(value=rain.ravel()), forecast, obs_units="mm")
    assert_allclose(found.pairs["observed"], rain)


def test_codes_may_be_most_of_the_reports():
    coded = REPORTS.index % 3 > 0
    found = check_observations(REPORTS.assign(value=REPORTS["value"].mask(coded, -999)))
    assert_reports(found, missing=np.flatnonzero(coded))


def test_two_sites_at_one_position_are_named():
    twin = REPORTS.query("site == 'z'").assign(site="zz", value=lambda rows: rows["value"] + 0.1)
    found = check_observations([REPORTS, twin])
    assert found.sites == 6
    assert "at another site's position, but kept apart: zz" in said(found)
