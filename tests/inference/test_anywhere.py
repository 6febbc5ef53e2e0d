"""The steps of the anywhere model, each against dense algebra or brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from scipy.special import kv
from scipy.stats import multivariate_normal

from bayes_reperr.archive import training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.reading.needs import Needs
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.archive.space.geometry import SPHERE
from bayes_reperr.inference.evaluation.scores import Scores
from bayes_reperr.models.anywhere import (
    effects,
    held_out,
    kernel,
    least_squares,
    likelihood,
    neighbours,
)
from bayes_reperr.models.anywhere.basis import Knots
from bayes_reperr.models.anywhere.design import Design, Group
from bayes_reperr.models.anywhere.hierarchy import Hierarchy
from bayes_reperr.models.anywhere.latent import families_for
from bayes_reperr.models.anywhere.prediction import Prediction
from bayes_reperr.models.anywhere.search import searched
from bayes_reperr.models.anywhere.sums import Quadratic
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.systems import Swaths

WORLD = Swaths(16, spacing=2.0)


def read(table, world=WORLD, forecast=None):
    forecast = world.forecast if forecast is None else forecast
    needs = Needs(has_outliers=lambda _: True)
    return training.anywhere(table, ForecastSources(forecast), Notes(), needs).observations


def mode_of(reports, family="gaussian"):
    spec = ModelSpec("anywhere", family=family)
    return searched(spec, families_for(spec, reports), reports, 0)


def scored(reports, design, mode):
    found = held_out.cross_validate(design, mode, reports, 0)
    return [Scores.of(found.sel(predictor=name)) for name in ("fit", "practice")]


def random_marks(rng, count, variables=2):
    labels = rng.integers(variables, size=count), rng.integers(5, size=count), np.arange(count)
    where = rng.normal(size=(count, 3)), rng.integers(3, size=count) / 2, rng.normal(size=count)
    return kernel.Marks(*where, *labels, np.zeros(count))


@pytest.mark.parametrize("seed", range(5))
def test_the_covariance_is_positive_however_its_aspects_vary(seed):
    rng = np.random.default_rng(seed)
    aspects, shared = rng.normal(size=(150, 6)), rng.normal(size=kernel.shared_count(3))
    aspects[:, 1] = -20  # Without a local part to hide a fault.
    C = kernel.covariance(aspects, shared, random_marks(rng, 150, 3))
    assert_allclose(C, C.T)
    assert_allclose(C.diagonal(), kernel.variance(aspects, shared), rtol=1e-6)
    assert np.linalg.eigvalsh(C).min() > 0


def test_one_field_alone_has_materns_correlation_and_length():
    x = np.linspace(0.01, 5, 500)
    aspects, shared = np.tile([0, -30, -30, 0, np.log(2), 0], (501, 1)), np.zeros(5)
    none = np.zeros(501)
    marks = kernel.Marks(np.r_[0, 2 * x][:, None], none, none, none.astype(int), none, none, none)
    bessel = np.sqrt(2 / np.pi) * x**1.5 * kv(1.5, x)
    assert_allclose(kernel.covariance(aspects, shared, marks)[0, 1:], bessel)
    length = kernel.correlation_length(aspects[0], shared)
    assert length == pytest.approx(2 * np.interp(-np.exp(-1), -bessel, x), rel=1e-3)


def test_averaged_aspects_give_the_mean_variance():
    """The Monte Carlo error is 0.3%."""
    rng = np.random.default_rng(0)
    aspects, sd, shared = rng.normal(size=6), np.full(6, 0.3), rng.normal(size=5)
    drawn = kernel.variance(rng.normal(aspects, sd, (100_000, 6)), shared).mean()
    found = kernel.variance(kernel.averaged(aspects, sd**2, shared), shared)
    assert found == pytest.approx(drawn, rel=0.012)


def test_with_all_neighbours_the_likelihood_is_the_exact_one(monkeypatch):
    """Its value, and its slope by differences. The information is the exact one but for noise."""
    monkeypatch.setattr(likelihood, "NEIGHBOURS", neighbours.Counts(alike=19, others=0))
    reports = read(Swaths(60, spacing=2.0).stations(20), Swaths(60, spacing=2.0))
    reports = reports.assign(day=1000 * reports["day"], site="")
    design = Design.of(reports, reports["value"] - reports["forecast"], [], [])
    found, rng = likelihood.Likelihood.of(design, reports), np.random.default_rng(0)
    point, step = 0.2 * rng.normal(size=(2, design.groups["covariance"][-1].columns.stop))
    blocks = np.argsort(reports["window"], kind="stable").reshape(60, 20)
    z = rng.normal(size=len(reports))

    def matrices(at):
        shared = at[design.columns("shared")]
        return kernel.covariance(found.aspects(at)[blocks], shared, found.marks.at(blocks))

    def exact(at):
        return sum(map(lambda x, C: multivariate_normal.logpdf(x, cov=C), z[blocks], matrices(at)))

    terms = found.terms(np.c_[z, 0 * z], point)
    W, sums = terms.whitening, Quadratic.total(terms.blocks["covariance"])
    density = np.log(W.diagonal() / np.sqrt(2 * np.pi)).sum() - ((W @ z) ** 2).sum() / 2
    assert density == pytest.approx(exact(point))
    slope = (exact(point + 1e-5 * step) - exact(point - 1e-5 * step)) / 2e-5
    assert sums.pull @ step == pytest.approx(slope, rel=1e-6)
    change = (matrices(point + 1e-5 * step) - matrices(point - 1e-5 * step)) / 2e-5
    ratio = np.linalg.solve(matrices(point), change)
    information = np.einsum("tij,tji", ratio, ratio) / 2
    assert step @ sums.times(step) == pytest.approx(information, rel=0.1)


def test_least_squares_have_the_sandwich_covariance():
    rng = np.random.default_rng(0)
    X, W = rng.normal(size=(40, 3)), np.tril(0.2 * rng.normal(size=(40, 40)), -1) + 2 * np.eye(40)
    z, variance = rng.normal(size=40), rng.uniform(1, 2, 40)
    problem = least_squares.LeastSquares(csr_array(X), csr_array((40, 0)), 3, [[np.arange(40)]])
    sums = least_squares.sums_of(problem.products(z, variance, csr_array(W)), [slice(0, 3)])
    estimator = np.linalg.solve(X.T / variance @ X, X.T / variance)
    covariance = np.linalg.inv(sums.times(np.eye(3)))
    assert_allclose(covariance @ sums.pull, estimator @ z)
    assert_allclose(covariance, estimator @ np.linalg.inv(W.T @ W) @ estimator.T)


def test_draws_of_the_coefficients_have_the_exact_moments():
    """Given the deviations, to 4.5 Monte Carlo errors. One group is sampled, and one is not."""
    rng = np.random.default_rng(0)
    groups = [Group("", 0, "", slice(0, 3), None), Group("", 0, "", slice(3, 8), 2.0)]
    X, root = rng.normal(size=(6, 8)), rng.normal(size=(2, 8))
    sums = Quadratic(csr_array(X.T @ X), rng.normal(size=8), root)
    exact = np.linalg.inv(X.T @ X + root.T @ root + np.diag([4] * 3 + [0.25] * 5))
    mean, draws = Hierarchy(groups, sums, np.array([9, 2.0])).draws(np.full((4000, 1), 0.5), rng)
    assert_allclose(mean, exact @ sums.pull)
    scale = np.sqrt(np.outer(*2 * [exact.diagonal()]))
    assert_allclose(np.cov(draws) / scale, exact / scale, atol=4.5 * np.sqrt(2 / 4000))


@pytest.fixture(scope="module")
def mixed():
    reports = read(pd.concat([WORLD.swaths(80), WORLD.stations(25), WORLD.stations(5, drift=0.05)]))
    design, mode = mode_of(reports)
    return reports, held_out.without_block(design, mode, 4, 0), mode


def test_every_draw_keeps_the_mean_variance_however_doubtful_its_parts(mixed):
    reports, law, _ = mixed
    departures = law.covariance.departures.copy()
    departures[law.design.columns("broad")] = np.random.default_rng(0).normal(2, 1.5, 200)
    loose = replace(law, covariance=law.covariance._replace(departures=departures))
    before, after = (
        (one.drawn(reports, np.random.default_rng(0), typical=False).representation_sd ** 2).mean(0)
        for one in (loose, loose.held_in_size(reports))
    )
    assert np.log(after).std() < 0.03 < 0.3 < np.log(before).std()


def test_the_sparse_factor_is_close_to_the_dense_law(mixed):
    """It is exact for up to 41 reports, and here loses under 0.002 nats for each."""
    reports, law, mode = mixed
    for count, most in ((41, 1e-9), (110, 0.002)):
        rows = np.flatnonzero(reports["window"] == reports["window"][-100])[:count]
        prediction = Prediction.of(law, reports.where(rows))
        W = prediction.whitening(np.zeros(count))[1].toarray()
        ratio = W @ prediction.errors.among(np.arange(count)) @ W.T
        assert (np.trace(ratio) - count - np.linalg.slogdet(ratio)[1]) / 2 / count < most
    assert mode.settled


def test_earlier_reports_inform_as_by_kriging_and_later_ones_do_not(mixed):
    reports, law, mode = mixed
    later = reports.where((reports["site"] == "S0003") & (mode.fold == 4))
    past, last = later.where(np.arange(2)), later.where(np.array([2]))
    errors = law.errors(later)
    C = errors.among(np.arange(3))
    weights = np.linalg.solve(C[:2, :2], C[:2, 2])
    for given in (past, later):
        found = Prediction.of(law, last, given).margins
        assert found.mean == pytest.approx(
            errors.mean[2] + weights @ (past["value"] - errors.mean[:2])
        )
        assert found.sd**2 == pytest.approx(C[2, 2] - weights @ C[:2, 2])


@pytest.mark.slow
def test_a_slope_on_the_forecasts_detail_is_not_taken_for_one_on_the_whole():
    """Noise in the forecast has a slope of -1, and its weather none. Neighbours see the former."""
    table = WORLD.swaths(200)
    table["forecast"] = read(table).rows.merge(table, "right", ["lat", "lon"])["forecast"].values
    table["forecast"] += np.random.default_rng(0).normal(0, 1, len(table))
    reports = read(table, forecast=table)
    fit, practice = scored(reports, *mode_of(reports))
    assert fit.rmse < practice.rmse
    assert 0.87 < fit.cover < 0.93


@pytest.mark.parametrize("family", ["student", "gross", "lognormal", "censored"])
@pytest.mark.slow
def test_each_family_describes_its_own_reports_better_than_the_gaussian(family):
    """Each cover is of 2250 correlated reports, and has an error of about 1%."""
    rng, table, forecast = np.random.default_rng(0), WORLD.swaths(150), WORLD.forecast
    if family == "student":
        table["value"] += rng.standard_t(2.5, len(table))
    elif family == "gross":
        table["value"] += (rng.random(len(table)) < 0.05) * rng.uniform(-20, 20, len(table))
    else:
        restore = {"lognormal": lambda x: np.exp(x / 4), "censored": lambda x: (x - 9).clip(0) ** 2}
        table["value"] = restore[family](table["value"])
        forecast = restore[family](
            forecast.interp(lat=np.arange(35, 55.1, 0.5), lon=np.arange(-10, 20.1, 0.5))
        )
    reports = read(table, forecast=forecast)
    design, mode = mode_of(reports, family)
    fit, practice = scored(reports, design, mode)
    assert mode.settled
    assert 0.865 < fit.cover < 0.935
    assert fit.log_score < practice.log_score - 0.15
    if family == "gross":
        assert mode.latent.families[0].gross_share == pytest.approx(0.05, abs=0.02)
    if family == "student":
        assert mode.latent.families[0].degrees_of_freedom < 6


def test_each_platform_gets_its_own_bias_and_each_kind_its_own_error():
    """The offsets have a deviation of 1, and 40 reports give each to about 0.15."""
    world, rng = replace(WORLD, times=40), np.random.default_rng(0)
    table, offsets = world.stations(40, drift=0.05), rng.normal(size=40)
    number = table["site"].str[1:].astype(int)
    table["kind"] = np.where(number % 2, "noisy", "quiet")
    table["value"] += offsets[number] + number % 2 * rng.normal(0, 1.5, len(table))
    reports = read(table, world)
    design, mode = mode_of(reports)
    law = held_out.without_block(design, mode, 4, 0)
    same = reports.where(np.full(41, len(reports) - 1))
    errors = law.errors(
        same.assign(
            site=[*sorted(set(table["site"])), "new"], kind=["quiet", "noisy"] * 20 + ["quiet"]
        )
    )
    assert np.std(errors.mean[:40] - offsets) < 0.4
    sd, noisy = law.errors(reports).sd, reports["kind"] == "noisy"
    assert np.mean(sd[noisy] ** 2) - np.mean(sd[~noisy] ** 2) == pytest.approx(2.25, rel=0.25)
    assert errors.sd[40] ** 2 - np.mean(errors.sd[:40:2] ** 2) == pytest.approx(1, abs=0.5)


def test_a_station_that_missed_a_cold_spell_does_not_pass_for_a_warm_one():
    """Its plain mean is 2.5 warmer than with all its reports. A tenth of that may remain."""
    rng, count = np.random.default_rng(0), 60
    stations = pd.DataFrame(
        {"site": [f"s{i:02}" for i in range(count)], "offset": rng.normal(size=count)}
    ).assign(lat=rng.uniform(40, 42, count), lon=rng.uniform(0, 2, count))
    knots = Knots.over(SPHERE.cartesian(stations[["lat", "lon"]].to_numpy()), [4])

    def offsets(rows):
        anomalies = (rows["offset"] - 5 * (rows["window"] < 10)).to_numpy()
        found = effects._of_platform(Observations(rows, SPHERE, ()), anomalies, knots)
        return found[:10] - found[10:].mean()

    whole = stations.merge(pd.DataFrame({"window": np.arange(20.0)}), "cross")
    with_gaps = whole[(whole["site"] >= "s10") | (whole["window"] >= 10)]
    assert_allclose(offsets(with_gaps), offsets(whole), atol=0.25)
