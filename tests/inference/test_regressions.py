"""The collapsed regressions against slow twins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import read_system
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

from bayes_reperr.inference.regression import conjugate
from bayes_reperr.inference.regression.blocks import reduce_block
from bayes_reperr.inference.regression.conjugate import Regressions
from bayes_reperr.inference.regression.evidence import Decoupled, log_evidence
from bayes_reperr.inference.regression.ridge import (
    by_cholesky,
    by_sweeps,
    ridge,
    ridge_with_derivatives,
)
from bayes_reperr.inference.regression.sums import NOISE_FLOOR
from bayes_reperr.models.stations.grid import GridReducer
from bayes_reperr.systems import terrain

SHARED = {
    "log_shape": np.float64(0.7),
    "residual_level": np.float64(-0.5),
    "residual_trend": np.float64(0.4),
    "level": np.array([-1.0, 0.3]),
    "decay": np.array([1.5, 0.5]),
    "level_trend": np.array([0.2, -0.4]),
    "decay_trend": np.array([-0.3, 0.1]),
    "level_power": np.array([0.0, 0.8]),
}


pytestmark = pytest.mark.usefixtures("double_precision")


def small_case(dates=7):
    columns = np.random.default_rng(0).normal(size=(3, dates, 5))
    data = Regressions(
        gram=columns.mT @ columns,
        count=np.full(3, dates),
        pilot=np.array([0.5, 1, 2]),
        log_spacing=np.array([1, 0, -0.5]),
        weight=np.ones(3),
        groups=np.repeat(np.eye(2), 2, axis=0),
        log_rank=np.log([1, 2, 1, 2]),
    )
    return columns[..., :-1], columns[..., -1], data


def test_evidence_equals_quadrature_over_the_full_gaussian():
    X, y, data = small_case()
    shape, scales, precisions = conjugate.conjugate_prior(data, SHARED)

    def evidence(X, y, scale, precision):
        covariance = np.eye(len(y)) + X / precision @ X.T

        def joint(variance):
            likelihood = stats.multivariate_normal.pdf(y, cov=variance * covariance)
            return likelihood * stats.invgamma.pdf(variance, shape, scale=scale)

        return np.log(quad(joint, 0, np.inf, epsabs=0, epsrel=1e-10)[0])

    expected = list(map(evidence, X, y, scales, precisions))
    assert_allclose(log_evidence(data, SHARED), expected, rtol=1e-8)


def test_the_prior_variance_of_a_coefficient_follows_the_pilot_to_its_power():
    data = small_case()[2]
    before, after = (
        own.pilot[:, None] / conjugate.conjugate_prior(own, SHARED)[2]
        for own in (data, data._replace(pilot=3 * data.pilot))
    )
    assert_allclose(after / before, np.tile([1, 1, 3**0.8, 3**0.8], (3, 1)))


def test_the_centre_of_a_prior_owes_nothing_to_the_points_own_series():
    """The last point predicts no other. Its sign leaves the size of the ridge as it is."""
    series = np.random.default_rng(0).normal(size=(200, 4)).cumsum(axis=1)
    groups, guesses = {"previous": np.arange(-1, 3)[:, None]}, np.ones((4, 1, 1))
    before, after = (
        reduce_block("error", own, groups, np.ones(4), guesses=guesses).centre
        for own in (series, series * [1, 1, 1, -1])
    )
    assert_allclose(after[3], before[3])
    assert (after[1:3] < before[1:3] - 0.5).all()


@pytest.mark.parametrize("unused", [0, 30])
@pytest.mark.parametrize("shares", [[1, 1, 1, 1], [1, 0.5, 1, 0.2], [0.5] * 4])
def test_each_point_is_summed_over_its_own_dates(shares, unused):
    """With many unused series, no product of the whole table is formed."""
    rng, groups = np.random.default_rng(0), {"others": np.array([[4, 5], [0, 4], [0, 5], [0, 2]])}
    series, counted = rng.normal(0.3, size=(60, 6 + unused)), rng.random((60, 4)) < shares
    block = reduce_block("error", series, groups, np.ones(4))
    for point, (dates, means, gram) in enumerate(zip(*block.sums(series, counted), strict=True)):
        own = series[counted[:, point]][:, [*groups["others"][point], point]]
        assert dates == len(own)
        assert_allclose(means, own.mean(axis=0))
        assert_allclose(gram, dates * np.cov(own.T, ddof=0) + 60 * NOISE_FLOOR**2 * np.eye(3))


def test_gradient_equals_differentiating_through_the_cholesky_factor():
    gram = small_case()[2].gram
    precision = np.random.default_rng(1).uniform(0.1, 3, (3, 4))

    def plain(gram, precision):
        factor = jnp.linalg.cholesky(
            gram + jax.vmap(jnp.diag)(jnp.pad(precision, ((0, 0), (0, 1))))
        )
        diagonal = jnp.diagonal(factor, axis1=1, axis2=2)
        return 2 * jnp.log(diagonal[:, :-1]).sum(axis=1), diagonal[:, -1] ** 2

    fast, slow = (jax.jit(jax.jacrev(f, 1))(gram, precision) for f in (ridge, plain))
    assert_allclose(fast, slow, atol=1e-12)


@pytest.mark.parametrize("solve", [by_cholesky, by_sweeps])
@pytest.mark.parametrize(("points", "k"), [(1, 1), (19, 8), (5, 31)])
def test_both_ways_to_the_ridges_agree_with_least_squares(solve, points, k):
    """Regressors are nearly alike, fits nearly exact, and precisions from 1e-6 to 1e12.

    The reference never forms a Gram matrix, whose rounding leaves about seven digits here.
    """
    rng = np.random.default_rng(0)
    X = rng.normal(size=(points, 50, 1)) + 1e-2 * rng.normal(size=(points, 50, k))
    columns = np.dstack([X, X[..., 0] + 1e-3 * rng.normal(size=(points, 50))])
    precision = 10 ** rng.uniform(-6, 12, (points, k))
    penalty = np.sqrt(precision)[..., None] * np.eye(k, k + 1)
    R = np.linalg.qr(np.hstack([columns, penalty]), "r")
    diagonal, inverse = abs(R.diagonal(0, 1, 2)), np.linalg.inv(R[:, :k, :k])
    values, slopes = jax.jit(solve)(columns.mT @ columns, precision)
    assert_allclose(values, [2 * np.log(diagonal[:, :k]).sum(axis=1), diagonal[:, k] ** 2], 1e-7)
    assert_allclose(slopes[0], (inverse**2).sum(axis=2), 1e-7)
    assert_allclose(slopes[1], (inverse @ R[:, :k, k:])[..., 0] ** 2, 1e-4)
    indefinite = columns.mT @ columns - np.diag([0] * k + [1e4])
    (_, residuals), _ = jax.jit(solve)(indefinite, precision)
    assert np.isnan(residuals).all()


def test_draws_have_the_conjugate_moments():
    """Within 4.5 standard errors, over 12 means and 48 covariances."""
    X, y, data = small_case(dates=30)
    shape, scale, precision = conjugate.conjugate_prior(data, SHARED)
    rng = np.random.default_rng(0)
    draws = np.array([conjugate.draw(data, SHARED, rng)[0] for _ in range(4000)])
    for i in range(3):
        inverse = np.linalg.inv(X[i].T @ X[i] + np.diag(precision[i]))
        mean = inverse @ X[i].T @ y[i]
        variance = (scale[i] + y[i] @ (y[i] - X[i] @ mean) / 2) / (shape + 15 - 1)
        errors = draws[:, i] - mean
        for values, exact in (errors, 0), (errors[:, None] * errors[..., None], variance * inverse):
            assert np.abs((values.mean(axis=0) - exact) / stats.sem(values)).max() < 4.5


def test_grid_draw_is_the_law_that_its_regressions_define():
    """With every earlier cell as a neighbour and many dates, it is the sample covariance."""
    archive, _ = read_system(terrain((2, 2), ratio=2), 20_000)
    model = GridReducer(archive)(archive)
    parameters = {
        f"{block.name}_{name}": np.full(
            len(block.group_names) if name in conjugate.BY_GROUP else (), 0.0
        )
        for block in (model.truth, model.map)
        for name in conjugate.PRIOR
    }
    law = model.draw(parameters, np.random.default_rng(0)).attractors()
    root = np.vstack([np.pad(law.truth_root, ((0, 0), (0, 4))), law.forecast_root])
    sample = np.cov(np.hstack([archive.truth, archive.forecast]).T)
    # One posterior draw of a covariance differs from the sample's by about 1% here.
    assert_allclose(root @ root.T, sample, rtol=0.05)
    assert_allclose(law.forecast_mean, archive.forecast.mean(axis=0), atol=0.06)


def test_a_box_mean_is_recovered_where_a_coarse_cell_spans_many_fine_ones():
    system = terrain((2, 2), ratio=8, map_noise_sd=0.01)
    archive, _ = read_system(system, 600)
    model = GridReducer(archive)(archive)
    assert model.features.shape[0] < len(archive.fine) / 2
    parameters = {
        f"{block.name}_{name}": np.full(
            len(block.group_names) if name in conjugate.BY_GROUP else (), mean
        )
        for block in (model.truth, model.map)
        for name, (mean, _) in conjugate.PRIOR.items()
    }
    S, exact = model.draw(parameters, np.random.default_rng(0)).map, system.attractors.map
    assert np.abs(S - exact).sum() < 0.2 * exact.sum()


def test_decoupled_regressions_follow_any_one_precision():
    rng = np.random.default_rng(0)
    series, precision = rng.normal(size=(3, 5, 400)), rng.uniform(50, 500, (3, 4))
    gram = series @ series.mT
    values, slopes = ridge_with_derivatives(gram, precision)
    changed = precision * [1, 0.01, 1, 1]
    found = Decoupled(precision, *values, *slopes).ridge(changed)
    assert_allclose(found[0], ridge(gram, changed)[0], rtol=1e-12)
    assert_allclose(found[1] - values[1], ridge(gram, changed)[1] - values[1], rtol=0.01)
