import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import read_system, run
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.sparse import csr_array

import bayes_reperr
from bayes_reperr.archive import training
from bayes_reperr.archive.matching.collocation import at_sites
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.inference.evaluation.drift import LEVEL, drift
from bayes_reperr.inference.sampling.diagnostics import ess
from bayes_reperr.inference.sampling.draws import thin
from bayes_reperr.inference.sampling.latent_values import Gaps, site_by_site
from bayes_reperr.inference.sampling.sampler import sample
from bayes_reperr.inference.terms.forecast import affordable_counts, shared_slope
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.inference import infer
from bayes_reperr.models.stations.problem import Problem, problem_of
from bayes_reperr.models.stations.sites.climatology import Climatology
from bayes_reperr.models.stations.sites.innovations import Innovations
from bayes_reperr.models.stations.sites.model import representation_error
from bayes_reperr.models.stations.sites.reducer import BurnIn
from bayes_reperr.systems import advection_twin, example_b, terrain
from bayes_reperr.validation.exact import with_exact

pytestmark = pytest.mark.slow
SYSTEM = terrain((2, 3)).with_sites(range(12))
TRUTH, FORECAST = SYSTEM.simulate(800)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A third of the reports are missing, S01 starts late, and S02 has three reports."""
    obs = SYSTEM.reports(TRUTH)
    date = np.arange(len(obs)) // 12
    lost = default_rng(0).random(len(obs)) < 1 / 3
    lost = (lost | (obs["site"] == "S01") & (date < 400)).mask(obs["site"] == "S02", date % 300 > 0)
    out = tmp_path_factory.mktemp("sites") / "fit"
    bayes_reperr.fit(obs=obs[~lost], forecast=FORECAST, out=out, progress=False)
    return out


@pytest.mark.parametrize("name", ["Rf", "HGp", "bias_offset", "G2"])
def test_reports_with_gaps_give_the_closed_forms(folder, name):
    """To 4.5 posterior deviations, without losing a date or a site."""
    fit = bayes_reperr.load(folder)
    found = with_exact(fit, SYSTEM).operators
    sd = (found[f"{name}_upper"] - found[f"{name}_lower"]) / 3.29
    assert (fit.summary.sizes.dates, fit.summary.sizes.sites, fit.summary.cautions) == (800, 12, [])
    assert (abs(found[name] - found[f"{name}_exact"]) < 4.5 * sd).all()


def test_the_error_is_split_and_few_reports_mean_wide_intervals(folder):
    found = bayes_reperr.load(folder).operators
    exact = np.sqrt(SYSTEM.closed_forms().representation_error.diagonal())
    assert_allclose(np.delete(found["representation_sd"], 2), np.delete(exact, 2), atol=0.07)
    width = (found["bias_offset_upper"] - found["bias_offset_lower"]).values
    width /= np.sqrt(found["Rf"].values.diagonal())
    assert width[2] > 3 * width[1] > 3 * width[0]


def test_a_saved_fit_draws_as_it_did(folder):
    fit = bayes_reperr.load(folder)
    laws = fit._estimate.map_draws(lambda draw: draw.law, thin(fit.posterior, 400)[0], 0)
    drawn = np.mean([law.corrected_operator for law in laws], axis=0)
    # The folder keeps a third of the 1200 draws, whose mean errs by 0.04 posterior deviations.
    sd = (fit.operators["HGp_upper"] - fit.operators["HGp_lower"]).values / 3.29
    assert (np.abs(drawn - fit.operators["HGp"].values) < 0.25 * sd).all()


def test_the_chains_are_judged_on_rf_and_the_bias_too(folder):
    fit = bayes_reperr.load(folder)
    draws = fit.posterior["posterior"]
    assert (draws["watched_Rf"].shape, draws["watched_bias"].shape) == 2 * ((4, 300, 12),)
    assert ess(draws["watched_Rf"].values).min() >= fit.summary.diagnostics.ess_bulk >= 400
    # The chains reach R_f by sparse solves, and the operators by a dense inverse.
    own = draws["watched_Rf"].mean(["chain", "draw"]).sortby("watched_site")
    assert_allclose(np.delete(own, 2), np.delete(fit.operators["Rf"].values.diagonal(), 2), 0.03)


@pytest.mark.parametrize("together", [True, False])
def test_gaps_are_drawn_from_the_gaussian_conditional(together):
    """To 4 standard errors of 20,000 draws; site by site, after 30 passes."""
    W, n, rng = np.array([[1.0, 0, 0], [-0.8, 1.5, 0], [0.3, -0.9, 2]]), 20_000, default_rng(0)
    values, gaps = np.tile([3.0, 1.0, -2.0], (n, 1)), np.tile([True, False, True], (n, 1))
    counted = np.ones_like(gaps)

    def move(site, pull, sd):
        values[:, site] += (change := gaps[:, site] * rng.normal(pull, sd))
        return change

    if together:
        values += Gaps(gaps, counted).draw(values @ W.T, csr_array(W), rng)
    white = values @ W.T
    for _ in range(30 * (not together)):
        white = site_by_site(white, csr_array(W), counted, move)
    assert_allclose(white, values @ W.T, atol=1e-12)
    C = np.linalg.inv(W.T @ W)
    assert_allclose(values.mean(axis=0), C[1] / C[1, 1], atol=4 / np.sqrt(n))
    assert_allclose(np.cov(values.T), C - np.outer(C[1], C[1]) / C[1, 1], atol=4 * np.sqrt(2 / n))


def test_a_sweep_of_the_dates_with_gaps_leaves_the_sums_of_all():
    """Against the whole table, with a bias that dwarfs the errors and a site with few reports."""
    archive, network = at_sites(*read_system(SYSTEM, 300))
    reports = archive.truth + 1e5 * (np.arange(12) == 4)
    reports[default_rng(0).random(reports.shape) < 0.02] = np.nan
    reports[20:, 2] = np.nan
    burn_in = BurnIn(
        Innovations.of(replace(archive, series=reports), network.forecast_operator, None)
    )
    (target,), series = burn_in.model().targets, burn_in.series
    assert 0.1 < series.unsettled.mean() < 0.3
    assert not series.well_observed.all()

    chain, shared = target.rest(default_rng(0)), {f"error_{k}": x for k, x in target.start.items()}
    before = chain.state.innovations
    chain.sweep(shared)
    block, sums = chain._block, chain._sums()
    after, table = chain.state.innovations, chain.state.table(series)
    assert ((before != after) == (series.counted & ~series.present)).all()
    assert_allclose(chain.data.gram, block.on(table, series.counted).data.gram, atol=1e-7)
    table[:, :12] = after / series.scale
    for site, columns in enumerate(block.regressors):
        means = np.append(table[series.counted[:, site]].mean(axis=0), 0)
        own = means[site] - block.centre[site] @ means[columns]
        assert_allclose(sums.means[site], [*means[columns], own], atol=1e-7)


def test_the_representation_error_is_the_likeliest_that_is_a_covariance():
    """Against a direct search over its Cholesky factor."""
    found, noise_sd = np.array([[1.0, 0.9], [0.9, 1.0]]), np.array([0.5, 0.3])

    def square(entries):
        return (L := np.array([[entries[0], 0], entries[1:]])) @ L.T

    def misfit(entries):
        Rf = square(entries) + np.diag(noise_sd**2)
        return np.linalg.slogdet(Rf)[1] + np.trace(np.linalg.solve(Rf, found))

    best, root = square(minimize(misfit, [1, 0.5, 0.5], tol=1e-10).x), np.linalg.cholesky(found)
    assert_allclose(representation_error(root, noise_sd), best, atol=1e-5)
    assert_allclose(representation_error(root, noise_sd / 10), found - np.diag(noise_sd**2) / 100)


def test_pf_has_full_rank_with_fewer_dates_than_cells():
    """And it is nearer the true one than the sample covariance, whose inverse does not exist."""
    system = terrain((6, 7), ratio=2)
    archive, _ = read_system(system, 30)
    law, exact = Climatology.of(archive.forecast, archive.coarse, 30), system.closed_forms()
    ratios = [
        np.linalg.eigvals(np.linalg.solve(exact.forecast_covariance, root @ root.T)).real
        for root in (law.root, law.draw_root(default_rng(0)))
    ]
    assert 0.02 < np.min(ratios) < np.max(ratios) < 50


def test_the_regressors_thin_out_gradually_as_sites_are_added():
    counts = np.array([list(affordable_counts(sites).values()) for sites in range(1, 2000)])
    assert set(np.diff(counts, axis=0).ravel()) <= {0, -1, -2}
    assert counts[0].sum() > 3 * counts[-1].sum()


def test_covariates_inform_the_biases_without_any_gap():
    """On 30 noisy dates, a bias that is linear in the elevation is found twice as well."""
    rng, sites = default_rng(0), terrain().sites.drop(columns="instrument_sd")
    sites = sites.assign(elevation=rng.uniform(0, 2000, len(sites)))
    table = pd.DataFrame({"time": pd.date_range("2001", periods=30)}).merge(sites, how="cross")
    table["forecast"] = rng.normal(10, 4, 30).repeat(len(sites))
    table["value"] = rng.normal(table["forecast"] - 0.002 * table["elevation"], 2)

    def miss(table):
        archive, network, _ = training.at_sites(table, ForecastSources(table), Notes())
        found = infer(problem_of(ModelSpec("sites"), archive, network, 0, Notes()))
        return np.std(found.operators["bias_offset"].values + 0.002 * sites["elevation"])

    assert miss(table) < miss(table.drop(columns="elevation")) / 2


def test_forecast_columns_and_elevation(tmp_path):
    """The bias falls 6.5 K a kilometre. A site with one report, 3 K off, follows the others."""
    rng, sites = default_rng(0), terrain().sites[:20].drop(columns="instrument_sd")
    sites = sites.assign(elevation=np.linspace(2000, 0, 20))
    table = pd.DataFrame({"time": pd.date_range("2001", periods=100)}).merge(sites, how="cross")
    table["forecast"] = rng.normal(rng.normal(10, 4, 100).repeat(20), 0.5)
    expected = 2 + 0.8 * table["forecast"] - 0.0065 * table["elevation"]
    table["value"] = rng.normal(expected, 1)
    table.loc[0, "value"] = expected[0] + 3
    bayes_reperr.fit(obs=table[(table["site"] != "S00") | (table.index == 0)], out=tmp_path / "fit")
    fit = bayes_reperr.load(tmp_path / "fit")
    miss = bayes_reperr.predict(fit, table)["mean"].values - expected.to_numpy().reshape(100, 20)
    assert np.abs(miss[:, 1:]).mean() < 0.12
    assert np.abs(miss[:, 0]).mean() < 0.5
    with warnings.catch_warnings(action="error"):  # No row lacks a forecast, though most sites do.
        some = bayes_reperr.predict(fit, table[::7], at=table[::7].drop(columns="value"))
    assert_allclose(some["mean"] - expected.values[::7], miss.ravel()[::7], atol=0.2)
    assert "includes their forecast error" in repr(fit)
    assert "No instrument error was given" in repr(fit)


@pytest.mark.usefixtures("broadcasting")
def test_dense_on_reports_identifies_rf_but_not_its_split(tmp_path, capsys):
    """The instrument's share keeps its uniform prior, whose sd is 0.289. Then compare ranks it."""
    system = example_b()
    truth, forecast = system.simulate(1000)
    forecast = xr.concat([forecast, forecast.copy(data=np.roll(forecast, 9))], "x").assign_coords(
        x=[0, 1.0]
    )
    obs = system.reports(truth).drop(columns="instrument_sd")
    fit = bayes_reperr.fit(
        obs=obs, forecast=forecast, model="dense", out=tmp_path / "dense", progress=False
    )
    assert fit.operators["Rf"].item() == pytest.approx(10 / 7, rel=4 * np.sqrt(2 / 1000))
    assert fit.posterior["posterior"]["instrument_share"].std() == pytest.approx(0.289, abs=0.02)
    assert "follow the prior" in repr(fit)

    code, printed = run(capsys, "compare", tmp_path / "dense", "--json")
    first, practice = json.loads(printed)["fits"]
    assert (code, practice["fit"], first["log_score_difference"]) == (0, "practice", 0)
    gain = fit.held_out["log_score"].diff("predictor")
    assert practice["log_score_difference"] == pytest.approx(gain.mean())
    assert practice["log_score_error"] == pytest.approx(gain.std() / np.sqrt(1000), rel=0.5)
    assert practice["rmse_difference"] == pytest.approx(practice["rmse"] - first["rmse"])


def test_compare_refuses_fits_of_different_data(folder, capsys):
    fit = bayes_reperr.load(folder)
    other = replace(fit, held_out=fit.held_out.assign(observed=fit.held_out["observed"] + 0.01))
    with pytest.raises(bayes_reperr.InputError, match="different observations"):
        bayes_reperr.compare(fit, other)
    assert "practice" in run(capsys, "compare", folder)[1]


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("mean", lambda noise, late: noise + 0.3 * late),
        ("pattern of the bias", lambda noise, late: noise + 0.3 * late * (-1) ** np.arange(10)),
        ("size", lambda noise, late: noise * (1 + 0.3 * late)),
    ],
)
def test_each_kind_of_drift_is_named(kind, change):
    noise, late = default_rng(0).normal(size=(1000, 10)), np.linspace(0, 1, 1000)[:, None]
    assert [name for name, p in drift(change(noise, late), 1000).items() if p < LEVEL] == [kind]


def test_groups_that_span_the_same_forecast_do_not_stall_the_sampler():
    """Here each group of regressors could do all the work, but for their priors' correlation."""
    twin = advection_twin()
    archive = twin.simulate(4000, twin.network("even", 16))
    archive, network, _ = training.at_sites(
        archive.obs, ForecastSources(archive.forecast, ReadOptions(periodic=True)), Notes()
    )
    target = (
        problem_of(ModelSpec("sites"), archive, network, 0, Notes()).estimate().model.targets[0]
    )
    assert sample(target, seed=0).diagnostics.converged


def test_stationary_residuals_seldom_drift():
    """At a level of 5%, more than 10% of 200 has a chance of 0.1%."""
    residuals = default_rng(0).normal(size=(200, 300, 5))
    assert np.mean([min(drift(one, 300).values()) < LEVEL for one in residuals]) <= 0.1


def test_weather_on_a_sites_own_dates_does_not_pass_for_a_cycle():
    """The weather's sd is 2, and the innovations' 0.5. Removing cycles must not add to them."""
    truth, forecast = SYSTEM.simulate(730, lag_one=0.9)
    obs = SYSTEM.reports(truth)
    obs = obs[(obs["site"] != "S00") | (obs["time"] < "2000-04")]
    archive, network, _ = training.at_sites(obs, ForecastSources(forecast), Notes())

    def spread(archive):
        return np.nanstd(archive.truth - archive.forecast @ network.forecast_operator.T, axis=0)

    assert (
        Problem(archive, network, spread).estimate(["seasonal"]).model < 1.05 * spread(archive)
    ).all()


def test_slopes_centre_on_the_gain_of_distant_sites_alone():
    system = terrain((3, 3))
    archive, network = read_system(system, 200)
    Hf, anomalies = network.forecast_operator, archive.forecast - archive.forecast.mean(axis=0)
    sites, innovations = network.sites.points, 0.3 * anomalies @ Hf.T
    found = shared_slope(Hf, archive.coarse, anomalies, sites, innovations).toarray()
    assert found == pytest.approx(0.3 * Hf.toarray(), abs=0.01)

    innovations[:, sites.nearest(sites, 8)[1][0]] *= 2
    moved = shared_slope(Hf, archive.coarse, anomalies, sites, innovations).toarray()
    assert moved[0] == pytest.approx(found[0], abs=0.002)
    few = shared_slope(Hf[:8], archive.coarse, anomalies, sites[:8], innovations[:, :8])
    assert not few.count_nonzero()
