"""JEDI's IODA files, written here to its conventions."""

import numpy as np
import pytest
from innovation_files import netcdf
from numpy.testing import assert_allclose

from bayes_reperr.innovations import read


@pytest.mark.parametrize("label", ["{}/{}", "{1}@{0}"])
@pytest.mark.parametrize("sign", [1, -1])
def test_ioda_with_groups_or_without(tmp_path, label, sign):
    groups = {
        "ObsValue": [5.0, 6, 7, 8],
        "hofx0": [4.0, 4, 4, -3.3e38],
        "ombg": [sign * 1.0, sign * 2, sign * 3, -3.3e38],
        "oman": sign * np.array([0.5, 1, 1.5, 2]),
        "EffectiveQC0": [0, 0, 0, 0],
        "EffectiveQC1": [0, 19, 0, 0],
    }
    about = {"latitude": [0.0] * 4, "longitude": [0.0] * 4, "pressure": [85000.0] * 4}
    variables = {label.format(k, "airTemperature"): v for k, v in groups.items()}
    variables |= {label.format("MetaData", k): v for k, v in about.items()}
    found = read(netcdf(tmp_path / "out.nc", variables))
    assert_allclose(found.rows[["innovation", "residual", "level"]], [[1, 0.5, 850], [3, 1.5, 850]])
