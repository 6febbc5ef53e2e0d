"""What a fit says of its own uncertainty: what the dates are worth, and how predictions widen."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from builders import read
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_reperr
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.inference.evaluation.scores import Scores
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.checks import failures
from bayes_reperr.models.stations.inference import infer
from bayes_reperr.models.stations.problem import problem_of

pytestmark = pytest.mark.usefixtures("broadcasting")
DATES = 1500


def fields(dates, lag_one, of_errors=0.0):
    """A forecast of two cells, and its two cosine modes on four fine ones, with errors."""
    rng, time = np.random.default_rng(0), {"time": np.arange(dates)}
    forecast, errors = (
        lfilter([np.sqrt(1 - r**2)], [1, -r], rng.normal(size=(dates, cells)), axis=0)
        for r, cells in ((lag_one, 2), (of_errors, 4))
    )
    wave = np.cos(np.pi * (np.arange(4) + 0.5) / 4)
    smooth = forecast @ np.array([0.5 + wave, 0.5 - wave])
    return (
        xr.DataArray(smooth + errors, time | {"x": np.arange(4.0)}),
        xr.DataArray(forecast, time | {"x": [0.5, 2.5]}),
    )


def problem(spec, *pair):
    archive, _ = read(*pair)
    network = ReadOptions().network(None, archive.fine, archive.coarse, Notes())
    return problem_of(spec, archive, network, 0, Notes())


@pytest.mark.parametrize(
    "spec", [ModelSpec("dense"), ModelSpec("spectral", "bands"), ModelSpec("dense", regimes=1)]
)
@pytest.mark.parametrize(("lag_one", "of_errors"), [(0.9, 0), (0, 0.7)])
def test_the_dates_are_worth_what_the_errors_make_them(spec, lag_one, of_errors):
    """Bartlett's factor, to 20%, whatever the forecast's own persistence."""
    model = problem(spec, *fields(DATES, lag_one, of_errors)).estimate().model
    expected = DATES * (1 - of_errors**2) / (1 + of_errors**2)
    assert model.effective_dates == pytest.approx(expected, rel=0.2)


@pytest.mark.slow
def test_white_errors_under_a_persistent_forecast_leave_each_its_own_uncertainty():
    """The widths are those of a variance and a mean of each series, to 25%."""
    found = infer(problem(ModelSpec("dense"), *fields(DATES, 0.9)))
    operators = found.operators
    sd = {
        n: (operators[f"{n}_upper"] - operators[f"{n}_lower"]).values / 3.29
        for n in ("Rf", "Pf", "bias_offset")
    }
    Rf, Pf = (operators[name].values.diagonal() for name in ("Rf", "Pf"))
    assert_allclose(sd["Rf"].diagonal(), Rf * np.sqrt(2 / DATES), rtol=0.25)
    assert_allclose(sd["bias_offset"], np.sqrt(Rf / DATES), rtol=0.25)
    assert_allclose(sd["Pf"].diagonal(), Pf * np.sqrt(2 * 1.81 / 0.19 / DATES), rtol=0.25)

    scores, traces = Scores(1, 1, 1, 0.9), found.posterior["derived"]
    assert not failures(found, operators, scores)
    traces["bias_offset"].values[0] += 2 * sd["bias_offset"]
    assert (
        "The chains disagree on R_f or the bias" in failures(replace(found), operators, scores)[0]
    )


@pytest.mark.slow
def test_a_prediction_widens_with_the_anomaly_as_least_squares_does():
    """Its variance is R_f (1 + 1/n + x' (X' X)^-1 x), to 15% at ten deviations."""
    truth, forecast = fields(100, 0)
    fit = bayes_reperr.fit(truth=truth, forecast=forecast, model="dense", progress=False)
    X, x = (forecast - forecast.mean("time")).values, np.array([[0, 0], [1, 0], [8, -6.0]])
    new = forecast[:3].copy(data=forecast.mean("time").values + x)
    found = bayes_reperr.predict(fit, new, covariance=True)
    dates = fit.summary.sizes.effective_dates
    leverage = 100 / dates * (0.01 + (x @ np.linalg.inv(X.T @ X) * x).sum(axis=1))
    expected = np.outer(1 + leverage, fit.operators["Rf"].values.diagonal())
    assert_allclose(found["sd"] ** 2, expected, rtol=0.15)
    assert (found["sd"][2] > 1.3 * found["sd"][0]).all()
    assert_allclose(found["covariance"].values.diagonal(0, 1, 2), found["sd"] ** 2)
