"""Each family's law and state sampler at known parameters, against brute force."""

import numpy as np
import pytest
from builders import network_pair, reports
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.sparse import csr_array

from bayes_reperr.archive import training
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.archive.series.cycles import Cycles
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.inference.families.error_model import ErrorModel
from bayes_reperr.inference.families.gross import Gross
from bayes_reperr.inference.families.margins import log_chance_below
from bayes_reperr.inference.families.positive import Censored, Lognormal, draw_below
from bayes_reperr.inference.families.student import Student
from bayes_reperr.inference.families.variance import StateVariance
from bayes_reperr.inference.predictive.family import FamilyPredictive
from bayes_reperr.inference.predictive.gaussian import DensePredictive
from bayes_reperr.inference.sampling.diagnostics import monte_carlo_error
from bayes_reperr.inference.states.family_chain import FamilyStates

R, BOTH = np.array([[1.0, 0.6], [0.6, 1.5]]), np.arange(2)
CELL, STATES = (
    Cells(Grid.from_axes(Geometry(("x",)), [np.zeros(1)]), np.zeros(1, int)),
    np.c_[-2:5.0],
)
BY_LEVEL = StateVariance.over(["level"], STATES, CELL, csr_array(np.ones((2, 1))))
BY_LEVEL = BY_LEVEL.with_slopes(np.array([0.8]), STATES)
LAWS = {
    "student": ErrorModel(Student(4)),
    "gross": ErrorModel(Gross(0.1, 10, 0.01)),
    "lognormal": ErrorModel(Lognormal()),
    "censored": ErrorModel(Censored(0.6, 2)),
    "student by level": ErrorModel(Student(5), BY_LEVEL),
    "censored by level": ErrorModel(Censored(0.6, 2), BY_LEVEL),
}


def days(count):
    return Dates(np.arange(count))


def predictor(law, covariance=R):
    """Two sites see one cell, whose transformed mean is 1."""
    none, operator = Cycles.over((), days(1)), np.array([[1.0], [0.5]])
    latent = DensePredictive(
        np.array([0.5, 0.2]), operator, np.ones(1), none, np.zeros((2, 0)), covariance
    )
    return FamilyPredictive(latent, law)


def density(law, observed, forecast):
    observed, forecast = np.broadcast_arrays(np.atleast_2d(observed), np.reshape(forecast, (-1, 1)))
    scores = predictor(law).score(observed, forecast[:, :1], days(len(forecast)), BOTH).log_score
    return np.exp(-scores)


@pytest.mark.parametrize("name", LAWS)
def test_quantiles_moments_and_crps_are_those_of_simulated_reports(name):
    """To 4.5 standard errors of 200,000 draws."""
    law, n, levels = predictor(LAWS[name]), 200_000, np.array([0.5, 0.9, 0.99])
    x, y = FamilyStates(law, np.zeros((1, 1)), BOTH, np.ones(1)).simulate(
        days(n), np.random.default_rng(0)
    )
    found = law.describe(x[:1], days(1), levels)
    below = (y[..., None] <= found.quantiles).mean(axis=0)
    assert (abs(below - levels) < 4.5 * np.sqrt(levels * (1 - levels) / n)).all()
    for values, value in (y, found.mean), ((y - found.mean) ** 2, found.sd**2):
        assert (abs(values.mean(axis=0) - value) < 4.5 * values.std(axis=0) / np.sqrt(n)).all()
    terms = abs(y - 1.3) - abs(y - np.roll(y, 1, axis=0)) / 2
    crps = law.score(np.full((1, 2), 1.3), x[:1], days(1), BOTH).crps
    assert (abs(terms.mean(axis=0) - crps) < 4.5 * np.sqrt(2 / n) * terms.std(axis=0)).all()


@pytest.mark.parametrize("name", LAWS)
def test_the_joint_density_integrates_to_each_sites_own(name):
    """To 2%, which allows for the importance sampling. A gap is a marginal."""
    law, positive = LAWS[name], bool(LAWS[name].family.scale)
    other = np.geomspace(1e-7, 400, 1500) if positive else np.sinh(np.linspace(-5, 5, 1500))
    total = integrate.trapezoid(density(law, np.c_[0 * other + 2.2, other], 2.0), other)
    if "censored" in name:
        total += density(law, np.tile([2.2, 0], (50, 1)), 2.0).mean()
    pit = (
        predictor(law)
        .score(np.array([[2.19, 1], [2.21, 1]]), np.full((2, 1), 2.0), days(2), BOTH)
        .pit
    )
    assert total == pytest.approx(np.diff(pit[:, 0]).item() / 0.02, rel=0.02)
    assert total == pytest.approx(density(law, [2.2, np.nan], 2.0).item(), rel=0.02)


def test_two_zeros_have_the_probability_of_their_orthant():
    exact = stats.multivariate_normal.cdf([0, 0], [0.5, 0.2], R)
    assert density(LAWS["censored"], np.zeros((200, 2)), 2.0).mean() == pytest.approx(
        exact, rel=0.01
    )


@pytest.mark.parametrize("freedom", [3, 5, 50])
def test_the_response_of_normal_scores_gives_the_spread_of_an_estimated_scale(freedom):
    """Of 4000 estimates, whose spread has a standard error of 1.1%."""
    family, count = Student(freedom), 300
    errors = family.stretch(np.random.default_rng(0).normal(size=(count, 4000)))
    sd = np.ones(4000)
    for _ in range(10):
        sd *= np.sqrt((family.relax(errors / sd)[0] ** 2).mean(axis=0))
    assert np.log(sd).std() == pytest.approx((2 * count) ** -0.5 / family.response, rel=0.04)


def test_the_student_covariance_is_that_of_the_copula():
    """To 4 standard errors. SciPy's quantiles stand in for the family's table."""
    family, sd = Student(5), np.sqrt(R.diagonal())
    normal = np.random.default_rng(0).multivariate_normal([0, 0], R, 400_000) / sd
    errors = family._unit * sd * stats.t.ppf(stats.norm.cdf(normal), 5)
    assert_allclose(sd * family.stretch(normal), errors, rtol=1e-4)
    products = errors[:, :, None] * errors[:, None, :]
    assert (abs(products.mean(0) - family.covariance(R)) < 4 * stats.sem(products)).all()
    assert_allclose(Student(1e6).covariance(R), R, rtol=1e-4)


@pytest.mark.parametrize("name", LAWS)
def test_sampled_states_match_quadrature(name):
    """To 4 Monte Carlo errors, given a far report, a zero or small one, and a gap."""
    law = LAWS[name]
    observed = np.array([[6.0, 0.3], [0.0 if "censored" in name else 0.1, 2.0], [np.nan, 4.0]])
    states = FamilyStates(predictor(law), np.array([[1.2]]), BOTH, np.ones(1))
    draws = states.sample(observed, days(3), 800, np.random.default_rng(0))[..., 0]
    u = np.linspace(-7, 7, 1200)
    x = law.family.restore(1 + states.root.item() * u)
    for date, row in enumerate(observed):
        weights = stats.norm.pdf(u) * density(law, row, x)
        for power in (1, 2):
            values, exact = draws[..., date] ** power, weights @ x**power / weights.sum()
            assert abs(values.mean() - exact) < 4 * monte_carlo_error(values)


def test_gauge_reports_are_taken_for_millimetres_beside_a_flux():
    forecast, _ = network_pair(60)
    rain = (forecast**2 / 86400).assign_attrs(units="kg m-2 s-1")
    table, notes = reports(rain, np.tile(forecast.values[:, :2] ** 2, 3)), Notes()
    archive, _, _ = training.at_sites(table, ForecastSources(rain), notes)
    assert_allclose(archive.forecast, forecast**2)
    assert "taken to be in mm/day" in str(notes[0])
    same = training.at_sites(
        table.assign(value=table["value"] / 86400), ForecastSources(rain), Notes()
    )[0]
    assert same.units == "kg m-2 s-1"


@pytest.mark.parametrize("limit", [-40, -1, 0.5, 3])
def test_draws_below_a_bound_follow_the_truncated_normal(limit):
    """By Kolmogorov and Smirnov's test at the level of 0.001, on 20,000 draws."""
    drawn = draw_below(np.full(20_000, 2 + 3.0 * limit), 2, 3, np.random.default_rng(0))
    assert stats.kstest(drawn, stats.truncnorm(-np.inf, limit, 2, 3).cdf).pvalue > 0.001


@pytest.mark.usefixtures("double_precision")
def test_the_chance_of_a_dry_report_is_scipys():
    scores = np.linspace(-100, 10, 441)
    errors = abs(log_chance_below(scores) - stats.norm.logcdf(scores))
    assert errors.max() < 0.002
    assert errors[scores >= -30].max() < 1e-10
