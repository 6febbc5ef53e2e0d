"""Regimes and nonlinear maps."""

import numpy as np
import pytest
from builders import code_blocks, read
from numpy.testing import assert_allclose
from scipy import stats

import bayes_reperr
from bayes_reperr.archive.notes import Notes
from bayes_reperr.inference.predictive.mixture import MixturePredictive
from bayes_reperr.inference.sampling.draws import thin
from bayes_reperr.inference.sampling.sampler import sample
from bayes_reperr.inference.sampling.tree import to_tree
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.problem import problem_of
from bayes_reperr.systems import folded, two_regimes
from bayes_reperr.theory import Network, TwoAttractors, closed_forms, converse_mixture

pytestmark = pytest.mark.usefixtures("broadcasting")
S, STATES = np.full((1, 2), 0.5), np.array([0.0, 0.5, 2.0])


def by_quadrature(system, forecast):
    """The mean and the variance of the first true value, given each forecast."""
    grid = np.stack(np.meshgrid(*2 * [np.linspace(-9, 11, 500)]), axis=-1).reshape(-1, 2)
    prior = sum(
        w * stats.multivariate_normal.pdf(grid, m, P) for w, m, P in zip(*system.truth, strict=True)
    )
    weights = prior * stats.norm.pdf(forecast[:, None], system.map(grid).T, system.map_noise_sd)
    mean, square = (weights @ grid[:, 0] ** k / weights.sum(axis=1) for k in (1, 2))
    return mean, square - mean**2


def joint_law(system, spec):
    archive, _ = read(*system.simulate(600))
    model = problem_of(spec, archive, None, 0, Notes()).estimate().model
    samples = sample(model.targets[0], seed=0)
    assert samples.diagnostics.converged
    return (
        model,
        samples,
        model.mixture(thin(to_tree([samples]), 200)[0]),
        archive,
    )


def test_the_converse_mixture_matches_quadrature():
    law = converse_mixture(two_regimes().truth, S, STATES[:, None], map_noise=0.04)
    assert_allclose(
        [law.mean[:, 0], law.covariance[:, 0, 0]], by_quadrature(two_regimes(), STATES), atol=1e-6
    )


def test_equal_regimes_give_the_gaussian_closed_forms():
    truth = two_regimes(0).truth
    attractors = TwoAttractors.from_covariances(truth.covariance, S, map_noise=[[0.04]])
    forms = closed_forms(attractors, Network(np.eye(1, 2), np.eye(1), np.eye(1)))
    law = converse_mixture(truth, S, np.ones(1), map_noise=0.04)
    assert_allclose(law.mean, forms.conversion_mean(np.ones(1)))
    assert_allclose(law.mapped(np.eye(1, 2), 0, np.eye(1)).covariance, forms.observation_error)


def test_quantiles_and_crps_are_those_of_draws():
    """To 4 standard errors, of which the CRPS has its own from 2048 pairs."""
    law = MixturePredictive(two_regimes().truth.joined(S, 0, 0.04), np.eye(2), 0.01 * np.eye(2))
    x, y, levels = np.array([[0.3]]), np.array([[1.0, -1.0]]), np.array([0.05, 0.5, 0.9])
    given = law.with_forecast(np.arange(2)).given([2], x[0])
    draws = given.draw(100_000, np.random.default_rng(0))
    below = (draws[..., None] < law.describe(x, None, levels).quantiles).mean(axis=0)
    assert_allclose(below, [levels, levels], atol=4 * 0.5 / np.sqrt(100_000))
    crps = (abs(draws - y) - abs(draws - draws[::-1]) / 2).mean(axis=0)
    scored = law.score(y, x, None, np.arange(2))
    assert_allclose(scored.crps[0], crps, atol=0.015)
    assert_allclose(scored.pit[0], (draws < y).mean(axis=0), atol=0.007)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "options"), [(two_regimes(), {"regimes": 3}), (folded(), {"map": "flexible"})]
)
def test_a_fit_gives_the_converse_density_and_beats_the_gaussian(system, options, tmp_path):
    """About 150 dates lie near each state: 4 standard errors are a third of a deviation."""
    truth, forecast = system.simulate(1000)
    data = {"truth": truth, "forecast": forecast, "sites": system.sites, "progress": False}
    bayes_reperr.fit(**data, **options, out=tmp_path / "fit")
    fit, (mean, variance) = bayes_reperr.load(tmp_path / "fit"), by_quadrature(system, STATES)
    found = bayes_reperr.predict(fit, forecast[:3].copy(data=STATES[:, None]))
    assert (abs(found["mean"][:, 0] - mean) < np.sqrt(variance) / 3).all()
    assert_allclose(found["sd"][:, 0], np.sqrt(variance), rtol=0.15)
    average = by_quadrature(system, forecast.values[:100, 0])[1].mean()
    assert fit.operators["Rf_average"].item() == pytest.approx(average, rel=0.2)
    if "regimes" in options:
        assert "supports only 2 of the 3" in repr(fit)
        for name, exact in zip(("weights", "means", "covariances"), system.truth, strict=True):
            draws = fit.posterior["posterior"][f"regime_{name}"].values
            assert (abs(draws.mean(axis=(0, 1)) - exact) < 4 * draws.std(axis=(0, 1))).all()

    row = bayes_reperr.compare(bayes_reperr.fit(**data, model="dense"), fit).loc["1: dense"]
    assert row["log_score_difference"] > 3 * row["log_score_error"]
    loss = fit.blue_loss().loc["log score"]
    assert loss["difference"] > 3 * loss["error"]
    moved = fit.at_sites(system.sites, instrument_sd=1.0)
    noisy = bayes_reperr.predict(moved, forecast[:3].copy(data=STATES[:, None]))
    assert_allclose(noisy["sd"] ** 2, found["sd"] ** 2 + 1)


@pytest.mark.slow
def test_the_users_map_in_the_docs_has_its_parameter_inferred(tmp_path):
    (file := tmp_path / "square.py").write_text(dict(code_blocks("docs/non-gaussian.md"))["python"])
    _, samples, joint, _ = joint_law(folded(), ModelSpec.of(map=file))
    assert abs(samples.draws["bend"].mean() - 1) < 4 * samples.draws["bend"].std() < 0.1
    variance = joint.given([2], STATES[:, None]).covariance[:, 0, 0]
    assert_allclose(variance, by_quadrature(folded(), STATES)[1], rtol=0.25)


@pytest.mark.slow
def test_gaussian_data_give_one_regime_and_a_straight_map():
    """Least squares on the same archive, to a tenth of a deviation."""
    model, _, joint, archive = joint_law(folded(0), ModelSpec.of(regimes=2, map="flexible"))
    line, x = np.polyfit(archive.forecast[:, 0], archive.truth[:, 0], 1), np.array([-1.0, 0, 1])
    sd = (archive.truth[:, 0] - np.polyval(line, archive.forecast[:, 0])).std()
    law = joint.given([2], x[:, None])
    assert "1 regime and" in model.description
    assert_allclose(law.mean[:, 0], np.polyval(line, x), atol=sd / 10)
    assert_allclose(np.sqrt(law.covariance[:, 0, 0]), sd, rtol=0.1)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def f(truth):\n    return truth", r"must define a function forecast_map\(truth\)"),
        (
            "def forecast_map(truth):\n    return truth",
            r"of shape \(50, 1\), but it gave \(50, 2\)",
        ),
        ("def forecast_map(truth):\n    return trut", "line 2: NameError"),
        ("def forecast_map(truth):\n    return truth[:, :1] ** 0.5", "not finite"),
    ],
)
def test_a_broken_map_is_named(tmp_path, source, message):
    (tmp_path / "map.py").write_text(source)
    truth, forecast = folded().simulate(50)
    with pytest.raises(bayes_reperr.InputError, match=message):
        bayes_reperr.fit(truth=truth, forecast=forecast, map=tmp_path / "map.py")
