"""The sampler on posteriors that are known exactly."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from builders import read_system
from numpyro.distributions import Gamma, Normal, Poisson

from bayes_reperr.inference.sampling.diagnostics import diagnose, monte_carlo_error
from bayes_reperr.inference.sampling.sampler import SUBSAMPLE_TOLERANCE, sample
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.models.stations.grid import GridReducer
from bayes_reperr.systems import terrain


def poisson(counts):
    numpyro.sample("counts", Poisson(numpyro.sample("rate", Gamma(2.0, 1.0))), obs=counts)


@pytest.mark.parametrize("metric", ["laplace", "adapted"])
def test_skewed_conjugate_posterior(metric):
    """Gamma(5, 4), whose mode is not its mean, to 4 Monte Carlo standard errors."""
    result = sample(Target(poisson, np.array([0, 1, 2]), "a rate", metric=metric), seed=0)
    rate = result.draws["rate"]
    assert result.diagnostics.converged
    assert rate.dtype == np.float64
    for values, exact in (rate, 5 / 4), ((rate - 5 / 4) ** 2, 5 / 16):
        assert abs(values.mean() - exact) < 4 * monte_carlo_error(values)
    assert jnp.zeros(1).dtype == np.float32, "the caller's precision must be left alone"


@pytest.mark.slow
def test_subsample_gives_the_posterior_of_the_exact_density():
    """Each mean agrees to 4 Monte Carlo standard errors."""
    archive, _ = read_system(terrain((4, 5)), 400)
    target = GridReducer(archive)(archive).truth.target
    subsampled, exact = sample(target, seed=0), sample(replace(target, subsamples=()), seed=1)
    assert 0 == exact.subsample_error < subsampled.subsample_error <= SUBSAMPLE_TOLERANCE
    for name, a in subsampled.draws.items():
        b = exact.draws[name]
        error = np.hypot(monte_carlo_error(a), monte_carlo_error(b))
        assert (abs(a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))) < 4 * error).all(), name


def test_a_posterior_with_a_cliff_is_not_called_converged():
    def cliff(edge):
        x = numpyro.sample("x", Normal())
        numpyro.factor("cliff", jnp.where(x > edge, jnp.nan, 0.0))

    assert not sample(Target(cliff, 0.5, "a cliff"), seed=0, draws=100).diagnostics.converged


def test_diagnostics_catch_each_kind_of_failure():
    good = np.random.default_rng(0).normal(size=(4, 500))
    assert diagnose({"x": good}, 0).converged
    assert not diagnose({"x": good}, 1).converged
    for bad in good + np.arange(4)[:, None], good[:, :50], np.where(good > 3, np.nan, good):
        assert not diagnose({"x": bad}, 0).converged


def test_a_metropolis_test_makes_up_for_a_rough_subsample():
    """The subsample's wave would raise the mean by 0.2. It is met to 4 Monte Carlo errors."""

    def wavy(height):
        x = numpyro.sample("x", Normal())
        numpyro.factor("wave", height * (jnp.sin(x) - x))

    result = sample(Target(wavy, 0.0, "a wave", subsamples=[-0.45]), seed=0, draws=1000)
    x, lp = result.draws["x"], result.statistics["lp"]
    assert (lp + x**2 / 2).std() > 0.1, "the chain should have run on the subsample"
    assert 4 * monte_carlo_error(x) < 0.15
    for values, exact in (x, 0), (x**2, 1):
        assert abs(values.mean() - exact) < 4 * monte_carlo_error(values)


def test_a_posterior_much_wider_than_its_peak_needs_no_longer_chains():
    """Nearly Laplace's law, beside 20 normals. Its variance is met to 4 Monte Carlo errors."""

    def pointed(rounding):
        numpyro.sample("rest", Normal().expand([20]))
        x = numpyro.sample("x", Normal(0, 5))
        numpyro.factor("point", -jnp.hypot(rounding, x))

    results = [sample(Target(pointed, 0.05, "a point"), seed=seed) for seed in range(4)]
    grid, squares = np.linspace(-30, 30, 6001), np.concatenate([r.draws["x"] ** 2 for r in results])
    exact = np.average(grid**2, weights=np.exp(-np.hypot(0.05, grid) - grid**2 / 50))
    assert abs(squares.mean() - exact) < 4 * monte_carlo_error(squares)
    assert np.mean([r.iterations for r in results]) < 800, "without widening, it is about 1500"
