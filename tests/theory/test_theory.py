import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayes_reperr.errors import InputError
from bayes_reperr.systems import example_a, example_b, example_c
from bayes_reperr.theory import Network, TwoAttractors, closed_forms


def test_example_a():
    forms = example_a().closed_forms()
    assert_allclose(forms.observation_error, 2)
    assert_allclose([forms.truth_gain, forms.forecast_gain], 0.5)
    assert_allclose(forms.analysis(np.array([1.0])), 0.5)
    assert_allclose(1 + forms.bias(np.array([1.0])), 0.5)
    assert_allclose(forms.conversion_mean(np.array([1.0])), [0.5, 1.5])
    assert_allclose(forms.conversion_covariance, [[1, -1], [-1, 1]])


def test_example_b():
    forms = example_b().closed_forms()
    assert_allclose(forms.regression[:, 0], [10 / 7, 4 / 7])
    assert_allclose(forms.observation_error, 10 / 7)
    assert_allclose(forms.effective_error, 13 / 4)
    assert_allclose(forms.forecast_bias_covariance, 3 / 4)
    assert_allclose(forms.bias_covariance, 9 / 28)
    assert_allclose([forms.truth_gain, forms.forecast_gain], 0.5)


@pytest.mark.parametrize(
    ("coarse", "beta", "expected"),
    [
        (16, 0, [0.653663, 0.316192, -0.023740, 0.346337, -0.053886, 0.005172]),
        (8, 0, [0.362258, 0.595670, 0.033559, 0.637742, -0.008513, 0.007218]),
        (256, 1 / 6, [0.447214, 0, 0, 0.552786, 0.533269, 0.292513]),
        (16, 1 / 6, [0.431083, 0.316192, -0.023740, 0.568917, -0.156141, 0.069625]),
    ],
)
def test_example_c(coarse, beta, expected):
    forms, i = example_c(coarse, beta=beta).closed_forms(), coarse // 2
    found = [
        forms.forecast_covariance[i, i],
        *forms.observation_error[i, i : i + 2],
        *forms.effective_error[i, i : i + 2],
        forms.bias_covariance[i, i],
    ]
    # At M = 256, the modes of S Z that fall below double precision hold 1e-6 of the variance.
    assert_allclose(found, expected, atol=2e-6 if coarse == 256 else 1e-6)


@st.composite
def problems(draw):
    """Any sizes, with P_t, Q and R_i each of any rank."""
    N, M, p = (draw(st.integers(1, 6)) for _ in range(3))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))

    def covariance(size, least):
        root = rng.normal(size=(size, draw(st.integers(least, size))))
        return root @ root.T

    return {
        "Pt": covariance(N, 1),
        "Q": covariance(M, 0),
        "Ri": covariance(p, 0),
        "S": rng.normal(size=(M, N)),
        "H": rng.normal(size=(p, N)),
        "Hf": rng.normal(size=(p, M)),
        "mt": rng.normal(size=N),
        "c": rng.normal(size=M),
    }


def solve(Pt, Q, Ri, S, H, Hf, mt, c):
    law = TwoAttractors.from_covariances(Pt, S, truth_mean=mt, offset=c, map_noise=Q)
    return closed_forms(law, Network(H, Hf, Ri))


def assert_close(found, expected):
    assert_allclose(found, expected, atol=1e-6 * max(1, np.abs(expected).max()))


@given(problems())
def test_the_two_gains_agree(problem):
    forms = solve(**problem)
    assert_close(forms.forecast_gain, forms.truth_gain)


@given(problems())
def test_innovation_covariance_is_the_same_on_both_attractors(problem):
    """HN 45 builds R*_f from R_f and the bias terms. HN 44 needs only the inputs."""
    H, Hf, S, Pt = (problem[name] for name in ("H", "Hf", "S", "Pt"))
    forms, Pf = solve(**problem), S @ Pt @ S.T + problem["Q"]
    direct = problem["Ri"] + H @ Pt @ H.T - Hf @ Pf @ Hf.T
    cross = Hf @ forms.forecast_bias_covariance
    assert_close(forms.observation_error + cross + cross.T + forms.bias_covariance, direct)
    assert_close(forms.effective_error, direct)


@given(problems())
def test_matches_the_textbook_formulas(problem):
    forms, S, Pt = solve(**problem), problem["S"], problem["Pt"]
    Gp = Pt @ S.T @ np.linalg.pinv(S @ Pt @ S.T + problem["Q"], rcond=1e-12)
    assert_close(forms.cross_covariance, S @ Pt)
    assert_close(forms.regression, Gp)
    assert_close(forms.conversion_covariance, Pt - Gp @ S @ Pt)


@given(problems())
def test_corrected_operator_removes_the_bias_terms(problem):
    forms = solve(**problem | {"Hf": solve(**problem).corrected_operator})
    assert_close(forms.forecast_bias_covariance, 0)
    assert_close(forms.bias_covariance, 0)
    assert_close(forms.effective_error, forms.observation_error)


@given(problems(), st.data())
def test_each_variable_may_change_its_units(problem, data):
    Pt, Q, Ri, S, H, Hf, mt, c = problem.values()
    t, f, y = (
        10 ** np.array(data.draw(st.lists(st.floats(-6, 6), min_size=n, max_size=n)))
        for n in (len(Pt), len(Q), len(Ri))
    )
    tt, ff, yy, ft = np.outer(t, t), np.outer(f, f), np.outer(y, y), np.outer(f, 1 / t)
    scaled = solve(
        Pt * tt, Q * ff, Ri * yy, S * ft, H * np.outer(y, 1 / t), Hf * np.outer(y, 1 / f),
        mt * t, c * f,
    )  # fmt: skip
    forms = solve(**problem)
    assert_close(scaled.observation_error / yy, forms.observation_error)
    assert_close(scaled.effective_error / yy, forms.effective_error)
    assert_close(scaled.expected_innovation / y, forms.expected_innovation)


@given(problems(), st.floats(-6, 6))
def test_a_common_change_of_units_scales_every_result(problem, exponent):
    unit = 10**exponent
    powers = {"Pt": 2, "Q": 2, "Ri": 2, "mt": 1, "c": 1}
    scaled = solve(**{name: a * unit ** powers.get(name, 0) for name, a in problem.items()})
    forms = solve(**problem)
    for name in ("regression", "bias_slope", "truth_gain", "forecast_gain"):
        assert_close(getattr(scaled, name), getattr(forms, name))
    for name in ("observation_error", "forecast_bias_covariance", "bias_covariance"):
        assert_close(getattr(scaled, name) / unit**2, getattr(forms, name))


def test_runs_under_jit_and_vmap():
    network = example_a().network

    def forms(covariance):
        return closed_forms(TwoAttractors.from_covariances(covariance, [[0.5, 0.5]]), network)

    with jax.enable_x64(True):
        a, b, singular = [[3.0, 1], [1, 3]], [[4.0, 1], [1, 1]], [[1.0, -1], [-1, 1]]
        batch = jax.jit(jax.vmap(forms))(jnp.array([a, b, singular]))
        assert_allclose(batch.observation_error.ravel(), [2, 10 / 7, 2])
        assert_allclose(batch.forecast_gain.ravel(), [0.5, 0.5, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (np.eye(3), r"shape \(2, 2\)"),
        ([[1, 2], [2, 1]], "positive semi-definite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, 0], [0, np.nan]], "NaN"),
    ],
)
def test_bad_covariances_are_refused(covariance, message):
    with pytest.raises(InputError, match=f"truth_covariance.*{message}"):
        TwoAttractors.from_covariances(covariance, [[0.5, 0.5]])
