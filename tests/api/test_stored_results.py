"""Result folders from each released format must open, whole, in every later release.

Those under stored/ come from small simulated archives, and lack only their reports. Never
write them again: add a folder for a new format instead.
"""

import json

import arviz
import numpy as np
import pytest
import xarray as xr
from builders import STORED, lat_lon_pair
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import bayes_reperr
import bayes_reperr.innovations
from bayes_reperr.inference.sampling.draws import thin


@pytest.mark.parametrize("model", ["grid", "sites", "spectral", "dense"])
def test_format_1(model, tmp_path):
    fit = bayes_reperr.load(STORED / "format-1" / model)
    expected = xr.load_dataset(STORED / "format-1" / "expected.nc")
    predicted = bayes_reperr.predict(fit, expected["forecast"].rename("state"))
    assert_allclose(predicted["quantiles"], expected["quantiles"].sel(model=model), rtol=1e-10)

    # New draws from the stored model agree with the stored ones, to 6 Monte Carlo errors.
    H, draws = np.eye(4) if model == "sites" else np.eye(8)[::2], thin(fit.posterior, 400)[0]
    laws = fit._estimate.map_draws(lambda draw: draw.observed_by(csr_array(H)), draws, seed=1)
    operators = np.array([law.corrected_operator for law in laws])
    error = operators.std(axis=0) * np.sqrt(2 / 400) + 1e-9
    assert (abs(operators.mean(axis=0) - fit.operators["HGp"]) < 6 * error).all()

    bayes_reperr.export(fit, to="csv", out=tmp_path / "tables")
    assert "practice" in bayes_reperr.compare(fit).index


@pytest.mark.parametrize(
    "name",
    ["format-2/student", "format-2/regimes", "format-3/sparse", "format-4/sites", "format-4/grid"],
)
def test_later_formats(name, tmp_path):
    fit, expected = bayes_reperr.load(STORED / name), xr.load_dataset(STORED / name / "expected.nc")
    predicted = bayes_reperr.predict(fit, expected["forecast"].rename("state"))
    assert_allclose(predicted["quantiles"], expected["quantiles"], rtol=1e-8)
    bayes_reperr.save(fit, tmp_path / "again")
    assert f'"format_version": {name[7]}' in (tmp_path / "again" / "summary.json").read_text()


@pytest.mark.parametrize("model", ["grid", "sites"])
def test_format_5(model):
    """Its later dates are predicted as they were, with their reports too, and can be added."""
    folder, expected = (
        STORED / "format-5" / model,
        xr.load_dataset(STORED / "format-5" / "expected.nc"),
    )
    forecast, truth = (expected[name].rename("state") for name in ("forecast", "truth"))
    truth = truth.rename(fine_x="x")
    obs = expected["reports"].to_dataframe("value").reset_index()
    for name, given in {"alone": None, "aided": obs}.items():
        predicted = bayes_reperr.predict(folder, forecast, obs=given)
        assert_allclose(predicted["quantiles"], expected[name].sel(model=model), rtol=1e-8)
    new = {"truth": truth} if model == "grid" else {"obs": obs}
    fit = bayes_reperr.update(folder, forecast=forecast, progress=False, **new)
    assert (fit.converged, fit.summary.sizes.dates) == (True, 406)


@pytest.mark.parametrize("model", ["grid", "sites"])
def test_format_6(model):
    """Two variables on two levels, with a predictor. In `sites`, one of them has heavy tails."""
    folder, stored = STORED / "format-6" / model, xr.load_datatree(STORED / "format-6/expected.nc")
    given = {name: stored[name].to_dataset() for name in ("forecast", "predictors")}
    obs = stored["reports"].to_dataset().to_dataframe()
    predicted = bayes_reperr.predict(folder, obs=obs.reset_index(drop=True), **given)
    assert_allclose(predicted["quantiles"], stored["quantiles"][model], rtol=1e-8)
    if model == "grid":
        fit = bayes_reperr.update(
            folder, truth=stored["truth"].to_dataset(), progress=False, **given
        )
        assert (fit.converged, fit.summary.sizes.dates) == (True, 206)
    assert list(bayes_reperr.load(folder).predictors.index) == ["snow"]


@pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")
def test_format_7():
    """Swaths, stations and buoys of two kinds."""
    folder, stored = STORED / "format-7/anywhere", xr.load_datatree(STORED / "format-7/expected.nc")
    obs, forecast = stored["reports"].to_dataset().to_dataframe(), stored["forecast"].to_dataset()
    predicted = bayes_reperr.predict(folder, forecast, at=obs, obs=obs, covariance=True)
    for name in ("quantiles", "R_whitening"):
        assert_allclose(predicted[name], stored["expected"][name], rtol=1e-6, atol=1e-9)
    fit = bayes_reperr.update(folder, forecast=forecast, obs=obs, progress=False)
    assert (fit.converged, fit.summary.sizes.dates) == (True, 16)


def test_diagnosis_of_format_1():
    """The NetCDF file still gives every number that the JSON file was written with."""
    folder = STORED / "diagnosis-1"
    found = bayes_reperr.innovations.load(folder)
    assert (
        json.loads(found.to_json())["groups"]
        == json.loads((folder / "diagnosis.json").read_text())["groups"]
    )
    assert (len(found.posteriors), found.matrices["channels 1, 2"]["R"].shape) == (2, (2, 2))


@pytest.mark.parametrize(("name", "writer"), [("format-1/sites", "0.23"), ("arviz-1", "1.3")])
def test_a_result_opens_whichever_arviz_wrote_it(name, writer):
    """CI runs this under both, which makes all four pairs."""
    summary = bayes_reperr.load(STORED / name).summary
    assert summary.versions["arviz"].startswith(writer)
    rhats = arviz.rhat(arviz.from_netcdf(STORED / name / "posterior.nc"))
    largest = max(float(rhats[name].max()) for name in rhats.data_vars)
    assert largest == pytest.approx(summary.diagnostics.rhat)


def test_a_result_from_the_newer_libraries_predicts_as_it_did():
    predicted = bayes_reperr.predict(STORED / "arviz-1", lat_lon_pair(80)[1][:3])
    xr.testing.assert_allclose(predicted, xr.load_dataset(STORED / "arviz-1" / "expected.nc"))


def test_a_diagnosis_is_not_taken_for_a_fit():
    with pytest.raises(bayes_reperr.InputError, match=r"innovations\.load"):
        bayes_reperr.load(STORED / "diagnosis-1")
