"""Fits of several variables and levels, against a system whose answers are known."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import run
from numpy.testing import assert_allclose

import bayes_reperr
from bayes_reperr import DataWarning, InputError
from bayes_reperr.api.fit_request import FitRequest
from bayes_reperr.archive.notes import Notes
from bayes_reperr.models.stations.problem import problem_of
from bayes_reperr.systems import LayeredSystem, terrain

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")]
SYSTEM = LayeredSystem(terrain((1, 2), ratio=2).with_sites([3, 7]), levels=(500.0, 850.0))
FORMS, TRAINED, LAG_ONE = SYSTEM.closed_forms(), 700, 0.6
RF = FORMS.observation_error
SD = np.sqrt(RF.diagonal())
TRUTH, FORECAST = SYSTEM.simulate(1000, lag_one=LAG_ONE)
REPORTS = SYSTEM.reports(TRUTH)
OLD, NEW = {"time": slice(TRAINED)}, {"time": slice(TRAINED, None)}
LATE = REPORTS["time"] >= TRUTH["time"].values[TRAINED]
OBSERVED = REPORTS.set_index(["time", "variable", "level", "site"])["value"].to_xarray()
OBSERVED = OBSERVED.sel(variable=["t", "q"]).values.reshape(1000, -1)[TRAINED:]


@pytest.fixture(scope="module", params=["sites", "grid"])
def folder(request, tmp_path_factory):
    """The reports lack one value in twenty."""
    out = tmp_path_factory.mktemp("joint") / "fit"
    given = {"obs": REPORTS[~LATE].sample(frac=0.95, random_state=0)}
    if request.param == "grid":
        given = {"truth": TRUTH.isel(OLD), "sites": SYSTEM.sites}
    bayes_reperr.fit(forecast=FORECAST.isel(OLD), var="t,q", out=out, progress=False, **given)
    return out


@pytest.fixture(scope="module")
def fit(folder):
    return bayes_reperr.load(folder)


def deviations(operators, name, exact):
    """How far each entry is from its known value, in posterior deviations."""
    sd = (operators[f"{name}_upper"] - operators[f"{name}_lower"]).values / 3.29
    return np.abs(operators[name].values - exact) / sd


def test_the_operators_match_the_closed_forms_at_sizes_1e8_apart(fit):
    """Every entry to 4 posterior deviations. The cross blocks are more from zero."""
    operators = fit.operators
    assert fit.converged
    assert deviations(operators, "Rf", RF).max() < 4
    assert deviations(operators, "Rf", 0 * RF)[:4, 4:].diagonal().min() > 4
    assert deviations(operators, "HGp", FORMS.corrected_operator).max() < 4
    assert deviations(operators, "G2", FORMS.forecast_gain).max() < 4
    assert (
        deviations(operators, "bias_offset", FORMS.bias(operators["forecast_mean"].values)).max()
        < 4
    )
    assert_allclose(operators["representation_sd"], SD, rtol=0.15)


def test_sites_are_labelled_by_station_variable_and_level(fit):
    site = fit.operators["site"].sel(site="S07:q:500")
    assert [site[name].item() for name in ("station", "variable", "level")] == ["S07", "q", 500]
    assert fit.operators["Rf"].dims == ("site", "site_")
    assert list(fit.layer_scores.index) == ["t:500", "t:850", "q:500", "q:850"]
    assert_allclose(
        fit.layer_scores["rmse"], np.sqrt((SD**2).reshape(4, 2).mean(axis=1)), rtol=0.15
    )


def test_lagged_covariances_have_their_cross_blocks(fit):
    """To 0.15 in correlation, which from 700 dates is two standard errors on the diagonal."""
    scale = np.outer(SD, SD)
    assert_allclose(fit.operators["Rf_lagged"].sel(lag=1) / scale, LAG_ONE * RF / scale, atol=0.15)
    assert_allclose(fit.window([0, 1]).matrix()[:8, 8:] / scale, LAG_ONE * RF / scale, atol=0.15)


def test_earlier_reports_sharpen_the_prediction_of_every_layer(folder):
    """Within 6% of the errors of the exact law. The cover's standard error is about 0.014."""
    alone = bayes_reperr.predict(folder, FORECAST.isel(NEW))
    aided = bayes_reperr.predict(folder, FORECAST.isel(NEW), obs=REPORTS[LATE], covariance=True)
    states = np.hstack([one.values.reshape(300, -1) for one in FORECAST.isel(NEW).values()])
    errors = OBSERVED - FORMS.observation_mean
    errors -= (states - FORMS.forecast_mean) @ FORMS.corrected_operator.T
    for one, exact in ((alone, errors[1:]), (aided, errors[1:] - LAG_ONE * errors[:-1])):
        assert_allclose(
            (OBSERVED - one["mean"].values)[1:].std(axis=0), exact.std(axis=0), rtol=0.06
        )
    for one in (alone, aided):
        assert (abs(OBSERVED - one["mean"]) < 1.645 * one["sd"]).mean() == pytest.approx(
            0.9, abs=0.04
        )
    assert list(aided["variable"].values) == ["t"] * 4 + ["q"] * 4
    assert aided["covariance"].shape == (300, 8, 8)


def test_reports_off_their_level_count_by_their_departures(fit):
    forecast, obs = FORECAST.isel(time=slice(TRAINED, TRAINED + 20)), REPORTS[LATE]
    obs = obs[obs["time"].isin(forecast["time"].values)].reset_index(drop=True)
    Hf = SYSTEM.horizontal.network.forecast_operator
    column = np.array([one.values.reshape(20, 2, -1) @ Hf.T for one in forecast.values()])
    change = np.zeros_like(column)
    change[:, :, 0] = np.log(520 / 500) / np.log(850 / 500) * (column[:, :, 1] - column[:, :, 0])
    moved = obs.assign(level=obs["level"].replace(500, 520), value=obs["value"] + change.ravel())
    means = [bayes_reperr.predict(fit, forecast, obs=own)["mean"] / SD for own in (obs, moved)]
    assert_allclose(*means, atol=1e-6)


def test_a_variable_whose_reports_are_blank_counts_as_absent(fit):
    forecast, obs = FORECAST.isel(time=slice(TRAINED, TRAINED + 5)), REPORTS[LATE]
    blank = obs.assign(value=obs["value"].where(obs["variable"] == "t"))
    means = [
        bayes_reperr.predict(fit, forecast, obs=own)["mean"] for own in (blank, blank.dropna())
    ]
    assert_allclose(*means)


def test_a_forecast_that_lacks_a_level_or_has_other_units_is_refused(fit):
    with pytest.raises(InputError, match="needs the forecast t:500"):
        bayes_reperr.predict(fit, FORECAST.isel(NEW).assign_coords(level=[600, 850]))
    with pytest.raises(InputError, match="The forecast of q:500 averages"):
        bayes_reperr.predict(fit, FORECAST.assign(q=1000 * FORECAST["q"]).isel(NEW))
    with pytest.raises(InputError, match="without --predictors"):
        bayes_reperr.predict(fit, FORECAST.isel(NEW), predictors=FORECAST)


def test_an_update_narrows_the_posterior_about_the_known_values(fit, tmp_path):
    """From 700 dates to 1000, the intervals should shrink to 0.84 of their width."""
    new = {"truth": TRUTH.isel(NEW)} if fit.summary.model == "grid" else {"obs": REPORTS[LATE]}
    later = bayes_reperr.update(fit, forecast=FORECAST.isel(NEW), progress=False, **new)
    assert (later.converged, later.summary.sizes.dates) == (True, 1000)
    assert deviations(later.operators, "Rf", RF).max() < 4
    widths = [
        (one.operators["Rf_upper"] - one.operators["Rf_lower"]).values for one in (later, fit)
    ]
    assert np.median(widths[0] / widths[1]) == pytest.approx(0.84, abs=0.08)
    assert list(later.held_out["variable"].values) == list(fit.held_out["variable"].values)


def test_an_analysis_from_climatology_is_that_of_the_closed_forms(fit):
    """To 0.15 of each cell's spread, in the root mean square: the fit's G2 is an estimate."""
    background = FORECAST.isel(OLD).mean("time", keep_attrs=True)
    found = bayes_reperr.assimilate(fit, background, REPORTS[LATE])
    analysis = np.hstack([found[f"analysis_{name}"].values.reshape(300, -1) for name in "tq"])
    exact, spread = FORMS.analysis(OBSERVED), np.sqrt(FORMS.forecast_covariance.diagonal())
    assert found["analysis_t"].dims == ("time", "t_level", "y", "x")
    assert np.sqrt((((analysis - exact) / spread) ** 2).mean()) < 0.15


def test_jedi_gets_the_correlation_between_the_variables_under_its_own_names(folder, tmp_path):
    with pytest.warns(DataWarning, match="between stations, levels and times are lost"):
        bayes_reperr.export(folder, to="jedi", out=tmp_path / "R.nc")
    with netCDF4.Dataset(tmp_path / "R.nc") as file:
        assert list(file["variables"][:]) == ["airTemperature", "specificHumidity"]
        exact = (RF / np.outer(SD, SD))[:4, 4:].diagonal().mean()
        assert_allclose(file["obserror_correlations"][:], [[1, exact], [exact, 1]], atol=0.08)
        sd = np.sqrt((SD**2).reshape(2, 4).mean(axis=1))
        assert_allclose(file["standard_deviations"][:], sd, rtol=0.15)


def test_the_report_and_the_tables_show_the_layers(folder, tmp_path, capsys):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert all(
        title in page for title in ("Profile of q", "Correlation between variables and levels")
    )
    assert run(capsys, "export", folder, "--to", "csv", "--out", tmp_path / "tables")[0] == 0
    sites = pd.read_csv(tmp_path / "tables" / "sites.csv", encoding="utf-8-sig")
    assert list(sites["level"]) == [500, 500, 850, 850] * 2


def test_the_cycle_of_one_variable_does_not_leak_into_another_through_gaps():
    """To 0.4 of each error's deviation, which is 4 standard errors from 1000 dates."""
    days = pd.date_range("2001", periods=1000)
    truth, forecast = (one.assign_coords(time=days) for one in (TRUTH, FORECAST))
    wave = np.cos(2 * np.pi * (days - pd.Timestamp("1970")).days.to_numpy() / 365.2425)
    truth["t"] = truth["t"] + 2 * xr.DataArray(wave, dims="time")
    obs = SYSTEM.reports(truth).sample(frac=0.95, random_state=0)
    request = FitRequest.of({"forecast": forecast, "obs": obs, "var": "t,q"})
    archive, network, _ = request.read(Notes()).data
    estimate = problem_of(request.spec, archive, network, 0, Notes()).estimate(["seasonal"])
    left = estimate.truth_cycle[0] - FORMS.corrected_operator @ estimate.forecast_cycle[0]
    assert_allclose((left - np.repeat([2, 0], 4)) / SD, 0, atol=0.4)


def test_a_fit_to_fields_answers_at_other_stations(fit):
    other = LayeredSystem(terrain((1, 2), ratio=2).with_sites([1, 9, 12]), levels=SYSTEM.levels)
    if fit.summary.model == "sites":
        # From two stations, the anywhere model can give only a cautious size for each variable.
        with pytest.warns(bayes_reperr.DataWarning, match="anywhere model"):
            found = fit.at_sites(other.sites).operators["R_predictive"].values.diagonal()
        ratios = found / other.closed_forms().observation_error.diagonal()
        assert 1 < ratios.min() < ratios.max() < 10
        return
    moved = fit.at_sites(other.sites)
    assert deviations(moved.operators, "Rf", other.closed_forms().observation_error).max() < 4
    assert isinstance(
        bayes_reperr.predict(moved, FORECAST.isel(NEW))["mean"].sel(site="S12:q:850"), xr.DataArray
    )
