"""Whole fits whose errors persist: their operators, `predict --obs` and `update`."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import STORED, run
from numpy.testing import assert_allclose, assert_array_equal

import bayes_reperr
from bayes_reperr import DataWarning, InputError
from bayes_reperr.assimilation import Treatment
from bayes_reperr.inference.temporal import modes
from bayes_reperr.systems import terrain
from bayes_reperr.systems.gaussian import red_noise
from bayes_reperr.systems.time_scales import SharedAndLocal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")]
SYSTEM = SharedAndLocal(sites=6, shared_lag_one=0.9, local_lag_one=0.3)
FORECAST, REPORTS = SYSTEM.simulate(1500)
OLD, NEW = 1000, 1070
TERRAIN = terrain((2, 2), ratio=2).with_sites([3, 7, 11, 14])
TRUTH, COARSE = TERRAIN.simulate(NEW, lag_one=0.6)


def table(dates, reports=REPORTS, sites=5):
    """The last site is left out, to be added later."""
    reports = np.where(np.arange(6) < sites, reports, np.nan)
    return SYSTEM.table(FORECAST[dates], reports[dates])


@cache
def fitted(end=OLD):
    return bayes_reperr.fit(obs=table(slice(end)), forecast=FORECAST[:end], progress=False)


@cache
def of_field(end=OLD):
    return bayes_reperr.fit(
        truth=TRUTH[:end], forecast=COARSE[:end], sites=TERRAIN.sites, progress=False
    )


def updated(fit, dates, **options):
    options = {"obs": table(dates)} | options
    return bayes_reperr.update(fit, forecast=FORECAST[dates], progress=False, **options)


def distance(found, exact):
    return np.linalg.norm(np.asarray(found) - np.asarray(exact)) / np.linalg.norm(exact)


def half_width(fit, name):
    return (fit.operators[f"{name}_upper"] - fit.operators[f"{name}_lower"]).values / 2


def test_the_operators_know_of_the_persistence():
    """The time scale's own uncertainty is about a fifth, and a covariance's a tenth."""
    fit = fitted()
    sd = half_width(fit, "bias_offset") / 1.645
    assert_allclose(sd, np.sqrt(SYSTEM.variance_of_mean(OLD)), rtol=0.35)
    for lag in (1, 4):
        assert distance(fit.operators["Rf_lagged"].sel(lag=lag), SYSTEM.lagged(lag)[:5, :5]) < 0.3
    assert_allclose(fit.operators["lag_correlation"].sel(lag=1), 0.6, atol=0.08)
    scores = fit.forward_scores
    assert scores["log_score"]["with_reports"] < scores["log_score"]["fit"] - 0.1
    assert scores["cover"]["with_reports"] == pytest.approx(0.9, abs=0.03)
    assert not fit.summary.breaks


def test_a_window_and_a_treatment_hold_r_predictive_and_its_lags():
    fit, names = fitted(), ["S003", "S000"]
    R = fit.operators["R_predictive"].sel(site=names, site_=names).values
    matrix = fit.window([0, 2], names).matrix()
    assert_allclose(matrix[:2, :2], R)
    assert (
        distance(matrix[:2, 2:], fit.operators["Rf_lagged"].sel(lag=2, site=names, site_=names))
        < 0.05
    )
    loadings, correlations = (one := Treatment.from_fit(fit, names, "persistent", step=2)).carried
    assert_allclose(
        [one.error + loadings @ loadings.T, loadings * correlations @ loadings.T],
        [R, matrix[:2, 2:]],
    )
    with pytest.raises(InputError, match="must ascend"):
        fit.window([1, 0])


def test_the_operator_is_that_given_one_times_forecast_where_lags_would_give_another():
    """The report is yesterday's forecast. Given today's alone, its slope is their correlation.

    A regression with autoregressive errors finds less than 0.6. The standard error is 0.015.
    """
    rng = np.random.default_rng(0)
    states = red_noise(rng, OLD + 1, 4, 0.9)
    reports = states[:-1] @ SYSTEM.interpolation.T + 0.5 * red_noise(rng, OLD, 6, 0.98)
    forecast = FORECAST[:OLD].copy(data=states[1:])
    reports[600:, 1] += 6  # And one station is moved.
    fit = bayes_reperr.fit(obs=table(slice(OLD), reports), forecast=forecast, progress=False)
    changes = np.diff(states[1:] @ SYSTEM.interpolation[0]), np.diff(reports[:, 0])
    assert np.polyfit(*changes, 1)[0] < 0.6
    sound = fit.operators["HGp"].values[[0, 2, 3, 4]]
    assert sound.sum(axis=1).mean() == pytest.approx(0.9, abs=0.12)
    assert list(fit.summary.breaks) == ["S001"]
    assert "a break at S001" in repr(fit)


@pytest.mark.parametrize("first", [OLD - 20, OLD])
def test_changing_the_reports_of_a_date_changes_no_prediction_up_to_that_date(first):
    dates, changed = slice(first, first + 40), REPORTS.copy()
    changed[first + 12] += [2, np.nan, -1, 0, 3, 0]
    before, after = (
        bayes_reperr.predict(fitted(), FORECAST[dates], obs=table(dates, reports), covariance=True)
        for reports in (REPORTS, changed)
    )
    xr.testing.assert_identical(before.isel(time=slice(13)), after.isel(time=slice(13)))
    assert (abs(before["mean"] - after["mean"])[13] > 1e-3).all()


def test_predictions_from_the_command_line(tmp_path, capsys):
    """The exact one-step deviation is 1.07, against 1.41 without reports."""
    bayes_reperr.save(fitted(), tmp_path / "fit")
    FORECAST[OLD:].to_netcdf(tmp_path / "new.nc")
    table(slice(OLD, None), sites=6).to_csv(tmp_path / "new.csv", index=False)
    files = tmp_path / "fit", "--forecast", tmp_path / "new.nc", "--obs", tmp_path / "new.csv"
    status, printed = run(capsys, "predict", *files, "--start", "2004", "--out", tmp_path / "p.nc")
    assert (status, "unknown to the fit, and left out: S005" in printed) == (0, True)
    found, whole = (
        xr.load_dataset(tmp_path / "p.nc"),
        bayes_reperr.predict(fitted(), FORECAST[OLD:], obs=table(slice(OLD, None))),
    )
    xr.testing.assert_allclose(found, whole.sel(time=slice("2004", None)))
    errors, alone = (
        REPORTS[OLD:, :5] - whole["mean"].values,
        bayes_reperr.predict(fitted(), FORECAST[OLD:]),
    )
    assert [errors.std(), whole["sd"].mean()] == pytest.approx([1.07, 1.07], abs=0.06)
    assert set(alone) == set(whole)
    assert alone["sd"].mean() == pytest.approx(1.41, abs=0.12)


def test_reports_that_cannot_be_used_are_refused():
    later = slice(OLD, NEW)
    with pytest.raises(InputError, match="--obs-units"):
        bayes_reperr.predict(fitted(), FORECAST[later], obs=table(later, REPORTS + 273))
    with pytest.raises(InputError, match="--obs-units"):
        updated(fitted(), later, obs=table(later, REPORTS + 273))
    with pytest.raises(InputError, match="go with --obs"):
        bayes_reperr.predict(fitted(), FORECAST[later], obs_units="K")
    with pytest.raises(InputError, match="made with --obs"):
        bayes_reperr.update(fitted(), forecast=FORECAST, truth=FORECAST)


@pytest.mark.parametrize("name", ["format-1/grid", "format-3/sparse", "format-4/sites"])
def test_an_earlier_folder_is_refused_with_the_advice_to_fit_again(name):
    for function in (bayes_reperr.update, bayes_reperr.predict):
        with pytest.raises(InputError, match="Fit the archive again"):
            function(STORED / name, forecast=FORECAST, obs=table(slice(9)))


@pytest.mark.parametrize("model", ["sites", "grid"])
def test_an_update_gives_the_refit(model):
    """To a tenth of a half-width. With 400 draws each, two widths differ by 8% by chance."""
    if model == "sites":
        old, refit, new = fitted(), fitted(NEW), updated(fitted(), slice(OLD, NEW))
    else:
        old, refit = of_field(), of_field(NEW)
        new = bayes_reperr.update(old, truth=TRUTH[OLD:], forecast=COARSE[OLD:], progress=False)
    assert (new.converged, new.summary.period, new.held_out.sizes["time"]) == (
        True,
        refit.summary.period,
        NEW,
    )
    for name in ("Rf", "HGp", "bias_offset", "Pf"):
        assert (
            np.mean(
                abs(new.operators[name] - refit.operators[name]).values / half_width(refit, name)
            )
            < 0.1
        )
        assert half_width(new, name).mean() == pytest.approx(
            half_width(refit, name).mean(), rel=0.2
        )
    Rf = refit.operators["Rf"]
    assert distance(new.operators["Rf"], Rf) < min(0.01, distance(old.operators["Rf"], Rf))


def test_dates_given_twice_count_once_and_the_old_folder_is_left_alone(tmp_path, capsys):
    bayes_reperr.save(fitted(), old := tmp_path / "old")
    before = {file: file.read_bytes() for file in old.iterdir()}
    FORECAST[OLD - 5 : OLD + 1].to_netcdf(tmp_path / "new.nc")
    table(slice(OLD - 5, OLD + 1)).to_csv(tmp_path / "new.csv", index=False)
    files = "--forecast", tmp_path / "new.nc", "--obs", tmp_path / "new.csv", "--out"
    for out in (old, old / "within"):
        assert run(capsys, "update", old, *files, out, "--overwrite")[0] == 2
    assert run(capsys, "update", old, *files, tmp_path / "new")[0] == 0
    assert before == {file: file.read_bytes() for file in old.iterdir()}
    assert json.loads((tmp_path / "new" / "summary.json").read_text())["sizes"]["dates"] == OLD + 1

    once = updated(fitted(), slice(OLD, OLD + 1))
    with pytest.warns(DataWarning, match="no new date"):
        again = updated(tmp_path / "new", slice(OLD - 2, OLD + 1))
    assert_allclose(again.operators["Rf"], once.operators["Rf"], rtol=1e-6)


def test_a_new_site_and_gaps_join_an_update(tmp_path):
    """Its variance rests on 350 reports, and its bias on the others' long record too."""
    dates, rng = slice(OLD, None), np.random.default_rng(0)
    gappy = np.where(rng.random(REPORTS.shape) < 0.3, np.nan, REPORTS)
    updated(fitted(), dates, obs=table(dates, gappy, sites=6), out=tmp_path / "new")
    new = bayes_reperr.load(tmp_path / "new")
    assert list(new.operators["site"].values) == [f"S00{i}" for i in range(6)]
    assert_allclose(new.operators["Rf"][5], SYSTEM.lagged(0)[5], atol=0.4)
    errors = new.operators["bias_offset"] - SYSTEM.bias(new.operators["forecast_mean"].values)
    assert (abs(errors) < 2 * half_width(new, "bias_offset")).all()
    later = FORECAST[:3].assign_coords(time=pd.date_range("2006", periods=3))
    again = bayes_reperr.update(
        new, forecast=later, obs=SYSTEM.table(later, REPORTS[:3]), progress=False
    )
    assert distance(again.operators["Rf"], new.operators["Rf"]) < 0.03


def test_a_field_fit_answers_in_time_at_other_sites():
    fit, others = of_field(), terrain((2, 2), ratio=2).with_sites([3, 20, 30])
    later = COARSE[OLD:]
    same = fit.at_sites(TERRAIN.sites)
    xr.testing.assert_allclose(bayes_reperr.predict(same, later), bayes_reperr.predict(fit, later))
    obs = others.reports(TRUTH[OLD:])
    moved = bayes_reperr.predict(fit.at_sites(others.sites), later, obs=obs)
    joined = bayes_reperr.update(
        fit, truth=TRUTH[OLD:], forecast=later, sites=others.sites, progress=False
    )
    assert joined.operators.sizes["site"] == 6
    sizes = (obs["value"].to_numpy().reshape(-1, 3) - moved["mean"]) / moved["sd"]
    assert sizes.std() == pytest.approx(1, abs=0.15)
    assert (moved["sd"][1:] / moved["sd"][0]).mean() < 0.95


def test_tiles_lose_little(monkeypatch):
    whole = bayes_reperr.predict(fitted(), FORECAST[OLD:], obs=table(slice(OLD, None)))
    monkeypatch.setattr(modes, "LARGEST_TILE", 3)
    fit = fitted.__wrapped__()
    assert len(fit._estimate.in_time.tiles) == 2
    found = bayes_reperr.predict(fit, FORECAST[OLD:], obs=table(slice(OLD, None)))
    errors = REPORTS[OLD:, :5] - found["mean"].values
    assert errors.std() < 1.04 * (REPORTS[OLD:, :5] - whole["mean"].values).std()
    assert (errors / found["sd"].values).std() == pytest.approx(1, abs=0.06)
    assert_array_equal(fit.window([0]).matrix().round(6), fit.operators["R_predictive"].round(6))
    assert_allclose(half_width(fit, "bias_offset"), half_width(fitted(), "bias_offset"), rtol=0.25)


def test_days_that_are_paired_at_other_hours_are_neither_leaked_nor_counted_twice():
    noon = FORECAST[:90].assign_coords(time=FORECAST["time"][:90] + np.timedelta64(12, "h"))
    fit = bayes_reperr.fit(obs=table(slice(80)), forecast=noon, match_days=True, progress=False)
    last, following = (
        bayes_reperr.predict(fit, noon[[day]], obs=table(slice(day, day + 1)))["sd"].mean()
        for day in (79, 80)
    )
    assert following < 0.93 * last  # The last day starts from climatology, and the next from it.
    late = table(slice(78, 81)).assign(time=lambda rows: rows["time"] + pd.Timedelta(hours=9))
    assert (
        bayes_reperr.update(fit, forecast=noon, obs=late, progress=False).summary.sizes.dates == 81
    )


def test_a_daily_update_keeps_its_reports_and_takes_new_sites_with_care():
    day, fit = slice(OLD, OLD + 1), fitted()
    rows = table(day, sites=6)
    rows = pd.concat([rows, rows[-1:].assign(site="new", x=1.0)]).assign(
        value=[0, 2, 2, 30, 1, 2, 999.9]
    )
    with pytest.warns(DataWarning, match="over 6 deviations.*S003"):
        new = updated(fit, day, obs=rows)
    assert_array_equal(new.held_out["observed"][-1], [0, 2, 2, np.nan, 1, 2, np.nan])
    assert new.held_out["screened"][-1, 3] == 30
    of_mean = fit._estimate.model.mean_variance
    assert new._estimate.model.mean_variance == pytest.approx(of_mean, rel=0.05)
    with pytest.raises(InputError, match="new sites new lie far from the forecast"):
        updated(fit, day, obs=rows.replace(999.9, 275.0))


def test_tomorrow_needs_no_reports_that_the_fit_has_had():
    fit, tomorrow = fitted(), FORECAST[[OLD]]
    xr.testing.assert_identical(
        *(bayes_reperr.predict(fit, tomorrow, obs=table([day])) for day in (OLD - 1, OLD))
    )
    with pytest.raises(InputError, match="needs the forecast of its own date"):
        bayes_reperr.predict(fit, FORECAST[[OLD + 1]], obs=table([OLD]))
    earlier = FORECAST[:2].assign_coords(time=pd.to_datetime(["1980-01-01", "2001-01-02"]))
    sd = bayes_reperr.predict(fit, earlier)["sd"]
    assert_allclose(sd[1], bayes_reperr.predict(fit, earlier[1:])["sd"][0])


def test_a_seasonal_cycle_that_the_forecast_lacks_goes_into_the_bias():
    """The cycle's standard error is about 0.05 at each site."""

    def with_cycle(truth):
        return truth.copy(data=truth + 3 * np.sin(2 * np.pi * truth["time"].dt.dayofyear / 365))

    system = terrain((3, 3))
    truth, forecast = system.simulate(1100)
    fit = bayes_reperr.fit(
        truth=with_cycle(truth),
        forecast=forecast,
        sites=system.sites,
        cycles="seasonal",
        progress=False,
    )
    forms, states = system.closed_forms(), forecast.values.reshape(1100, -1)
    expected = with_cycle(truth.copy(data=forms.conversion_mean(states).reshape(truth.shape)))
    expected = expected.values.reshape(1100, -1) @ system.network.truth_operator.T
    assert np.std(bayes_reperr.predict(fit, forecast)["mean"].values - expected) < 0.15
    assert np.trace(fit.operators["Rf"]) == pytest.approx(
        np.trace(forms.observation_error), rel=0.05
    )
