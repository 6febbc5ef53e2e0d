"""Plain tables of departures."""

import numpy as np
import pandas as pd
import pytest
from innovation_files import netcdf
from numpy.testing import assert_allclose

from bayes_reperr import InputError
from bayes_reperr.innovations import read


def test_a_table_of_departures_or_of_values(tmp_path):
    (tmp_path / "a.csv").write_text("Cycle 1\nOmB;OmA;QC\n1,5;0,5;0\n2,5;1,5;0\n9;9;3\n-999;1;0\n")
    values = pd.DataFrame({"obs": [2.5, 3.5], "background": 1, "analysis": 2})
    for source in (tmp_path / "a.csv", values):
        assert_allclose(read(source).rows[["innovation", "residual"]], [[1.5, 0.5], [2.5, 1.5]])
    assert len(read([tmp_path / "a.csv"] * 2)) == 2
    with pytest.raises(InputError, match="--forecast-columns"):
        read(values.drop(columns="background"))
    with pytest.raises(InputError, match="neither GSI's nor IODA's"):
        read(netcdf(tmp_path / "field.nc", {"t": [1.0]}))


def test_scattered_times_are_gathered_into_cycles():
    times = pd.date_range("2020-01-01 21:00", periods=72, freq="10min")
    table = pd.DataFrame({"time": times, "innovation": np.arange(72)})
    assert list(read(table).rows["cycle"].dt.hour) == [0] * 36 + [6] * 36
    assert read(table, window=3).rows["cycle"].nunique() == 5


def test_a_table_may_flag_only_its_bad_rows(tmp_path):
    (tmp_path / "a.csv").write_text("innovation,qc\n1.5,\n9,3\n2.5,\n")
    assert list(read(tmp_path / "a.csv").rows["innovation"]) == [1.5, 2.5]
