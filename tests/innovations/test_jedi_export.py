"""The names in the file of correlations that JEDI reads."""

import netCDF4
import numpy as np
import pandas as pd
import pytest

from bayes_reperr import InputError, diagnose, export
from bayes_reperr.errors import DataWarning

WINDS = ["windEastward", "windNorthward"]


def exported(tmp_path, labels, dim="variable"):
    errors = np.random.default_rng(0).normal(size=(len(labels), 30))
    tables = [
        pd.DataFrame({"time": range(30), dim: label, "innovation": d, "residual": d / 2})
        for label, d in zip(labels, errors, strict=True)
    ]
    export(diagnose(tables), to="jedi", out=tmp_path / "R.nc")
    with netCDF4.Dataset(tmp_path / "R.nc") as file:
        return list(file["variables"][:])


@pytest.mark.filterwarnings("error::bayes_reperr.errors.DataWarning")
@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (["q", "tv", "u", "v"], ["specificHumidity", "virtualTemperature", *WINDS]),
        (["varno 2", "varno 3", "varno 4"], ["airTemperature", *WINDS]),
        (["ACARS_TEMPERATURE", "ACARS_U_WIND_COMPONENT"], ["airTemperature", WINDS[0]]),
        (["ARGO_SALINITY", "ARGO_TEMPERATURE"], ["salinity", "waterTemperature"]),
        (WINDS, WINDS),
    ],
)
def test_each_system_s_names_become_jedi_s(tmp_path, labels, names):
    assert exported(tmp_path, labels) == names


@pytest.mark.parametrize(
    ("labels", "names", "warning"),
    [
        (["gust", "u"], ["gust", WINDS[0]], "known for gust, so"),
        (["u", "v", "varno 3"], ["u", WINDS[1], "varno 3"], "known for u, varno 3, so"),
        (["eastward_wind", "northward_wind"], WINDS, "present names replace eastward_wind"),
        (["ps", "t"], ["stationPressure", "airTemperature"], "hPa"),
    ],
)
def test_a_doubtful_name_is_warned_of(tmp_path, labels, names, warning):
    with pytest.warns(DataWarning, match=warning):
        assert exported(tmp_path, labels) == names


def test_frequencies_in_hertz_are_not_channel_numbers(tmp_path):
    with pytest.raises(InputError, match="whole numbers"):
        exported(tmp_path, [2.38e10, 3.14e10], "channel")
