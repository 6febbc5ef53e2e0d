"""The parts of an experiment and of the advice, each against another route."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.spatial.distance import cdist, pdist

from bayes_reperr import InputError
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.points import Points
from bayes_reperr.assimilation import Treatment, kalman_filter
from bayes_reperr.experiments import methods, thinning
from bayes_reperr.experiments.dynamics import Dynamics
from bayes_reperr.experiments.expected import INFLATIONS, Expected
from bayes_reperr.experiments.filtering import cycled
from bayes_reperr.experiments.functions import fitted_functions
from bayes_reperr.experiments.result import Experiment
from bayes_reperr.inference.temporal.augmented import AugmentedErrors, LaggedRegression
from bayes_reperr.inference.temporal.window import ErrorProcess
from bayes_reperr.models.linear import Batch, ObservingSystem, Period

RNG, LINE = np.random.default_rng(0), Geometry(("x",))
CELLS, PLACES = np.arange(4.0)[:, None], RNG.uniform(0, 3, (6, 1))
A = 0.6 * np.eye(4) + 0.25 * np.eye(4, k=1)
Q = np.exp(-cdist(CELLS, CELLS))
R = np.exp(-cdist(PLACES, PLACES) / 2)
G = (1 - cdist(PLACES, CELLS)).clip(0)
H = G + 0.2 * RNG.normal(size=G.shape)
SYSTEM = ObservingSystem(
    Points(LINE, PLACES), np.zeros(6, int), np.arange(6), G, H, R, np.ones(6), 2 * R.diagonal()
)


def learnt(count, model=None):
    states = np.random.default_rng(1).multivariate_normal(np.zeros(4), Q, count)
    for now, before in zip(states[1:], states, strict=False):
        now += A @ before
    dates = Dates(np.arange(count))
    return Dynamics.learnt(dates, states, Points(LINE, CELLS), dates, model)


def period_of(observed, times, carried=None):
    each = (np.flatnonzero(np.isfinite(row)) for row in observed)
    batches = [
        Batch(SYSTEM, rows, values[rows], np.full(len(rows), 0.5), np.ones(len(rows)))
        for rows, values in zip(each, observed, strict=True)
    ]
    return Period(Dates(times), np.full((len(times), 4), np.nan), batches, carried)


def test_the_autoregression_is_the_known_one():
    """The standard errors are about 0.015 and 0.02."""
    found = learnt(5000)
    assert_allclose(found.model(np.eye(4)), A, atol=0.05)
    assert_allclose(found.model_error, Q, atol=0.07)


@pytest.mark.parametrize("persisting", [False, True])
def test_the_filter_is_the_kalman_filter_with_gaps_in_time_and_in_the_reports(persisting):
    dynamics, rng = learnt(300, lambda x: A @ x), np.random.default_rng(2)
    observed = np.where(rng.random((30, 6)) < 0.2, np.nan, rng.normal(size=(30, 6)))
    observed[[7, 8, 20]] = np.nan
    times = np.flatnonzero(np.isfinite(observed).any(axis=1))
    process = ErrorProcess(0.3 * R, np.linalg.cholesky(0.7 * R), np.full(6, 4.0))
    carried = AugmentedErrors(
        process, LaggedRegression(np.eye(4, 2), np.zeros((6, 4))), np.zeros((30, 4))
    )
    method = methods.persistent(carried) if persisting else methods.corrected
    first = {
        "centre": A @ dynamics.centre,
        "climate": A @ dynamics.climate @ A.T + dynamics.model_error,
    }
    run = cycled(replace(dynamics, **first), period_of(observed[times], times, carried), method)

    lasting = (0.3 * R, 0.5, 0.7 * R, np.exp(-1 / 4)) if persisting else (R, 0.5)
    start = dynamics.centre, dynamics.climate
    other = kalman_filter(
        A, *start, observed, Treatment(H, *lasting), model_error=dynamics.model_error
    )
    assert_allclose(run.analyses, other.analysis[times], atol=1e-8)


def test_white_errors_with_a_timing_are_a_regression_on_two_states():
    """Against least squares over the whole series, whose last state is the filter's."""
    dynamics, rng, dates = learnt(300, lambda x: A @ x), np.random.default_rng(6), 5
    timing = LaggedRegression(rng.normal(size=(4, 2)), rng.normal(size=(6, 4)))
    usual, observed = rng.normal(size=(dates, 4)), rng.normal(size=(dates, 6))
    carried = AugmentedErrors(ErrorProcess(R, np.zeros((6, 0)), np.zeros(0)), timing, usual)
    run = cycled(
        dynamics, period_of(observed, np.arange(dates), carried), methods.persistent(carried)
    )

    now, before = (one @ timing.patterns.T for one in np.hsplit(timing.slopes, 2))
    shifts = np.kron(np.diag(np.arange(dates) > 0), now) + np.kron(np.eye(dates, k=-1), before)
    operator = np.kron(np.eye(dates), H) + shifts
    spread = np.linalg.inv(np.eye(4 * dates) - np.kron(np.eye(dates, k=-1), A))
    B = spread @ block_diag(dynamics.climate, *(dates - 1) * [dynamics.model_error]) @ spread.T
    mean = spread[:, :4] @ dynamics.centre
    misses = observed.ravel() - 0.5 + shifts @ usual.ravel() - operator @ mean
    total = operator @ B @ operator.T + np.kron(np.eye(dates), R)
    assert_allclose(run.analyses[-1], (mean + B @ operator.T @ np.linalg.solve(total, misses))[-4:])


def test_a_withheld_report_is_guessed_by_its_conditional_mean():
    dynamics, values, used = learnt(300), RNG.normal(size=6), np.arange(6) > 1
    period = period_of(values[None], np.zeros(1))
    run = cycled(dynamics, period, methods.corrected, lambda batch: used)
    total, misses = H @ dynamics.climate @ H.T + R, values - 0.5 - H @ dynamics.centre
    guess = total[:, used] @ np.linalg.solve(total[np.ix_(used, used)], misses[used])
    assert_allclose(run.surprises[0], misses - guess, atol=1e-10)
    assert_allclose(run.residuals[0], values - 0.5 - H @ run.analyses[0])


@pytest.mark.parametrize(
    ("model", "message"),
    [(lambda x: x[:2], r"shape \(2,\)"), (lambda x: x * np.nan, "NaN"), (lambda x: x[9], "Index")],
)
def test_dynamics_that_fail_are_named(model, message):
    with pytest.raises(InputError, match=message):
        learnt(50, model)


def test_the_expected_share_is_that_of_simulated_analyses():
    """The Monte Carlo error is 0.003."""
    rng, weights, D = np.random.default_rng(3), np.array([0.1, 0.2, 0.3, 0.4]), 2 * np.eye(6)
    errors = rng.multivariate_normal(np.zeros(4), Q, 400_000)
    innovations = errors @ H.T + rng.multivariate_normal(np.zeros(6), R, len(errors))

    def fall(tangent, assumed):
        gain = np.linalg.solve(tangent @ Q @ tangent.T + assumed, tangent @ Q)
        return np.mean(errors**2 - (errors - innovations @ gain) ** 2, axis=0) @ weights

    assert Expected.of(SYSTEM, Q, weights).share(D) == pytest.approx(
        fall(G, D) / fall(H, R), abs=0.01
    )


def test_no_other_inflation_keeps_more():
    expected, rng = Expected.of(SYSTEM, Q, np.ones(4)), np.random.default_rng(4)
    (factors, share), common = expected.inflation(SYSTEM.group), expected.inflation(SYSTEM.layer)
    others = (factors * np.exp(0.3 * rng.normal(size=(500, 6)))).clip(*INFLATIONS)
    assert max(expected.share(np.diag(x)) for x in others) < share + 1e-5
    assert share == pytest.approx(expected.share(np.diag(factors)))
    on_a_grid = max(expected.share(x * np.eye(6)) for x in np.geomspace(*INFLATIONS, 300))
    assert common[1] == pytest.approx(on_a_grid, abs=1e-4)
    assert common[1] < share < 1


def test_a_known_correlation_function_is_found():
    markov, other = fitted_functions(SYSTEM)
    assert (markov.name, markov.length) == ("markov", pytest.approx(2, rel=1e-3))
    assert markov.misfit < 1e-4 < 0.01 < other.misfit


def test_thinning_and_superobs_keep_to_their_distance_and_their_layer():
    places, layer = RNG.uniform(size=(300, 2)), np.arange(300) % 2
    kept = thinning.thinned(places, layer, 0.2).indices
    for own in (kept[layer[kept] == one] for one in (0, 1)):
        assert pdist(places[own]).min() > 0.2
        assert cdist(places[layer == layer[own[0]]], places[own]).min(axis=1).max() <= 0.2
    means = thinning.superobbed(places, layer, 0.2).toarray()
    assert_allclose(means.sum(axis=1), 1)
    assert ((means > 0).sum(axis=0) == 1).all()
    assert_allclose(means @ layer, layer[kept])


@pytest.mark.slow
def test_the_intervals_hold_for_errors_that_persist():
    """Of 200, with a standard error of 0.02."""
    rng, held = np.random.default_rng(5), []
    names = {"method": ["tuned_diagonal", "full", "hindsight"], "time": np.arange(400)}
    for _ in range(200):
        errors = lfilter([np.sqrt(1 - 0.85**2)], [1, -0.85], rng.normal(size=(3, 500)))[:, 100:]
        squares = xr.DataArray((errors * [[1], [0.8], [1]]) ** 2, names)
        columns = "analysis background claimed withheld_residuals withheld_surprises withheld_count"
        by_date = xr.Dataset(dict.fromkeys(columns.split(), squares))
        by_date["inflation"] = by_date["distance"] = squares[:, 0].drop_vars("time")
        full = Experiment(by_date, None, "", [], [], 0).methods.loc["full"]
        held.append(full["gain_lower"] < 0.2 < full["gain_upper"])
    assert np.mean(held) == pytest.approx(0.9, abs=0.06)
