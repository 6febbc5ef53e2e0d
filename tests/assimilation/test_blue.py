"""Every form of BLUE against the others, and against a general-purpose minimiser."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm

from bayes_reperr import AssimilationError, InputError
from bayes_reperr.assimilation import (
    QualityControl,
    gain_form,
    information_form,
    psas,
    tangent_linear_check,
    three_d_var,
)
from bayes_reperr.systems import example_c
from bayes_reperr.theory import analysis_covariance, kalman_gain


def problem(seed=0, scale=1.0, rank=12):
    rng = np.random.default_rng(seed)
    U, V, y = rng.normal(size=(9, rank)), rng.normal(size=(6, 8)), rng.normal(size=6)
    y[2] = np.nan
    return (
        scale * rng.normal(size=9),
        scale**2 * U @ U.T,
        rng.normal(size=(6, 9)),
        scale**2 * V @ V.T,
        scale * y,
    )


@pytest.mark.parametrize("scale", [1, 1e-4, 1e5])
@pytest.mark.parametrize("form", [information_form, three_d_var, psas])
def test_all_forms_agree_in_any_units(form, scale):
    expected, found = gain_form(*problem(scale=scale)), form(*problem(scale=scale))
    assert_allclose(found.mean, expected.mean, rtol=0, atol=1e-8 * scale)
    if form is information_form:
        assert_allclose(found.covariance, expected.covariance, rtol=0, atol=1e-8 * scale**2)
        assert_allclose(found.gain, expected.gain, rtol=0, atol=1e-8)


@pytest.mark.parametrize("form", [three_d_var, psas])
def test_singular_covariances_work_where_the_form_allows(form):
    x, B, H, R, y = problem(rank=3)
    assert_allclose(form(x, B, H, R, y).mean, gain_form(x, B, H, R, y).mean, rtol=0, atol=1e-8)
    assert_allclose(form(x, B, H, R, np.nan * y).mean, x)
    with pytest.raises(InputError, match="singular"):
        information_form(x, B, H, 0 * R, y)
    x, B, H, R, y = problem()
    assert_allclose(H[0] @ psas(x, B, H, 0 * R, y).mean, y[0])


def test_no_matrix_is_needed():
    """A periodic B, applied by FFT, on a state whose covariance would take 3 GB."""
    n, y = 20_000, np.random.default_rng(0).normal(size=10)
    spectrum = 40 * np.exp(-np.arange(n // 2 + 1) / 1000)

    def filtered(power):
        return lambda v: jnp.fft.irfft(spectrum**power * jnp.fft.rfft(v))

    given = lambda x: x[:50:5], np.ones(10), y
    direct = three_d_var(np.zeros(n), None, *given, background_root=filtered(0.5))
    assert_allclose(direct.mean, psas(np.zeros(n), filtered(1), *given).mean, rtol=0, atol=1e-8)
    lags = np.fft.irfft(spectrum)[abs(np.arange(0, 50, 5)[:, None] - np.arange(0, 50, 5))]
    assert_allclose(direct.mean[:50:5], lags @ np.linalg.solve(lags + np.eye(10), y), atol=1e-8)


@pytest.mark.parametrize("form", [three_d_var, psas])
def test_outer_loops_find_the_minimum_of_a_nonlinear_cost(form):
    x, B, R, y = (
        np.array([3.0, 1.0]),
        np.array([[1.0, 0.3], [0.3, 0.5]]),
        np.array([0.1, 0.2]),
        np.array([4.0, 2.0]),
    )

    def h(x, xp=jnp):
        return xp.array([xp.hypot(x[0], x[1]), x[0] * x[1] / 2])

    def cost(z):
        return (z - x) @ np.linalg.solve(B, z - x) + ((y - h(z, np)) ** 2 / R).sum()

    found = form(x, B, h, R, y)
    assert_allclose(found.mean, minimize(cost, x, tol=1e-12).x, atol=1e-6)
    assert found.outer_loops > 3
    with pytest.raises(AssimilationError, match="after 2 outer loops"):
        form(x, B, h, R, y, outer_loops=2)


def test_quality_control_finds_the_mode_of_the_mixture():
    y, control = np.array([0.5, 0.8, 0.2, 2.9, 8.0]), QualityControl(0.05, 10)
    found = three_d_var(
        np.zeros(1), np.eye(1), np.ones((5, 1)), np.eye(5), y, quality_control=control
    )
    x = np.linspace(-3, 9, 1_200_001)
    sound = 0.95 * norm.pdf(y[:, None], x)
    best = (norm.logpdf(x) + np.log(sound + 0.05 / 20).sum(axis=0)).argmax()
    assert found.mean.item() == pytest.approx(x[best], abs=2e-5)
    assert_allclose(found.gross_probability, 1 / (1 + sound[:, best] / (0.05 / 20)), atol=1e-4)


def test_the_linearisation_error_of_a_square():
    """It is d^2, whose root mean square is sqrt(3) B. 20,000 draws give that to 1.2%."""
    shares = tangent_linear_check(
        np.ones(1), [[0.2]], lambda x: jnp.r_[x**2, 3 * x], np.array([4.0, 1.0]), draws=20_000
    )
    assert_allclose(shares, [np.sqrt(3) * 0.2 / 2, 0], rtol=0.05, atol=1e-12)


@pytest.mark.parametrize(
    ("coarse", "beta", "expected"),
    [
        (16, 0, [0.653663, 0.323213, 0.247956, 0.245952]),
        (8, 0, [0.362258, 0.442879, 0.231640, 0.229938]),
        (16, 1 / 6, [0.431083, 0.250926, 0.157531, 0.156545]),
    ],
)
def test_the_analysis_errors_of_example_c(coarse, beta, expected):
    """With no observations, R = R_i, the best inflated R, and G2."""
    system = example_c(coarse, beta=beta, instrument_variance=0.1)
    forms, (_, Hf, Ri) = system.closed_forms(), system.network
    Pf = forms.forecast_covariance

    def error(K):
        return (
            analysis_covariance(Pf, forms.corrected_operator, forms.observation_error, K).trace()
            / coarse
        )

    def assuming(factor):
        return error(gain_form(np.zeros(coarse), Pf, Hf, factor * Ri, np.zeros(coarse)).gain)

    best = minimize(lambda f: assuming(f.item()), [4.0], bounds=[(1, 50)], tol=1e-12).fun
    assert_allclose(
        [error(0 * Pf), assuming(1), best, error(forms.forecast_gain)], expected, atol=2e-6
    )
    assert_allclose(
        kalman_gain(Pf, forms.corrected_operator, forms.observation_error),
        forms.forecast_gain,
        atol=1e-8,
    )


def test_mixed_units_and_masks_do_not_part_the_forms():
    rng, units = np.random.default_rng(3), np.repeat([100, 1e-9], 5)
    root = units[:, None] * rng.normal(size=(10, 10))
    y = np.ma.masked_array(units * rng.normal(size=10), np.arange(10) == 2)
    given = np.zeros(10), root @ root.T, np.eye(10), np.diag(units**2)
    exact = gain_form(*given, y.filled(np.nan)).mean
    for form in (gain_form, information_form, three_d_var, psas):
        assert_allclose(form(*given, y).mean / units, exact / units, atol=1e-8)


def test_an_operator_in_plain_numpy_is_named():
    with pytest.raises(InputError, match="JAX cannot trace the operator"):
        psas(np.zeros(2), np.eye(2), lambda x: np.roll(x, 1), np.eye(2), np.ones(2))
