"""Sparse covariances between sites, against their dense twins."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from builders import lat_lon_pair, run
from numpy.testing import assert_allclose, assert_equal
from scipy.sparse import csr_array
from scipy.stats import multivariate_normal

import bayes_reperr
from bayes_reperr.archive import memory, training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.assimilation import Treatment
from bayes_reperr.inference import sparse_covariance
from bayes_reperr.inference.sampling import latent_values
from bayes_reperr.inference.sampling.sampler import sample
from bayes_reperr.inference.sparse import over_triangle
from bayes_reperr.inference.sparse_covariance import SparseCovariance, covariance_among
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.problem import problem_of
from bayes_reperr.models.stations.sites import biases

pytestmark = pytest.mark.slow
SITES = 30


def archive(dates=90):
    """Reports with correlated errors, gaps, and one site that seldom reports."""
    rng, (truth, forecast) = np.random.default_rng(0), lat_lon_pair(dates)
    places = {"lat": rng.uniform(40, 45, SITES), "lon": rng.uniform(-3, 4, SITES)}
    sites = pd.DataFrame({"site": [f"S{i:02d}" for i in range(SITES)], **places})
    values = truth.interp(sites.to_xarray()[["lat", "lon"]]).values
    values = rng.normal(values, 0.3)
    values[rng.random(values.shape) < np.r_[0.85, [0.1] * (SITES - 1)]] = np.nan
    rows = pd.DataFrame({"time": truth["time"]}).merge(sites, how="cross")
    return rows.assign(value=values.ravel()).dropna(), forecast


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    """The two forms have one posterior, so the dense fit takes the sparse one's chains."""
    folder, (obs, forecast) = tmp_path_factory.mktemp("sparse") / "fit", archive()
    given = {"obs": obs, "forecast": forecast, "instrument_sd": 0.1, "progress": False}
    sampled = []

    def sample_once(target, seed):
        if not sampled:
            sampled.append(sample(target, seed=seed))
        assert_equal(target.data, sampled[0].target.data)
        return replace(sampled[0], target=target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bayes_reperr.models.stations.inference.sample", sample_once)
        bayes_reperr.fit(**given, sparse=True, out=folder)
        return bayes_reperr.load(folder), bayes_reperr.fit(**given), folder


def dense_from_the_file(operators, name):
    W = np.zeros((SITES, SITES))
    row, column = (operators[f"{name}_whitening_{end}"] for end in ("row", "column"))
    W[row, column] = operators[f"{name}_whitening"]
    return np.linalg.inv(W.T @ W)


def random_triangle(rng, size):
    return np.tril(rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.3), -1) + np.diag(
        rng.uniform(1, 3, size)
    )


def test_the_factor_gives_the_variances_blocks_and_densities_of_its_matrix(monkeypatch):
    monkeypatch.setattr(sparse_covariance, "_COLUMNS", 5)
    monkeypatch.setattr(sparse_covariance, "_BAND", 3)
    rng = np.random.default_rng(0)
    W, rank = random_triangle(rng, 12), rng.permutation(12)
    covariance, R = SparseCovariance(csr_array(W), rank), np.linalg.inv(W.T @ W)[rank][:, rank]
    assert_allclose(covariance.diagonal, R.diagonal())
    others = np.arange(36).reshape(12, 3) * 5 % 12
    assert_allclose(covariance.entries(others), np.take_along_axis(R, others, 1), atol=1e-12)
    assert_allclose(covariance.among(np.array([7, 2])), R[[7, 2]][:, [7, 2]])
    for sites in [7, 2], [2, 7], [7, 2], [], range(12), *np.c_[:12]:
        block = covariance.among(sites := np.array(sites, int))
        assert_allclose(block, R[np.ix_(sites, sites)], atol=1e-12)
        block[:] = 0  # What a caller does with a block must not reach the next caller.
    errors = np.where(
        rng.random((6, 12)) < np.c_[[0, 0, 0.2, 0.5, 0.8, 1]], np.nan, rng.normal(size=(6, 12))
    )
    expected = [
        -multivariate_normal.logpdf(row[seen], cov=R[seen][:, seen]) if seen.any() else 0
        for row, seen in zip(errors, np.isfinite(errors), strict=True)
    ]
    assert_allclose(covariance.log_score(errors), expected)


def test_the_iterative_draw_of_the_biases_has_the_exact_moments():
    """Whitened by the exact law, to 4.5 Monte Carlo errors."""
    rng, count = np.random.default_rng(0), 1500
    A, weights, pull = random_triangle(rng, 4), rng.uniform(0.2, 3, 4), rng.normal(size=4)
    precision = A.T * weights @ A + np.eye(4) / 0.3
    draws = [biases._by_iteration(csr_array(A), weights, 0.3, pull, rng) for _ in range(count)]
    white = (draws - np.linalg.solve(precision, pull)) @ np.linalg.cholesky(precision)
    assert_allclose(white.mean(axis=0), 0, atol=4.5 / count**0.5)
    assert_allclose(np.cov(white.T), np.eye(4), atol=4.5 * (2 / count) ** 0.5)


def test_gaps_are_drawn_alike_without_a_dense_precision(monkeypatch):
    rng = np.random.default_rng(0)
    W, counted = csr_array(random_triangle(rng, 9)), rng.random((20, 9)) < [1] * 7 + [0.5] * 2
    gaps = latent_values.Gaps((rng.random((20, 9)) < 0.3) & (np.arange(9) < 7), counted)
    white = counted * rng.normal(size=counted.shape)
    expected = gaps.draw(white, W, np.random.default_rng(1))
    monkeypatch.setattr(latent_values, "_MOST_DENSE", 0)
    assert_allclose(gaps.draw(white, W, np.random.default_rng(1)), expected)


@pytest.mark.parametrize("name", ["Rf", "R_predictive"])
def test_the_sparse_mean_is_the_mean_of_the_dense_draws(fits, name):
    """Both rest on 400 draws. The two matrices differ by 3.6%, so one cannot pass for the other."""
    sparse, dense, _ = fits
    R = dense_from_the_file(sparse.operators, name)
    assert_allclose(covariance_among(sparse.operators, name, np.arange(SITES)), R, atol=1e-12)
    ratios = np.linalg.eigvals(np.linalg.solve(dense.operators[name].values, R)).real
    assert ratios.mean() == pytest.approx(1, abs=0.015)
    assert_allclose(ratios, 1, atol=0.12)


def test_operators_and_held_out_scores_agree_with_the_dense_fit(fits):
    sparse, dense, _ = fits
    for name in ("HGp", "bias_offset", "representation_sd"):
        sd = (dense.operators[f"{name}_upper"] - dense.operators[f"{name}_lower"]) / 3.29
        assert (
            abs(sparse.operators[name] - dense.operators[name]) < 5 * sd * (2 / 400) ** 0.5
        ).all()
    assert not any("site_" in array.dims for array in sparse.operators.values())
    for method, tolerance in {"fit": 0.01, "practice": 1e-6}.items():
        scores = (vars(fit.summary.held_out[method]) for fit in (sparse, dense))
        assert next(scores) == pytest.approx(next(scores), abs=tolerance)


def test_an_analysis_with_the_factor_is_blue(fits):
    (obs, forecast), (sparse, dense, _) = archive(), fits
    obs, forecast = obs[obs["time"] < "2001-01-04"], forecast[:3]
    found = bayes_reperr.assimilate(sparse, forecast, obs)
    R, B = dense_from_the_file(sparse.operators, "R_predictive"), sparse.operators["Pf"].values
    predicted = bayes_reperr.predict(sparse, forecast, covariance=True)
    wider = predicted["sd"].values[0] / np.sqrt(R.diagonal())
    assert_allclose(predicted["covariance"][0], wider[:, None] * R * wider, atol=1e-12)
    assert_allclose(predicted["sd"], bayes_reperr.predict(dense, forecast)["sd"], rtol=0.06)
    assert_allclose(Treatment.from_fit(sparse, ["S03", "S01"]).error, R[[3, 1]][:, [3, 1]])
    misses = obs.pivot(index="time", columns="site", values="value").reindex(
        columns=predicted["site"]
    )
    for date, miss in enumerate(misses.values - predicted["mean"].values):
        H = sparse.operators["HGp"].values[seen := np.isfinite(miss)]
        size = np.mean(predicted["sd"].values[date] / np.sqrt(R.diagonal()))
        size = np.exp(np.round(np.log(size), 2))
        K = B @ H.T @ np.linalg.inv(H @ B @ H.T + size**2 * R[seen][:, seen])
        assert_allclose((found["analysis"] - forecast)[date].values.ravel(), K @ miss[seen])
        assert_allclose(found["analysis_sd"][date].values.ravel() ** 2, (B - K @ H @ B).diagonal())
    other = bayes_reperr.assimilate(dense, forecast, obs)
    assert (found["parameter_sd"] / other["parameter_sd"]).values.mean() == pytest.approx(1, 0.15)


def test_export_writes_the_entries_of_the_factor(fits, tmp_path, capsys):
    for out in (tmp_path / "W.csv", tmp_path / "all"):
        assert run(capsys, "export", fits[2], "--to=csv", "--out", out)[0] == 0
    for file in (tmp_path / "W.csv", tmp_path / "all" / "R_predictive_whitening.csv"):
        W = pd.read_csv(file).pivot(index="row", columns="column").fillna(0).to_numpy()
        assert_allclose(
            np.linalg.inv(W.T @ W), dense_from_the_file(fits[0].operators, "R_predictive")
        )


def test_a_network_is_made_sparse_by_its_size_and_never_by_the_free_memory(monkeypatch):
    obs, forecast = archive()
    given, network, _ = training.at_sites(obs, ForecastSources(forecast), notes := Notes())
    monkeypatch.setattr(memory, "available", lambda: 0)
    assert not problem_of(ModelSpec("sites"), given, network, 0, notes).sparse
    monkeypatch.setattr(
        "bayes_reperr.models.stations.problem.MOST_DENSE_SITES", len(network.sites) - 1
    )
    assert problem_of(ModelSpec("sites"), given, network, 0, notes).sparse
    assert "--sparse" in str(list(notes)[-1])


@pytest.mark.parametrize(
    ("options", "need"),
    [({}, "--model sites"), ({"model": "sites", "instrument_sd": 1}, "no instrument error")],
)
def test_what_cannot_be_sparse_is_refused(options, need):
    truth, forecast = lat_lon_pair()
    with pytest.raises(bayes_reperr.InputError, match=f"--sparse needs {need}"):
        bayes_reperr.fit(truth=truth, forecast=forecast, sparse=True, **options)


@pytest.mark.parametrize("size", [5, 700])
def test_rows_over_a_triangle_of_any_size(size):
    lower = np.eye(size) + np.diag(np.linspace(-0.9, 0.9, size - 2), -2)
    rows = np.random.default_rng(0).normal(size=(3, size))
    assert_allclose(over_triangle(rows, csr_array(lower)) @ lower, rows, atol=1e-12)
