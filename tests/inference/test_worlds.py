"""Default fits in ordinary worlds, which were made without any of the models."""

from functools import cache

import numpy as np
import pytest
from builders import run
from numpy.testing import assert_allclose

import bayes_reperr
from bayes_reperr.systems.worlds import World
from bayes_reperr.validation.worlds import Recovery

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")]
MODELS = ["sites", "anywhere"]
SMALL = World(sites=8, dates=200, slope_sd=0.01, gross=0.01).simulate()


def recovered(world, seed):
    return np.mean(Recovery.near_the_mode(world, seed), axis=1)


def fitted(obs, forecast, model):
    obs = obs.drop(columns="is_gross")
    return bayes_reperr.fit(obs=obs, forecast=forecast, model=model, progress=False)


def variance(fit):
    return fit.operators["Rf"].values.diagonal().mean()


@cache
def with_blunders(model):
    """The first 170 dates, in which one more decimal point has slipped."""
    obs = SMALL.obs[: 8 * 170].copy()
    obs.loc[100, ["value", "is_gross"]] = 10 * obs["value"][100], True
    return obs, fitted(obs, SMALL.forecast, model)


def test_random_worlds():
    """One world's ratio scatters by 0.06, and its covers by up to 0.12."""
    ratio, *covers = np.mean([recovered(World.random(seed), seed) for seed in range(500, 505)], 0)
    assert ratio == pytest.approx(1, abs=0.07)
    assert covers == pytest.approx([0.9, 0.9, 0.9], abs=0.09)


def test_the_intervals_of_many_independent_sites_hold():
    """Each cover rests on 320 sites, and so has a standard error of 0.017."""
    world = World(sites=80, dates=200, site_spread=0.3)
    ratio, of_Rf, of_bias, _ = np.mean([recovered(world, seed) for seed in range(4)], axis=0)
    assert ratio == pytest.approx(1, abs=0.03)
    assert [of_Rf, of_bias] == pytest.approx([0.9, 0.9], abs=0.06)


def test_slopes_that_are_each_stations_own_do_not_lower_a_shared_error():
    """The ratio's standard error is 0.02. Under the prior of shared slopes, it is 0.9."""
    world = World(sites=30, correlation_length=3, lag_one=0.8, slope_sd=0.5)
    assert np.mean([recovered(world, seed)[0] for seed in range(16)]) == pytest.approx(1, abs=0.06)


def test_gaps_in_persistent_errors_do_not_raise_rf():
    """The ratio's standard error is 0.013."""
    world = World(sites=30, dates=300, lag_one=0.8, slope_sd=0.02, missing=0.4)
    assert np.mean([recovered(world, seed)[0] for seed in range(6)]) == pytest.approx(1, abs=0.06)


def test_a_station_is_unsure_of_a_season_that_it_has_missed():
    """Each station's season has a phase of its own, and two have only 120 dates."""
    forecast, obs, *_ = World(sites=8, dates=970).simulate()
    day = (obs["time"] - obs["time"].min()).dt.days
    site = obs["site"].factorize()[0]
    obs["value"] += 2 * np.cos(2 * np.pi * (day / 365.25 + site / 8))
    fit = fitted(obs[day.between(610 * (site < 2), 729)], forecast, "sites")
    predicted = bayes_reperr.predict(fit, forecast[730:])
    errors = obs["value"][day >= 730].to_numpy().reshape(-1, 8) - predicted["mean"]
    assert ((abs(errors) < 1.645 * predicted["sd"]).mean("time") > 0.75).all()
    assert predicted["sd"][120, 0] > 1.5 * predicted["sd"][120, 7]


def test_gross_errors_show_under_each_platforms_own_season():
    forecast, obs, *_ = World(sites=6, gross=0.01).simulate()
    phase = obs["time"].dt.dayofyear / 365 + obs["site"].factorize()[0] / 6
    obs["value"] += 4 * np.cos(2 * np.pi * phase)
    assert (fitted(obs, forecast, "anywhere").gross_probability > 0.5).sum() == obs[
        "is_gross"
    ].sum()


@pytest.mark.parametrize("model", MODELS)
def test_gross_errors_are_listed_and_stay_out_of_rf(model):
    """The sound errors' mean square is 0.26. Without the slipped point, all of them give 2.5."""
    obs, fit = with_blunders(model)
    assert variance(fit) == pytest.approx(0.26, abs=0.04)
    assert (fit.gross_probability > 0.5).sum() == obs["is_gross"].sum()
    assert any("screened out as gross errors: S00" in str(note) for note in fit.summary.dropped)


def test_the_report_lists_the_gross_errors_as_they_were_given(tmp_path, capsys):
    obs = with_blunders("sites")[0]
    obs.drop(columns="is_gross").to_csv(tmp_path / "obs.csv", index=False)
    SMALL.forecast.to_netcdf(tmp_path / "forecast.nc")
    files = "--obs", tmp_path / "obs.csv", "--forecast", tmp_path / "forecast.nc"
    assert run(capsys, "fit", *files, "--out", tmp_path / "fit")[0] == 0
    report = (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    assert f"{obs['site'][100]}, {obs['time'][100]}" in report


@pytest.mark.parametrize("model", MODELS)
def test_late_and_corrected_observations_count_as_if_on_time(model, tmp_path):
    """Two fits of one archive differ by their sampling alone, which is under 0.01."""
    fit = with_blunders(model)[1]
    later = SMALL.obs[8 * 170 :]
    is_late = later["site"] == "S003"
    corrected = SMALL.obs[100:101]

    def updated(fit, rows):
        rows = rows.drop(columns="is_gross")
        return bayes_reperr.update(fit, obs=rows, forecast=SMALL.forecast, progress=False)

    bayes_reperr.save(updated(fit, later[~is_late]), tmp_path / "fit")
    fit = updated(tmp_path / "fit", SMALL.obs.loc[[*corrected.index, *later[is_late].index]])
    notes = " ".join(map(str, fit.summary.dropped))
    assert "(30): late for their dates" in notes
    assert "(1): unlike the fit's own" in notes
    refit = fitted(SMALL.obs, SMALL.forecast, model)
    assert (fit.gross_probability > 0.5).sum() == SMALL.obs["is_gross"].sum()
    found, exact = (bayes_reperr.predict(one, SMALL.forecast) for one in (fit, refit))
    for name in ("mean", "sd"):
        assert np.abs(found[name] - exact[name]).mean() < 0.01


@pytest.mark.parametrize("model", MODELS)
def test_every_command_takes_off_one_mean_and_leaves_the_errors_about_it(model, tmp_path):
    """A seasonal and a daily bias, of 2 K and 1 K. The variance has a standard error of 0.005."""
    world = World(sites=5, dates=900, dates_a_day=2, slope_sd=0.01, seasonal_bias=2, daily_bias=1)
    forecast, obs, *_, expected = world.simulate()
    obs = obs.drop(columns="is_gross")
    fit = bayes_reperr.fit(obs=obs[: 5 * 800], forecast=forecast, model=model, progress=False)
    assert variance(fit) == pytest.approx(0.25, abs=0.025)

    background = forecast[800:]
    later = obs[5 * 800 :]
    predicted = bayes_reperr.predict(fit, background)
    mean = predicted["mean"].values
    errors = later["value"].to_numpy() - mean.ravel()
    assert np.std(mean - expected[800:]) < 0.2
    assert (predicted["sd"] ** 2).mean() == pytest.approx(0.25, abs=0.06)

    analysed = bayes_reperr.assimilate(fit, background, later)
    assert_allclose(np.sort(analysed["innovation"].values, None), np.sort(errors), atol=1e-6)

    bayes_reperr.export(fit, to="csv", out=tmp_path / "obs.csv", forecast=background, obs=later)
    exported = np.genfromtxt(tmp_path / "obs.csv", delimiter=",", names=True)
    assert_allclose(np.sort(exported["value"] - exported["background"]), np.sort(errors), atol=1e-4)
    assert exported["advised_variance"].mean() < 0.35

    bayes_reperr.export(fit, to="dapper", out=tmp_path / "dapper.npz")
    arrays = np.load(tmp_path / "dapper.npz")
    y, x = arrays["cells"].astype(int).T
    linear = background.values[:, y, x] @ arrays["H"].T
    assert np.abs(linear + arrays["offset_by_date"][800:900] - mean).mean() < 0.03
    assert arrays["R"].diagonal().mean() == pytest.approx(0.25, abs=0.03)
    about_constant = obs["value"].to_numpy().reshape(-1, 5)[:800] - arrays["offset"]
    about_constant -= forecast.values[:800, y, x] @ arrays["H"].T
    assert_allclose(arrays["R_constant"].diagonal(), (about_constant**2).mean(axis=0), rtol=0.1)

    last = slice(760, 840)
    obs = obs[5 * last.start : 5 * last.stop]
    experiment = bayes_reperr.experiment(fit, forecast=forecast[last], obs=obs, progress=False)
    error = experiment.methods["analysis_rmse"]
    assert max(error["exported"], error["corrected"]) < 0.9 * error["tuned_diagonal"]
