import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import STORED, lat_lon_pair, run, sites_table
from numpy.testing import assert_allclose

import bayes_reperr
from bayes_reperr import DataWarning, InputError
from bayes_reperr.assimilation import Treatment, gain_form
from bayes_reperr.inference.analysis.backgrounds import gaspari_cohn
from bayes_reperr.systems import example_c

SYSTEM = example_c(beta=1 / 6, instrument_variance=0.1)
TRUTH, FORECAST = SYSTEM.simulate(1000, seed=1)
OBS, ZERO = SYSTEM.reports(TRUTH, seed=1), 0 * FORECAST.isel(time=0, drop=True)
Y = OBS["value"].to_numpy().reshape(1000, -1)


@pytest.fixture(scope="module")
def fit():
    truth, forecast = SYSTEM.simulate(2000)
    options = {"model": "spectral", "form": "gaussian", "periodic": True, "progress": False}
    return bayes_reperr.fit(truth=truth, forecast=forecast, sites=SYSTEM.sites, **options)


def expected(fit, background, B, y):
    treatment = Treatment.from_fit(fit, fit.operators["site"].values)
    return gain_form(background, B, treatment.operator, treatment.error, y - treatment.offset)


def test_example_c_comes_within_two_percent_of_the_exact_gain(fit):
    found = bayes_reperr.assimilate(fit, ZERO, OBS, true_state=True)
    exact = ((SYSTEM.closed_forms().analysis(Y) - FORECAST) ** 2).mean().item()
    assert ((found["analysis"] - FORECAST) ** 2).mean() == pytest.approx(exact, rel=0.02)
    assert (found["analysis_sd"] ** 2).mean() == pytest.approx(0.156545, rel=0.03)
    assert 0 < found["parameter_sd"].mean() < 0.02

    (H, _, Ri), Z = SYSTEM.network, SYSTEM.attractors.truth_root
    direct = gain_form(np.zeros(256), Z @ Z.T, H, Ri, Y[0])
    assert_allclose(found["true_analysis"][0], direct.mean, atol=0.05)
    assert_allclose(found["true_analysis_sd"][0], np.sqrt(direct.covariance.diagonal()), rtol=0.03)


def test_missing_reports_and_the_users_matrix(fit, tmp_path, capsys):
    background, B = FORECAST[:3] + 0.2, 0.1 * np.eye(16) + 0.05
    background.to_netcdf(tmp_path / "b.nc")
    OBS[5:32].to_csv(tmp_path / "obs.csv")
    np.save(tmp_path / "B.npy", B)
    bayes_reperr.save(fit, tmp_path / "fit")
    files = {"background": "b.nc", "obs": "obs.csv", "background-error": "B.npy", "out": "a.nc"}
    options = [f"--{option}={tmp_path / file}" for option, file in files.items()]
    code, printed = run(capsys, "assimilate", tmp_path / "fit", *options)
    assert (code, "3 dates, from 27 observations" in printed) == (0, True), printed
    found = xr.load_dataset(tmp_path / "a.nc")
    first = expected(fit, background[0].values, B, np.r_[[np.nan] * 5, Y[0, 5:]])
    assert_allclose(found["analysis"][0], first.mean)
    assert_allclose(found["analysis_sd"][0], np.sqrt(first.covariance.diagonal()))
    assert_allclose(found["analysis"][2], background[2])


def test_an_ensemble_is_localised_and_may_change_with_time(fit):
    members = xr.concat(
        [FORECAST[:2].copy(data=FORECAST[k : k + 2].values) for k in range(0, 12, 2)], "member"
    )
    found = bayes_reperr.assimilate(
        fit, FORECAST[:2] + 0.2, OBS[:32], ensemble=members, localisation=2
    )
    apart = abs(ZERO["x"].values[:, None] - ZERO["x"].values)
    B = np.cov(members[:, 1].T) * gaspari_cohn(np.minimum(apart, 2 * np.pi - apart), 2)
    assert_allclose(found["analysis"][1], expected(fit, FORECAST[1].values + 0.2, B, Y[1]).mean)
    assert_allclose(
        gaspari_cohn(np.array([0, 1 - 1e-9, 1 + 1e-9, 2, 3]), 2), [1, 5 / 24, 5 / 24, 0, 0]
    )


def test_the_reports_own_instrument_error_counts(fit):
    obs = OBS[:32].assign(instrument_sd=np.repeat([1e4, np.nan], 16))
    found, plain = (bayes_reperr.assimilate(fit, ZERO, o)["analysis"] for o in (obs, OBS[:32]))
    assert_allclose(found, [0 * plain[0], plain[1]], atol=1e-6)


def test_a_code_for_a_missing_report_is_not_assimilated(fit):
    with pytest.warns(DataWarning, match="taken as missing: -999"):
        found = bayes_reperr.assimilate(fit, ZERO, OBS[:16].assign(value=np.r_[-999, Y[0, 1:]]))
    xr.testing.assert_allclose(found, bayes_reperr.assimilate(fit, ZERO, OBS[1:16]))


def test_a_matrix_and_a_treatment_follow_their_labels(fit):
    x, B = ZERO["x"].values, np.diag(np.linspace(0.01, 1, 16))
    backwards = xr.DataArray(B[::-1, ::-1], {"x": x[::-1], "x_": x[::-1]}, name="B")
    found = bayes_reperr.assimilate(fit, ZERO, OBS[:16], background_error=backwards.to_dataset())
    assert_allclose(found["analysis"][0], expected(fit, 0 * x, B, Y[0]).mean)
    with pytest.raises(InputError, match="another grid"):
        bayes_reperr.assimilate(fit, ZERO, OBS, background_error=backwards.assign_coords(x=x + 0.1))
    some = Treatment.from_fit(fit, ["P003", "P001"])
    assert_allclose(some.operator, fit.operators["HGp"].sel(site=["P003", "P001"]))


@pytest.mark.slow
def test_a_sphere_with_other_units_and_descending_latitudes():
    truth, forecast = lat_lon_pair(100)
    data = {"truth": truth, "forecast": forecast, "sites": sites_table(), "progress": False}
    fit = bayes_reperr.fit(**data, model="spectral", form="gaussian")
    obs = pd.DataFrame({"time": "2001-01-02", "site": ["007", "C"], "value": [11.0, 9.0]})
    plain = bayes_reperr.assimilate(fit, forecast[1], obs)
    other = (1.8 * forecast[1, ::-1] + 32).assign_attrs(units="degF")
    found = bayes_reperr.assimilate(
        fit, other, obs.assign(value=obs["value"] + 273.15), obs_units="K"
    )
    assert found["analysis"].dims == ("time", "lat", "lon")
    xr.testing.assert_allclose(found["analysis"], 1.8 * plain["analysis"] + 32)
    xr.testing.assert_allclose(found["analysis_sd"], 1.8 * plain["analysis_sd"])
    shuffled = fit.operators["Pf"].isel(coarse_cell=np.r_[3:12, :3], coarse_cell_=np.r_[3:12, :3])
    xr.testing.assert_allclose(
        bayes_reperr.assimilate(fit, forecast[1], obs, background_error=shuffled), plain
    )
    in_celsius = bayes_reperr.assimilate(fit, other, obs, background_error=shuffled)
    xr.testing.assert_allclose(in_celsius["analysis"], found["analysis"])
    with pytest.warns(DataWarning, match="row-major, ascending order"):
        bayes_reperr.assimilate(fit, forecast[1], obs, background_error=np.eye(12))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"background": ZERO.assign_coords(x=ZERO["x"] + 0.1)}, "not on the fit's forecast grid"),
        ({"background": TRUTH[:2]}, "not on the fit's forecast grid: it is finer"),
        ({"background": FORECAST[:2].where(FORECAST["x"] > 0)}, "lacks values that the fit uses"),
        ({"background": FORECAST[5:7]}, "no dates in common"),
        (
            {"obs": OBS[:32][["time", "site", "value"]].replace("P003", "Añón")},
            "unknown to the fit: Añón",
        ),
        ({"obs": OBS[:32].assign(value=273.0)}, "--obs-units"),
        ({"background_error": np.eye(3)}, r"must have shape \(16, 16\)"),
        ({"background_error": -np.eye(16)}, "positive semi-definite"),
        ({"ensemble": FORECAST}, "two or more members"),
        ({"ensemble": ZERO.expand_dims(member=[0, 0])}, "repeats labels"),
        ({"localisation": 0}, "positive distance"),
    ],
)
def test_bad_input_is_named(fit, change, message):
    with pytest.raises(InputError, match=message):
        bayes_reperr.assimilate(fit, **{"background": ZERO, "obs": OBS[:32]} | change)


@pytest.mark.parametrize("model", ["grid", "sites", "dense"])
def test_every_stored_model_assimilates(model):
    fit = bayes_reperr.load(STORED / "format-1" / model)
    forecast = xr.load_dataset(STORED / "format-1" / "expected.nc")["forecast"]
    obs = pd.DataFrame(
        {"time": forecast["time"].values[0], "site": fit.operators["site"], "value": 0.5}
    )
    found = bayes_reperr.assimilate(fit, forecast[0].rename("state"), obs)
    exact = expected(fit, forecast[0].values, fit.operators["Pf"].values, np.full(len(obs), 0.5))
    assert_allclose(found["analysis"][0], exact.mean)
