"""One simulated archive, from its files to the result folder and everything that reads it."""

import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import run
from numpy.testing import assert_allclose
from scipy.stats import norm

import bayes_reperr
from bayes_reperr.inference import sparse
from bayes_reperr.inference.sampling import diagnostics
from bayes_reperr.inference.sampling.draws import thin
from bayes_reperr.models.stations import protocol
from bayes_reperr.models.stations.checks import failures
from bayes_reperr.models.stations.operators import fields
from bayes_reperr.models.stations.operators.at_sites import site_operators
from bayes_reperr.plots.checks import site_pairs
from bayes_reperr.report import spreadsheets
from bayes_reperr.report.page import render
from bayes_reperr.systems import example_b, terrain
from bayes_reperr.theory import closed_forms
from bayes_reperr.validation.exact import against_exact, with_exact

pytestmark = [pytest.mark.slow, pytest.mark.end_to_end]
SYSTEM = terrain((3, 3))
AWKWARD = ["=1+1", "<script>alert(1)</script>", "007", 'a "b", c', r"$\oops$", "東京"]
SITES = SYSTEM.sites.assign(site=[*AWKWARD, *SYSTEM.sites["site"][len(AWKWARD) :]])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fit") / "result"


@pytest.fixture(scope="module", autouse=True)
def fit(folder):
    truth, forecast = SYSTEM.simulate(1500, lag_one=0.5)
    return bayes_reperr.fit(truth=truth, forecast=forecast, sites=SITES, out=folder, progress=False)


@pytest.mark.parametrize("name", ["Rf", "Rf_star", "HGp", "bias_offset", "Pfb", "Pbb", "G2", "S"])
def test_the_closed_forms_lie_within_the_posterior(fit, name):
    """Within 4.5 posterior deviations. test_calibration.py measures the cover."""
    operators = with_exact(fit, SYSTEM).operators
    sd = (operators[f"{name}_upper"] - operators[f"{name}_lower"]) / (2 * norm.ppf(0.95))
    assert fit.converged
    assert (abs(operators[name] - operators[f"{name}_exact"]) <= 4.5 * sd).all()
    assert against_exact(operators)["relative error"][name] < 0.25


def test_held_out_correlations_are_set_beside_rf_with_the_same_instrument_error(fit):
    """Each has a sampling error of 0.03. Without the instrument's, they differ by 0.1 or more."""
    closest = site_pairs(fit).head(20).mean()
    assert closest["held_out"] == pytest.approx(closest["fitted"], abs=0.04)


def test_a_report_shows_the_closed_forms_where_they_are_known(fit):
    page = render(with_exact(fit, SYSTEM))
    assert page.count("against its closed form.") == 4


def test_predictions_of_new_dates_are_calibrated(fit):
    """The error of 3000 dates x 40 sites is that of the fit's variances, about 1% of cover."""
    truth, forecast = SYSTEM.simulate(3000, seed=1)
    observed = truth.values.reshape(3000, -1) @ SYSTEM.network.truth_operator.T
    observed += np.random.default_rng(2).normal(0, 0.3, observed.shape)
    predicted = bayes_reperr.predict(fit, forecast)
    low, _, high = predicted["quantiles"].values.T
    assert np.mean((observed > low.T) & (observed < high.T)) == pytest.approx(0.9, abs=0.02)
    assert_allclose(high.T, norm.ppf(0.95, predicted["mean"], predicted["sd"]))
    variances = fit.operators["R_predictive"].values.diagonal()
    within, later = (half.mean(axis=0) for half in np.split(predicted["sd"].values ** 2, 2))
    assert_allclose(within, variances, rtol=0.01)
    assert_allclose(later, 1.01 * variances, rtol=0.02)  # The bias may wander in four more years.
    at_one_time = replace(fit, _estimate=replace(fit._estimate, in_time=None))
    usual = (bayes_reperr.predict(at_one_time, forecast)["sd"] ** 2).mean("time")
    assert_allclose(usual, variances, rtol=1e-3)


def test_a_folder_opens_as_it_was_saved(fit, folder):
    loaded = bayes_reperr.load(folder)
    xr.testing.assert_identical(loaded.operators, fit.operators)
    xr.testing.assert_identical(loaded.held_out, fit.held_out)
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    assert loaded.summary.to_json() == fit.summary.to_json()


def test_arviz_opens_the_posterior_and_agrees_with_the_summary(fit, folder):
    rhats = arviz.rhat(arviz.from_netcdf(folder / "posterior.nc"))
    largest = max(float(rhats[name].max()) for name in rhats.data_vars)
    assert largest == pytest.approx(fit.summary.diagnostics.rhat)


def test_a_saved_fit_answers_for_other_sites(fit, folder):
    chosen = [9, 2, 30]
    few = bayes_reperr.load(folder).at_sites(SITES.iloc[chosen]).operators
    for name in ("Rf", "R_predictive", "Pbb"):
        assert_allclose(few[name], fit.operators[name][chosen, chosen], atol=1e-9)


def test_the_operators_are_the_closed_forms_of_the_draws(fit):
    draws = [closed_forms(law, SYSTEM.network) for law in fit.attractors(1200)]
    names = {"Rf": "observation_error", "Rf_star": "effective_error", "G2": "truth_gain"}
    for name, field in names.items():
        mean = np.mean([getattr(draw, field) for draw in draws], axis=0)
        assert_allclose(fit.operators[name], mean, atol=1e-8)


def test_sparse_factors_stand_in_for_large_matrices(fit, monkeypatch, tmp_path):
    monkeypatch.setattr(protocol, "LARGEST_TRUTH", 0)
    monkeypatch.setattr(protocol, "LARGEST_MAP", 0)
    sums = fields.FieldSums(fit._estimate, 400)
    site_operators(fit._estimate, thin(fit.posterior, 400)[0], fit._model.network, 0, sums)
    stored = sums.to_dataset()
    W, left, right = (
        sparse.from_variables(name, stored).toarray()
        for name in ("truth_whitening", "map_left", "map_right")
    )
    assert not {"S", "Pt"} & set(stored)
    # A product of posterior means is not quite the mean of the product.
    assert_allclose(np.linalg.solve(left, right), fit.operators["S"], atol=1e-3)
    assert_allclose(np.linalg.inv(W.T @ W), fit.operators["Pt"], rtol=0.03, atol=0.03)
    spreadsheets.write_all(stored.assign_coords(fit.operators["coarse_cell"].coords), tmp_path)
    table = pd.read_csv(tmp_path / "map_right.csv")
    assert_allclose(right[table["row"], table["column"]], table["map_right"])


def test_predict_converts_units_and_layout(fit, folder, tmp_path, capsys):
    forecast = SYSTEM.simulate(5, seed=3)[1]
    other = (forecast + 273.15).assign_attrs(units="K").transpose().sortby("y", ascending=False)
    other.to_netcdf(tmp_path / "new.nc")
    options = "--forecast", tmp_path / "new.nc", "--out", tmp_path / "y.nc"
    assert run(capsys, "predict", folder, *options)[0] == 0
    xr.testing.assert_allclose(
        xr.load_dataset(tmp_path / "y.nc"), bayes_reperr.predict(fit, forecast)
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda truth, forecast: truth, "not on the fit's forecast grid"),
        (lambda truth, forecast: forecast.copy(data=forecast + 273.15), "far from the archive's"),
    ],
)
def test_predict_refuses_the_wrong_field(fit, spoil, message):
    with pytest.raises(bayes_reperr.InputError, match=message):
        bayes_reperr.predict(fit, spoil(*SYSTEM.simulate(5)))


def test_exported_numbers_are_exact_and_names_stay_text(fit, folder, tmp_path, capsys):
    assert run(capsys, "export", folder, "--to", "csv", "--out", tmp_path / "csv")[0] == 0
    table = pd.read_csv(tmp_path / "csv" / "Rf.csv", index_col=0)
    assert_allclose(table, fit.operators["Rf"], rtol=1e-11)
    assert list(table.index[:6]) == list(table.columns[:6]) == ["'=1+1", *AWKWARD[1:]]


def test_the_report_needs_no_network_and_shows_names_as_text(fit, tmp_path):
    bayes_reperr.save(fit.at_sites(SITES[:6]), tmp_path / "few")
    page = (tmp_path / "few" / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert page.count("<script") == page.count("</script") == 3  # The page's own.
    assert not any(name in page for name in AWKWARD if "<" in name)
    assert page.count("src=") == page.count('src="data:image/webp') > 5


def test_an_unconverged_fit_exits_3_and_so_does_every_use_of_it(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(diagnostics, "SMALLEST_ESS", np.inf)
    monkeypatch.setattr("bayes_reperr.inference.sampling.sampler._LENGTHS", (1,))
    for field, name in zip(example_b().simulate(100), ("truth", "forecast"), strict=True):
        field.to_netcdf(tmp_path / name)
    files = (f"--{n}={tmp_path / n}" for n in ("truth", "forecast", "out"))
    code, printed = run(capsys, "fit", *files, "--model=dense")
    assert code == 3
    assert "Do not use this fit" in printed
    assert "Do not use this fit" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert run(capsys, "export", tmp_path / "out", "--to=csv", "--out", tmp_path / "R.csv")[0] == 3


def test_nan_is_a_failure(fit):
    summary, broken = fit.summary, fit.operators.assign(G2=fit.operators["G2"] * np.nan)
    inferred = SimpleNamespace(
        diagnostics=summary.diagnostics,
        derived=summary.diagnostics,
        estimate=SimpleNamespace(adapted=None),
    )
    reasons = failures(inferred, broken, summary.held_out["fit"])
    assert reasons == ["The result holds NaN or infinity, in G2."]
    assert not replace(summary, failures=reasons).converged


def test_a_newer_or_damaged_folder_is_refused(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / "model.nc").write_bytes(b"")
    with pytest.raises(bayes_reperr.InputError, match=r"model\.nc"):
        bayes_reperr.load(copy)
    (copy / "summary.json").write_text(json.dumps({"format_version": 99, "model": "grid"}))
    with pytest.raises(bayes_reperr.InputError, match="Upgrade"):
        bayes_reperr.load(copy)
