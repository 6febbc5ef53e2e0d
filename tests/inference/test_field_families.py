"""Families with models other than `sites`, with sparse factors, and against the exact model."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import xarray as xr
from builders import network_pair, reports
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from numpyro.distributions import LogNormal, Normal, Uniform
from scipy import stats

import bayes_reperr
from bayes_reperr.archive import training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.inference.evaluation.scores import Scores
from bayes_reperr.inference.sampling.sampler import sample
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.inference.sparse_covariance import covariance_among
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations import family_rounds
from bayes_reperr.models.stations.checks import failures
from bayes_reperr.models.stations.inference import infer
from bayes_reperr.models.stations.problem import problem_of

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("broadcasting")]
DATES, X = 700, np.linspace(0, 3, 6)
FORECAST, NOISE = network_pair(DATES)
FORECAST = FORECAST + 6
MEAN, SD = 0.8 * FORECAST.interp(x=X).values, NOISE.std(axis=0)
LEVEL = (MEAN - MEAN.mean(axis=0)) / MEAN.std(axis=0)
WILD = np.random.default_rng(1).uniform(-15, 15, NOISE.shape)
SPOILED = np.random.default_rng(2).random(NOISE.shape) < 0.05
ARCHIVES = {
    "student": (FORECAST, MEAN + SD * stats.t.ppf(stats.norm.cdf(NOISE / SD), 4)),
    "gross": (FORECAST, MEAN + np.where(SPOILED, WILD, NOISE)),
    "censored": (FORECAST.clip(0) ** 2, (MEAN - 4 + NOISE).clip(0) ** 2),
    "variance": (FORECAST, MEAN + NOISE * np.exp(0.3 * LEVEL)),
}
KNOWN = {
    "student": ("degrees_of_freedom", 4),
    "gross": ("gross_share", 0.05),
    "censored": ("power", 0.5),
    "variance": ("variance_slope", 0.6),
}


def options(kind):
    return {"variance": ["level"]} if kind == "variance" else {"family": kind}


def fields(kind):
    forecast, values = ARCHIVES[kind]
    return xr.DataArray(values, {"time": forecast["time"], "x": X}, ("time", "x")), forecast


@cache
def inferred(model, kind, sparse=False):
    """With `dense` and `sites`, a tenth of the values are missing."""
    truth, forecast = fields(kind)
    spec, notes = ModelSpec(model, sparse=sparse, **options(kind)), Notes()
    if spec.needs.takes_gaps:
        truth = truth.where(np.random.default_rng(3).random(truth.shape) > 0.1)
    archive, _ = training.of_fields(truth, ForecastSources(forecast), notes, spec.needs)
    network = ReadOptions().network(None, archive.fine, archive.coarse, notes)
    return infer(problem_of(spec, archive, network, 0, notes))


def centre(operators, quantity):
    """The bias is taken with the forecast's mean, since each fit has its own power of that."""
    level = (quantity == "bias_offset") * operators["Hf"].values @ operators["forecast_mean"].values
    return operators[quantity].values + level


@pytest.mark.parametrize("kind", ARCHIVES)
def test_each_model_finds_the_family_and_the_operators_that_sites_finds(kind):
    """The parameter to 3.5 posterior deviations, and the operators to 2.

    Values that were drawn only once leave intervals that are narrower, but by less than half.
    """
    name, known = KNOWN[kind]
    exact = inferred("sites", kind, sparse=True).operators
    for model in ("grid", "dense"):
        found = inferred(model, kind)
        draws, operators = found.posterior["posterior"][name], found.operators
        assert (found.diagnostics.converged, found.estimate.adapted.settled) == (True, True)
        assert abs(draws.mean() - known) < 3.5 * draws.std() < known / 2
        for quantity in ("representation_sd", "bias_offset"):
            ours, theirs = (
                (own[f"{quantity}_upper"] - own[f"{quantity}_lower"]).values / 3.29
                for own in (operators, exact)
            )
            assert (abs(centre(operators, quantity) - centre(exact, quantity)) < 2 * theirs).all()
            assert 0.5 < np.mean(ours / theirs) < 1.2


def test_a_grid_fit_with_a_variance_answers_for_new_sites(tmp_path):
    """Between two cells, the error's size follows the state as it does at them."""
    truth, forecast = fields("variance")
    given = {"truth": truth, "forecast": forecast, "model": "grid", "progress": False}
    bayes_reperr.fit(**given, **options("variance"), out=tmp_path / "fit")
    fit = bayes_reperr.load(tmp_path / "fit")
    assert "fitted in turn" in repr(fit)
    moved = fit.at_sites(reports(forecast, MEAN)[["site", "x"]][:2].assign(x=[X[1], X[1:3].mean()]))
    bayes_reperr.save(moved, tmp_path / "moved")
    sd = bayes_reperr.predict(tmp_path / "moved", forecast)["sd"].values
    known = np.exp(0.3 * LEVEL[:, 1:3]) * SD[1:3]
    between = np.sqrt((known**2).sum(1) + 2 * np.corrcoef(NOISE.T)[1, 2] * known.prod(1)) / 2
    assert np.median(abs(sd / np.c_[known[:, 0], between] - 1), axis=0).max() < 0.06


def test_a_sparse_fit_with_heavy_tails_predicts_and_analyses(tmp_path):
    """Its quantiles hold to 4 binomial errors, for values that count as half independent."""
    truth, forecast = fields("student")
    obs = reports(forecast, truth.values).assign(x=np.tile(X, DATES))
    given = {"obs": obs, "forecast": forecast, "family": "student", "progress": False}
    bayes_reperr.fit(**given, sparse=True, out=tmp_path / "fit")
    fit, levels = bayes_reperr.load(tmp_path / "fit"), np.array([0.7, 0.9, 0.99])
    found = bayes_reperr.predict(fit, forecast, quantiles=levels)
    below = (truth.values[..., None] < found["quantiles"].values).mean(axis=(0, 1))
    assert (abs(below - levels) < 4 * np.sqrt(2 * levels * (1 - levels) / truth.size)).all()
    Rf = covariance_among(fit.operators, "Rf", np.arange(6))
    assert_allclose(Rf.diagonal(), fit.operators["Rf_diagonal"], rtol=0.02)
    assert_allclose(Rf, np.cov((truth.values - MEAN).T), atol=0.5)
    assert "the latent values' correlations" in repr(fit)
    analysis = bayes_reperr.assimilate(fit, 0 * forecast[:20] + 6, obs[:120])["analysis"]
    assert (analysis - forecast[:20]).std() < 0.7 * forecast.std()


def exact_student(data):
    """Two sites and one cell, with every parameter sampled at once."""
    x, y = data
    nu = numpyro.deterministic("nu", 2 + numpyro.sample("excess", LogNormal(np.log(8), 1.5)))
    bias, slope = (numpyro.sample(name, Normal(0, 10).expand([2])) for name in ("bias", "slope"))
    scale, r = numpyro.sample("scale", LogNormal().expand([2])), numpyro.sample("r", Uniform(-1, 1))
    errors, law = (y - bias - slope * x) / scale, numpyro.distributions.StudentT(nu)
    # JAX cannot differentiate t's distribution function by nu, so the tail is a quadrature.
    nodes, weights = np.polynomial.legendre.leggauss(24)
    share, size = (nodes + 1) / 2, jnp.abs(errors)[..., None]
    beyond = jnp.exp(law.log_prob(size + (1 + size) * (1 / share - 1))) * (1 + size) / share**2
    u, v = (-jnp.sign(errors) * ndtri(beyond @ weights / 2)).T
    copula = norm.logpdf(v, r * u, jnp.sqrt(1 - r**2)) - norm.logpdf(v)
    numpyro.factor("y", (law.log_prob(errors) - jnp.log(scale)).sum() + copula.sum())
    numpyro.deterministic("sd", scale * jnp.sqrt(nu / (nu - 2)))


def test_fitting_in_turn_comes_near_the_joint_posterior():
    """Centres to one exact posterior deviation, and widths to 30%."""
    truth, forecast = fields("student")
    forecast, obs = forecast[:, :1], reports(forecast, truth.values).query("site < 'C'")
    archive, network, _ = training.at_sites(
        obs.assign(x=0.0), ForecastSources(forecast), notes := Notes()
    )
    found = infer(problem_of(ModelSpec("sites", family="student"), archive, network, 0, notes))
    x = (forecast - forecast.mean()).values
    data = x, truth.values[:, :2] - forecast.values
    exact = sample(Target(exact_student, data, "the exact model"), seed=0)
    assert exact.diagnostics.converged
    ours = {
        "nu": found.posterior["posterior/degrees_of_freedom"],
        "bias": found.posterior["derived/bias_offset"],
        "sd": found.posterior["derived/representation_sd"],
    }
    for name, draws in ours.items():
        (low, centre, high), (lower, middle, upper) = (
            np.percentile(own, [16, 50, 84], axis=(0, 1)) for own in (draws, exact.draws[name])
        )
        assert np.all(abs(centre - middle) < (upper - lower) / 2), name
        assert_allclose(high - low, upper - lower, rtol=0.3, err_msg=name)


@pytest.mark.parametrize(
    ("parameter", "size", "expected"),
    [
        ([0, 4, 4.2], [0, 0, 0], True),
        ([0, 4, 5, 4.2], [0, 0, 0, 0], True),
        ([0, 4, 5, 6], [0, 0, 0, 0], False),
        ([0, 9, 0, 9], [0, 0, 0, 0], False),
        ([0, 0, 0, 0], [0, 0.05, 0.1, 0.15], False),
    ],
)
def test_estimates_that_drift_or_swing_have_not_settled(parameter, size, expected):
    assert family_rounds.settled(np.c_[parameter, size].astype(float), 500) == expected


def test_a_fit_that_has_not_settled_fails(monkeypatch):
    monkeypatch.setattr(family_rounds, "MOST_ROUNDS", 2)
    found = inferred.__wrapped__("dense", "student")
    scores = Scores(1, 1, 1, 0.9)
    assert "had not settled after 2 rounds" in " ".join(failures(found, found.operators, scores))
