"""Cullen's scalar recursion, and 4D-Var over short and long windows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from bayes_reperr import AssimilationError
from bayes_reperr.assimilation import Treatment, Windows, cycled_4dvar, kalman_filter, weak_4dvar
from bayes_reperr.systems import ThreeBodies, lorenz96, trajectory
from bayes_reperr.theory import ScalarCycle

CYCLE = ScalarCycle(2, 1.2, 0.3, 1)


@pytest.mark.parametrize(
    ("cycle", "q", "p"), [(CYCLE, 0.257746, 0.507628), (ScalarCycle(2, 1.2, 0, 1), 0.11, 0.305556)]
)
def test_the_optimal_q(cycle, q, p):
    assert_allclose([cycle.optimal_q, cycle.steady_variance(q)], [q, p], atol=1e-6)
    assert minimize_scalar(cycle.steady_variance, bounds=(0.06, 5)).x == pytest.approx(q, abs=1e-4)


def test_the_root_in_the_slides_is_worse():
    assert CYCLE.steady_variance(0.547089) == pytest.approx(0.583214, abs=1e-6)


@pytest.mark.parametrize("q", [0.049, 0.051, 0.3])
def test_the_recursion_settles_only_past_the_stability_bound(q):
    p = 1.0
    for _ in range(5000):
        p = CYCLE.next_variance(p, q)
    assert (p > 1e9) == (q < CYCLE.stability_bound) == np.isinf(CYCLE.steady_variance(q))
    assert p > 1e9 or p == pytest.approx(CYCLE.steady_variance(q))


def test_cycled_4dvar_has_the_scalar_steady_variance():
    """To 4 standard errors of 40,000 windows. The truth is zero, less the model's own noise."""
    rng, n, truth = np.random.default_rng(0), 40_000, [0.0]
    for noise in rng.normal(0, 0.3**0.5, n):
        truth.append(0.9 * truth[-1] + noise)
    truth = np.array(truth[1:])[:, None]
    found = cycled_4dvar(
        [[0.9]], [0.0], [[1.5]], rng.normal(truth), Treatment(np.eye(1), np.eye(1))
    )
    expected = ScalarCycle(0.9, 0.9, 0.3, 1).steady_variance(1.5)
    assert ((found.final - truth) ** 2).mean() == pytest.approx(expected, rel=4 * np.sqrt(3 / n))


@pytest.mark.parametrize("window", [1, 3])
def test_short_windows_with_the_evolved_covariance_reach_the_long_window(window):
    rng = np.random.default_rng(0)
    M, Q, x = rng.normal(0, 0.6, (3, 3)), 0.1 * np.eye(3) + 0.05, rng.normal(size=3)
    treatment = Treatment(rng.normal(size=(2, 3)), np.eye(2) + 0.4, 1.0)
    y = np.where(rng.random((12, 2)) < 0.2, np.nan, rng.normal(size=(12, 2)))
    given, options = (M, x, np.eye(3), y, treatment), {"window": window, "model_error": Q}
    short, long = cycled_4dvar(*given, **options), weak_4dvar(*given, **options)
    assert_allclose(short.final[-1], long.final[-1], rtol=0, atol=1e-8)
    assert abs(short.final[0] - long.final[0]).max() > 1e-3  # The long window smooths.
    assert abs(cycled_4dvar(*given, window=window).final[-1] - long.final[-1]).max() > 1e-3
    if window == 1:
        evolved = kalman_filter(
            M, M @ x, M @ M.T, y, treatment, model_error=M @ Q @ M.T, steps=np.sign(range(12))
        )
        assert_allclose(short.final, evolved.analysis, atol=1e-8)


def test_the_three_bodies_keep_their_periods_and_s_removes_the_drift():
    truth, model = ThreeBodies(), ThreeBodies(0.101)
    start = truth.circular()
    states = trajectory(truth.step(0.06), start, 1200)
    orbits = (states @ truth.to_orbits.T)[:, 2:6].reshape(-1, 2, 2)
    turned = np.unwrap(np.arctan2(orbits[..., 1], orbits[..., 0]), axis=0)[-1]
    assert_allclose(2 * np.pi * 72 / turned, [7.2, 0.54], rtol=0.02)
    assert_allclose(states[:, 6:].reshape(-1, 3, 2).sum(axis=1), 0, atol=1e-12)

    S, end = model.simplification(truth), states[4]
    plain, mapped = (trajectory(model.step(), A @ start, 1)[0] - A @ end for A in (np.eye(12), S))
    assert np.linalg.norm(mapped[:6]) < np.linalg.norm(plain[:6]) / 10


def test_failures_give_their_cycle_and_cause():
    step, rng = lorenz96(0.5), np.random.default_rng(0)
    truth, treatment = trajectory(step, rng.normal(size=8), 12), Treatment(np.eye(8), np.eye(8))
    y = np.vstack([np.full((2, 8), np.nan), rng.normal(truth[3:])])
    with pytest.raises(AssimilationError, match="at cycle 2: after 1 outer loops"):
        cycled_4dvar(step, truth[0], np.eye(8), y, treatment, outer_loops=1)
    with pytest.raises(AssimilationError, match="at cycle 0: the model's trajectory is not finite"):
        cycled_4dvar(step, 1e4 * truth[0], np.eye(8), y[2:], treatment)
    with pytest.raises(AssimilationError, match="background error is ill-conditioned at cycle 0"):
        cycled_4dvar(step, truth[0], np.ones((8, 8)), y, treatment)
    with pytest.raises(
        AssimilationError, match=r"Q, from the increments of cycles 6 to 11, is ill-c"
    ):
        Windows(0 * truth, truth, truth).increment_covariance(6)
