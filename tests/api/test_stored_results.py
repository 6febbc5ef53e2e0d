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


def later_dates(version):
    """What is stored beside the folders of a format: dates that their fits have not seen."""
    stored = xr.load_datatree(STORED / f"format-{version}" / "expected.nc")
    if version == 5:
        forecast = stored["forecast"].rename("state")
        obs = stored["reports"].to_dataframe("value").reset_index()
        return stored, {"forecast": forecast, "obs": obs}
    fields = [name for name in ("forecast", "predictors") if name in stored]
    obs = stored["reports"].to_dataset().to_dataframe().reset_index(drop=True)
    return stored, {name: stored[name].to_dataset() for name in fields} | {"obs": obs}


@pytest.mark.parametrize("model", ["grid", "sites"])
def test_format_5(model):
    """Its later dates are predicted as they were, with their observations too."""
    stored, given = later_dates(5)
    for name, obs in {"alone": None, "aided": given["obs"]}.items():
        predicted = bayes_reperr.predict(STORED / "format-5" / model, given["forecast"], obs=obs)
        assert_allclose(predicted["quantiles"], stored[name].sel(model=model), rtol=1e-8)


@pytest.mark.parametrize("model", ["grid", "sites"])
def test_format_6(model):
    """Two variables on two levels, with a predictor. In `sites`, one of them has heavy tails."""
    folder = STORED / "format-6" / model
    stored, given = later_dates(6)
    predicted = bayes_reperr.predict(folder, **given)
    assert_allclose(predicted["quantiles"], stored["quantiles"][model], rtol=1e-8)
    assert list(bayes_reperr.load(folder).predictors.index) == ["snow"]


@pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")
def test_format_7():
    """Swaths, stations and buoys of two kinds."""
    folder = STORED / "format-7/anywhere"
    stored, given = later_dates(7)
    predicted = bayes_reperr.predict(folder, at=given["obs"], covariance=True, **given)
    for name in ("quantiles", "R_whitening"):
        assert_allclose(predicted[name], stored["expected"][name], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("model", ["sites", "anywhere"])
def test_format_8(model):
    """Three stations with a daily bias, a drift and gross errors."""
    fit = bayes_reperr.load(STORED / "format-8" / model)
    stored, given = later_dates(8)
    predicted = bayes_reperr.predict(fit, given["forecast"])
    assert_allclose(predicted["quantiles"], stored[model]["quantiles"], rtol=1e-8)
    assert (fit.gross_probability > 0.5).any()


@pytest.mark.slow
@pytest.mark.end_to_end
@pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")
@pytest.mark.parametrize(
    ("version", "model", "dates"),
    [
        (5, "grid", 406),
        (5, "sites", 406),
        (6, "grid", 206),
        (7, "anywhere", 16),
        (8, "sites", 126),
        (8, "anywhere", 126),
    ],
)
def test_later_dates_can_be_added(version, model, dates):
    stored, given = later_dates(version)
    if model == "grid":
        del given["obs"]
        truth = stored["truth"]
        given["truth"] = (
            truth.rename("state").rename(fine_x="x") if version == 5 else truth.to_dataset()
        )
    fit = bayes_reperr.update(STORED / f"format-{version}" / model, progress=False, **given)
    assert (fit.converged, fit.summary.sizes.dates) == (True, dates)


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
