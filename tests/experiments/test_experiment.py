"""Whole experiments, and the advice, on fits whose answers are known."""

import json

import cycling
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import STORED, run
from cycling import DATES, FORECAST, LATER, REPORTS, SEEN
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayes_reperr
from bayes_reperr import DataWarning, InputError, plots
from bayes_reperr.experiments import periods, study
from bayes_reperr.inference.temporal import modes
from bayes_reperr.inference.temporal.augmented import AugmentedErrors
from bayes_reperr.models.stations import linearisation
from bayes_reperr.models.stations.gaussian import gaussian_predictive
from bayes_reperr.systems import LayeredSystem, terrain

pytestmark = pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")
BRIEF = LATER[LATER["time"] < DATES[SEEN + 20]]


@pytest.fixture(autouse=True)
def brief_tuning(monkeypatch):
    monkeypatch.setattr(study, "_TUNING_DATES", (4, 60))


@pytest.fixture(scope="module")
def fit():
    return cycling.fitted()


def experiment(fit, obs=BRIEF, forecast=FORECAST, **options):
    return bayes_reperr.experiment(fit, forecast=forecast, obs=obs, progress=False, **options)


@pytest.mark.slow
def test_the_command_finds_the_known_gain(fit, tmp_path, capsys):
    """A filter's claim has a standard error of 5%. All dates are given, with a tenth missing."""
    bayes_reperr.save(fit, tmp_path / "fit")
    FORECAST.to_netcdf(tmp_path / "forecast.nc")
    REPORTS.sample(frac=0.9, random_state=0).to_csv(tmp_path / "obs.csv", index=False)
    given = "--forecast", tmp_path / "forecast.nc", "--obs", tmp_path / "obs.csv", "--quiet"
    status, printed = run(
        capsys, "experiment", tmp_path / "fit", *given, "--json", "--out", tmp_path / "out"
    )
    found = json.JSONDecoder().raw_decode(printed)[0]
    table = pd.DataFrame(found["methods"]).set_index("method")
    error = table["analysis_rmse"]
    assert (status, found["dates"]) == (0, len(DATES) - SEEN)
    assert "dates (500): seen by the fit" in printed
    assert (
        error["full"] < error["corrected"] < error["corrected_diagonal"] < found["climatology_rmse"]
    )
    assert table["gain_lower"]["full"] > 0.1
    assert error["corrected"] < error["exported"]
    assert table["claimed_rmse"]["full"] == pytest.approx(error["full"], rel=0.15)
    assert found["hindsight_rmse"] == pytest.approx(error["tuned_diagonal"], rel=0.03)
    assert table["withheld_rmse"]["full"] < table["withheld_rmse"]["tuned_diagonal"]
    assert json.loads((tmp_path / "out/experiment.json").read_text()) == found
    assert "It cannot show how much" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_no_filter_sees_the_fields_that_it_is_scored_against(fit):
    found, other = (
        experiment(fit),
        experiment(fit, forecast=FORECAST + 0.5 * FORECAST[:, ::-1].values - 5),
    )
    unseen = ["withheld_rmse", "withheld_residual_rmse", "claimed_rmse", "inflation", "distance"]
    pd.testing.assert_frame_equal(found.methods[unseen], other.methods[unseen])
    assert (other.methods["analysis_rmse"] > found.methods["analysis_rmse"]).all()
    assert "With only 20 dates" in str(found)
    dots = plots.analysis_gains(found, Figure().subplots()).collections[1].get_offsets()
    assert_allclose(dots[:, 0], 100 * found.methods["gain"][1:])
    full = plots.analysis_errors(found, Figure().subplots()).lines[-1].get_ydata()
    assert np.sqrt(np.mean(full**2)) == pytest.approx(found.methods["analysis_rmse"]["full"])


def test_the_filters_law_is_that_of_predict(fit):
    """But for the widening at an unusual forecast, since a filter is not told the state."""
    states, observed = FORECAST.values.reshape(-1, 9)[SEEN:], np.ones((len(DATES) - SEEN, 14))
    dates = periods.Dates(DATES.values[SEEN:])
    period = linearisation.period_of(fit._model, fit._model._system, dates, states, observed)
    means = [one.offset + one.operator @ x for one, x in zip(period.batches, states, strict=True)]
    linear = gaussian_predictive(fit.operators, fit._estimate)
    plain = linear.mean(states, dates)
    widened = plain + linear.widening(states, dates) * (means - plain)
    assert_allclose(widened, bayes_reperr.predict(fit, FORECAST[SEEN:])["mean"], atol=1e-5)


@pytest.mark.slow
def test_tiles_carry_the_correlations_between_them(fit, monkeypatch):
    """To 0.1, since the law in time has taken the seasons out of R."""
    monkeypatch.setattr(modes, "LARGEST_TILE", 5)
    earlier = REPORTS[REPORTS["time"] < DATES[SEEN]]
    tiled = bayes_reperr.fit(obs=earlier, forecast=FORECAST[:SEEN], progress=False)
    R = tiled.operators["R_predictive"].values
    assert len(tiled._model.temporal.tiles) == 4
    for one in (fit, tiled):
        found = AugmentedErrors.of(one._model.temporal, R, np.zeros((1, 9))).process
        sd = np.sqrt(found.lagged(0).diagonal())
        assert_allclose(
            found.lagged(0) / np.outer(sd, sd), R / np.sqrt(np.outer(*2 * [R.diagonal()])), atol=0.1
        )
        assert_allclose(found.lagged(1).diagonal() / sd**2, cycling.LASTING, atol=0.1)


@pytest.mark.slow
def test_the_users_own_dynamics(fit, tmp_path):
    """The true ones do as well as those that are learnt, to 5%, and wrong ones do worse."""
    (tmp_path / "model.py").write_text(
        f"def step(x):\n    return 10 + {cycling.DAMPING} * (x - 10)\n"
    )
    learnt, true, wrong = (
        experiment(fit, dynamics=one).methods["background_rmse"]["full"]
        for one in (None, tmp_path / "model.py", lambda x: 20 - x)
    )
    assert true == pytest.approx(learnt, rel=0.05)
    assert wrong > 1.3 * true


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"obs": REPORTS[:700]}, "dates with observations that the fit has not seen"),
        ({"obs": BRIEF.assign(value=BRIEF["value"] + 273.15)}, "--obs-units"),
        ({"forecast": FORECAST[:, :2]}, "not on the fit's forecast grid"),
        ({"dynamics": "absent.py"}, "does not exist"),
    ],
)
def test_bad_input_is_refused(fit, options, message):
    with pytest.raises(InputError, match=message):
        experiment(fit, **options)


def test_what_a_fit_to_reports_anywhere_lacks_is_named():
    folder, stored = STORED / "format-7/anywhere", xr.load_datatree(STORED / "format-7/expected.nc")
    obs, forecast = stored["reports"].to_dataset().to_dataframe(), stored["forecast"].to_dataset()
    with pytest.raises(InputError, match="Give those of its own dates too"):
        experiment(folder, obs, forecast)
    assert bayes_reperr.advise(folder, at=obs).options["share"].max() <= 1


@pytest.mark.slow
def test_variables_whose_sizes_differ_count_alike():
    system = LayeredSystem(terrain(coarse_shape=(2, 2)), levels=(500.0,))
    truth, forecast = system.simulate(400, lag_one=0.7)
    for one, units in (("t", "K"), ("q", "1")):
        truth[one].attrs["units"] = forecast[one].attrs["units"] = units
    obs, end = system.reports(truth), str(truth["time"].values[299])[:10]
    obs = obs[obs["site"].isin(system.sites["site"][:6])]
    fit = bayes_reperr.fit(obs=obs, forecast=forecast, var="t,q", end=end, progress=False)
    found = experiment(fit, obs, forecast)
    assert found.units == ""
    assert found.climatology_rmse == pytest.approx(1, abs=0.25)
    assert found.methods["gain"]["full"] > 0


def test_the_advice_follows_the_background(fit, tmp_path):
    """Where the background is poor, the reports' correlations matter less."""
    with pytest.warns(DataWarning, match="without labels"):
        given = bayes_reperr.advise(fit, background_error=cycling.CLIMATE, out=tmp_path / "v.csv")
    good, poor = (bayes_reperr.advise(fit, background_sd=sd) for sd in (0.3, 10))
    for one in (given, good, poor):
        share = one.options["share"]
        assert share["no inflation"] <= share["one inflation"] <= share["advised variances"] < 1
    assert good.options["inflation"]["one inflation"] > 2
    assert good.options["share"]["no inflation"] < poor.options["share"]["no inflation"]
    written = pd.read_csv(tmp_path / "v.csv")
    assert written["site"][0] == "'=A"
    assert_allclose(written["advised_variance"], given.variances["advised_variance"])
    assert json.loads(good.to_json())["function"]["name"] == "markov"


@pytest.mark.slow
def test_the_gain_on_iberia(real_data):
    truth, forecast = (
        xr.load_dataarray(real_data / f"iberia/{x}_tas.nc") for x in ("eobs", "ncep")
    )
    sites = pd.read_csv(real_data / "iberia/sites.csv")
    fit = bayes_reperr.fit(
        truth=truth, forecast=forecast, sites=sites, end="1996-03", progress=False
    )
    obs = truth.sel(sites.set_index("site").to_xarray(), method="nearest").to_dataframe("value")
    assert experiment(fit, obs.reset_index(), forecast).methods["gain"]["full"] > 0.1
