"""GSI's diagnostic files, written here with the names that its source gives."""

import gzip

import numpy as np
import pytest
from innovation_files import netcdf
from numpy.testing import assert_allclose

from bayes_reperr import InputError
from bayes_reperr.innovations import read


def test_gsi_winds_are_paired_whatever_their_order_or_names(tmp_path):
    def diag(name, order, size, used):
        columns = {
            "Observation_Class": ["uv"] * 4,
            "Observation_Type": [220] * 4,
            "Latitude": [1.0, 2, 3, 4],
            "Longitude": [0.0] * 4,
            "Analysis_Use_Flag": used,
            "Errinv_Final": [0.5, 0.5, 1e-9, 0.5],
            "u_Obs_Minus_Forecast_adjusted": size * np.arange(1.0, 5),
            "v_Obs_Minus_Forecast_adjusted": -size * np.arange(1.0, 5),
        }
        ordered = {k: np.array(v)[order] for k, v in columns.items()}
        return netcdf(tmp_path / name, ordered, date_time=2024031812)

    files = [diag("a", [3, 1, 2, 0], 0.5, [1, 1, 1, -1]), diag("b", [0, 1, 2, 3], 1, [1] * 4)]
    found = read(files)
    assert found.rows["variable"].astype(str).str.cat() == "uuvv"
    assert_allclose(found.rows[["innovation", "residual"]].T, np.outer([1, 0.5], [1, 2, -1, -2]))
    assert "next to no weight" in str(found.notes)
    with pytest.raises(InputError, match="holds only the analysis"):
        read(files[0].rename(tmp_path / "diag_conv_uv_anl.nc4"))


def test_gsi_radiances_take_their_channel_numbers_and_flags(tmp_path):
    columns = {
        "Observation_Class": ["rad"] * 6,
        "Latitude": [1.0] * 6,
        "Longitude": [0.0] * 6,
        "Channel_Index": [1, 2, 3] * 2,
        "QC_Flag": [0, 0, 0, 3, 0, 0],
        "Inverse_Observation_Error": [4.0] * 6,
        "Obs_Minus_Forecast_adjusted": np.arange(6.0),
        "sensor_chan": [16, 38, 49],
        "use_flag": [1, -1, 1],
    }
    path = netcdf(tmp_path / "ges", columns, date_time=2024031812, Satellite_Sensor="iasi")
    path.write_bytes(gzip.compress(path.read_bytes()))
    rows = read(path).rows[["channel", "innovation", "error_sd"]]
    assert_allclose(rows, [[16, 0, 0.25], [49, 2, 0.25], [49, 5, 0.25]])
