"""GSI's files from a diagnosis, and PDAF's callbacks."""

import struct

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bayes_reperr import InputError, diagnose, export
from bayes_reperr.assimilation import PdafCallbacks
from bayes_reperr.innovations import read

pytestmark = pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")
RNG = np.random.default_rng(0)
R = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, 0.3], [0.2, 0.3, 1.5]])


def innovations(**labels):
    """With a background that has no error, so that both departures are the reports' errors."""
    rows = pd.DataFrame({"time": pd.date_range("2020", periods=400)}).merge(
        pd.DataFrame(labels), "cross"
    )
    errors = RNG.multivariate_normal(np.zeros(3), R, 400).ravel()
    return rows.assign(innovation=errors, residual=errors), np.cov(errors.reshape(-1, 3).T)


def test_rcov_byte_by_byte(tmp_path):
    table, covariance = innovations(channel=[9, 4, 6])
    found = diagnose(table, progress=False)
    said = export(found, to="gsi", out=tmp_path / "Rcov", channels=15)
    content = (tmp_path / "Rcov").read_bytes()
    assert content[:44] == struct.pack("<11i", 12, 3, 15, 8, 12, 12, 4, 6, 9, 12, 72)
    assert (len(content), content[-4:]) == (120, struct.pack("<i", 72))
    assert_allclose(
        np.frombuffer(content[44:-4], "<f8").reshape(3, 3), covariance[[1, 2, 0]][:, [1, 2, 0]]
    )
    assert "INSTRUMENT 2 0.0 1.0 sea Rcov" in said[0]
    assert "taken to have 9 channels" in export(found, to="gsi", out=tmp_path / "other")[1]
    with pytest.raises(InputError, match="fewer than the 3"):
        export(found, to="gsi", out=tmp_path / "bad", channels=2)


def test_errtable_is_linear_in_pressure_between_the_diagnosed_levels(tmp_path):
    table, covariance = innovations(variable=["t", "t", "u"], level=[500, 900, 700], type=120)
    (given := read(table)).rows["level_units"] = "hPa"
    found = diagnose(given, by=["type", "level"], progress=False)
    export(found, to="gsi", out=tmp_path / "errtable")
    rows = pd.DataFrame(np.loadtxt(tmp_path / "errtable", skiprows=1)).set_index(0)
    upper, lower, wind = np.sqrt(covariance.diagonal())
    assert (tmp_path / "errtable").read_text().startswith(" 120 ")
    assert_allclose(
        rows[1][[0, 500, 700, 900, 1100]], [upper, upper, (upper + lower) / 2, lower, lower], 1e-5
    )
    assert_allclose(rows[3], wind, 1e-5)


def test_pdafs_callbacks_fill_its_arrays():
    rows, weights, A = np.array([2, 0]), np.array([1.0, 0.25]), RNG.normal(size=(3, 4))
    callbacks, C = PdafCallbacks(R, lambda domain: (rows, weights)), np.empty((3, 4), order="F")
    assert callbacks.prodrinva(1, 3, 4, None, A, C) is C
    assert_allclose(callbacks.multiply(C), A)
    local = np.linalg.inv(R[np.ix_(rows, rows)]) * np.sqrt(np.outer(weights, weights))
    assert_allclose(
        callbacks.prodrinva_l(1, 1, 2, 4, None, A[:2], np.empty((2, 4)))[1], local @ A[:2]
    )
    assert_allclose(callbacks.add_obs_err(1, 3, np.eye(3)), np.eye(3) + R)
    assert_allclose(callbacks.init_obs_covar(1, 3, 3, np.empty((3, 3)), None, True)[0], R)
    d = A[:, 0]
    assert callbacks.likelihood(1, 3, None, d, 0) == pytest.approx(
        np.exp(-d @ np.linalg.inv(R) @ d / 2)
    )
    assert callbacks.likelihood_l(1, 1, 2, None, d[:2], 0)[1] == pytest.approx(
        np.exp(-d[:2] @ local @ d[:2] / 2)
    )
    with pytest.raises(InputError, match="PDAF has 2 observations here, and R has 3"):
        callbacks.solve(A[:2])
