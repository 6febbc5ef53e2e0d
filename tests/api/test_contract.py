"""One contract for every model: the commands agree with one another, on stored fits."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import STORED
from numpy.testing import assert_allclose

import bayes_reperr
from bayes_reperr import InputError

pytestmark = pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")
ON_A_LINE = {
    "grid": "format-5/grid",
    "sites": "format-5/sites",
    "spectral": "format-1/spectral",
    "dense": "format-1/dense",
    "sparse": "format-3/sparse",
    "student": "format-2/student",
    "regimes": "format-2/regimes",
}
MODELS = [*ON_A_LINE, "joint", "anywhere"]
LINEAR = [model for model in MODELS if model != "regimes"]
"""Regimes predict by their mixture, and are assimilated through their best linear operator."""


class Case(NamedTuple):
    fit: bayes_reperr.Fit
    forecast: xr.DataArray | xr.Dataset
    extras: dict
    prediction: xr.Dataset
    obs: pd.DataFrame
    """Each lies one deviation above its predicted mean."""


@cache
def case(model):
    extras = {}
    if model in ON_A_LINE:
        folder = STORED / ON_A_LINE[model]
        beside = folder if (folder / "expected.nc").exists() else folder.parent
        forecast = xr.load_dataset(beside / "expected.nc")["forecast"].rename("state")[:3]
    else:
        folder = STORED / {"joint": "format-6/grid", "anywhere": "format-7/anywhere"}[model]
        stored = xr.load_datatree(folder.parent / "expected.nc")
        forecast = stored["forecast"].to_dataset()
        extras = {"predictors": stored["predictors"].to_dataset()} if model == "joint" else {}
    fit = bayes_reperr.load(folder)
    prediction = bayes_reperr.predict(fit, forecast, covariance=True, **extras)
    obs = prediction[["mean", "sd"]].to_dataframe(["time", "site"]).reset_index()
    obs = obs.assign(value=obs["mean"] + obs["sd"], site=obs.get("station", obs["site"]))
    columns = ["time", "site", "value", "mean", "sd", *["variable", "level"] * (model == "joint")]
    return Case(fit, forecast, extras, prediction, obs[columns])


def table(obs):
    return obs.drop(columns=["mean", "sd"])


@pytest.mark.parametrize("model", MODELS)
def test_a_prediction_is_a_distribution(model):
    prediction = case(model).prediction
    assert (prediction["quantiles"].diff("quantile") > 0).all()
    covariance = prediction["covariance"].values
    assert (np.linalg.eigvalsh(covariance) > 0).all()
    assert_allclose(covariance.diagonal(0, 1, 2) ** 0.5, prediction["sd"], rtol=0.01)


@pytest.mark.parametrize("model", MODELS)
def test_the_rows_of_a_table_are_predicted_as_their_sites_are(model):
    fit, forecast, extras, _, obs = case(model)
    rows = obs.sample(frac=0.5, random_state=0)
    predicted = bayes_reperr.predict(fit, forecast, at=table(rows).drop(columns="value"), **extras)
    assert_allclose(predicted["mean"], rows["mean"])
    assert_allclose(predicted["sd"], rows["sd"])


@pytest.mark.parametrize("model", LINEAR)
def test_an_analysis_expects_what_predict_does_and_moves_toward_the_observations(model):
    fit, forecast, extras, _, obs = case(model)
    analysed = bayes_reperr.assimilate(fit, forecast, table(obs), **extras)
    innovation, residual = (analysed[name].values.ravel() for name in ("innovation", "residual"))
    assert_allclose(np.sort(innovation), np.sort(obs["sd"]), rtol=1e-6)
    assert np.linalg.norm(residual) < np.linalg.norm(innovation)


@pytest.mark.parametrize("model", MODELS)
def test_an_export_expects_what_predict_does(model, tmp_path):
    fit, forecast, extras, _, obs = case(model)
    out = tmp_path / "corrected.csv"
    bayes_reperr.export(fit, to="csv", out=out, forecast=forecast, obs=table(obs), **extras)
    exported = pd.read_csv(out)
    assert_allclose(np.sort(exported["value"] - exported["background"]), np.sort(obs["sd"]), 1e-6)
    assert_allclose(np.sort(exported["variance"]), np.sort(obs["sd"] ** 2), 1e-6)
    assert (exported["advised_variance"] >= (1 - 1e-9) * exported["variance"]).all()


@pytest.mark.parametrize("model", MODELS)
def test_a_fit_is_scored_as_its_summary_says(model):
    fit = case(model).fit
    scores = bayes_reperr.compare(ours=fit).loc["ours"]
    assert scores["log_score"] == pytest.approx(fit.scores["log_score"]["fit"], rel=1e-5)


@pytest.mark.parametrize("model", ["spectral", "dense", "sparse", "student"])
def test_an_old_folder_without_its_forecasts_is_refused_at_new_places(model):
    fit, forecast, _, _, obs = case(model)
    rows = obs[["time"]].assign(site="new", x=0.25)
    with pytest.raises(InputError, match="does not keep its archive's forecasts"):
        bayes_reperr.predict(fit, forecast, at=rows, obs=table(obs))


@pytest.mark.parametrize("model", ["sites", "joint", "anywhere"])
def test_no_command_corrects_an_exported_table_again(model, tmp_path):
    fit, forecast, extras, _, obs = case(model)
    out = tmp_path / "corrected.csv"
    bayes_reperr.export(fit, to="csv", out=out, forecast=forecast, obs=table(obs), **extras)
    with pytest.raises(InputError, match="corrected already"):
        bayes_reperr.assimilate(fit, forecast, out, **extras)
