"""States sampled under a mixture, a nonlinear map and heavy tails, against exact answers.

NUTS knows only the densities. The mixture's closed form and the quadrature use no samples.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import logsumexp
from numpyro.distributions import Normal
from scipy.special import ndtr, softmax
from scipy.stats import norm, t

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.series.cycles import Cycles
from bayes_reperr.inference.families.error_model import ErrorModel
from bayes_reperr.inference.families.student import Student
from bayes_reperr.inference.predictive.family import FamilyPredictive
from bayes_reperr.inference.predictive.gaussian import DensePredictive
from bayes_reperr.inference.sampling.sampler import sample
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.inference.states.family_chain import FamilyStates
from bayes_reperr.inference.states.mixture_draws import MixtureStates
from bayes_reperr.models.stations.mixture.components import gaussian_sum, normal_cloud
from bayes_reperr.systems import NonGaussianSystem, folded, two_regimes
from bayes_reperr.theory import converse_mixture
from bayes_reperr.theory.linalg import Array
from bayes_reperr.validation.checks import CONTROLS, NON_GAUSSIAN, Check, Sampled, convergence

_DRAWS = 4000
_INSTRUMENT_SD = 0.5
_FIRST = np.arange(1)


class _Problem(NamedTuple):
    """Two independent truths: one seen through an observation, and one through its forecast."""

    report: float
    forecast: float


def _sample(
    system: NonGaussianSystem, problem: _Problem, name: str, seed: int
) -> tuple[np.ndarray, np.ndarray, Check]:
    """x_f given the observation, and the observed true value given the forecast."""
    weights, means, covariances = system.truth
    whiten = np.linalg.inv(np.linalg.cholesky(covariances))
    heights = np.log(weights * np.linalg.det(whiten))

    def model(problem: _Problem) -> None:
        flat = Normal(0, 5).expand((2, 2)).mask(False)
        truths: Array = numpyro.sample("truths", flat)
        white = jnp.einsum("kij,tkj->tki", whiten, truths[:, None] - means[None])
        numpyro.factor("prior", logsumexp(heights[None] - (white**2).sum(2) / 2, axis=1).sum())
        images = system.map(truths)[:, 0]
        noise = numpyro.sample("noise", Normal())
        numpyro.deterministic("forecast", images[0] + system.map_noise_sd * noise)
        numpyro.sample("y", Normal(truths[0, 0], _INSTRUMENT_SD), obs=problem.report)
        numpyro.sample("x_f", Normal(images[1], system.map_noise_sd), obs=problem.forecast)

    samples = sample(Target(model, problem, name, metric="adapted"), seed=seed, draws=_DRAWS)
    return samples.draws["forecast"], samples.draws["truths"][..., 1, 0], convergence(name, samples)


def _checks(name: str, draws: np.ndarray, exact: tuple[float, ...], cut: float) -> Iterator[Check]:
    """`exact` holds the mean, the variance and the probability below `cut`."""
    sampled = {"mean": draws, "variance": (draws - draws.mean()) ** 2, f"P(< {cut})": draws < cut}
    for (what, values), value in zip(sampled.items(), exact, strict=True):
        yield Sampled.from_chains(1.0 * values).agrees(NON_GAUSSIAN, f"{name}: {what}", value)


def regimes(seed: int) -> Iterator[Check]:
    """Given this observation, x_f has a mode in each regime. The forecast lies between the two."""
    system = two_regimes()
    problem = _Problem(0.6, 0.3)
    cut = 0.4
    S = np.full((1, 2), 0.5)
    Q = system.map_noise_sd**2
    state, truth, converged = _sample(system, problem, "state, two regimes", seed)
    yield converged

    joint = system.truth.joined(S, 0, Q).joined(np.eye(1, 3), 0, _INSTRUMENT_SD**2).marginal([2, 3])
    converse = converse_mixture(system.truth, S, np.array([problem.forecast]), map_noise=Q)
    cases = {
        "regimes, x_f given y (bimodal)": (state, joint.given([1], np.array([problem.report]))),
        "regimes, H x_t given x_f": (truth, converse.marginal([0])),
    }
    for name, (draws, mixture) in cases.items():
        below = mixture.weights @ ndtr(
            (cut - mixture.means[:, 0]) / np.sqrt(mixture.covariances[:, 0, 0])
        )
        yield from _checks(
            name, draws, (mixture.mean.item(), mixture.covariance.item(), below), cut
        )

    mean, expected = joint.mean
    ((Pf, cross), (_, spread)) = joint.covariance
    blue = norm(
        mean + cross / spread * (problem.report - expected), (Pf - cross**2 / spread) ** 0.5
    )
    between = Sampled.from_chains(1.0 * (np.abs(state - cut) < 0.4))
    share = blue.cdf(cut + 0.4) - blue.cdf(cut - 0.4)
    yield between.differs(CONTROLS, "regimes: BLUE's probability between the modes", share)


def nonlinear_map(seed: int) -> Iterator[Check]:
    """Two branches of the fold give this forecast, so that the truth given it is bimodal."""
    system = folded()
    problem = _Problem(0.6, 0.5)
    state, truth, converged = _sample(system, problem, "state, folded map", seed)
    yield converged

    axis, cut = np.arange(-5.99, 6, 0.02), -0.5  # The cut lies midway between two nodes.
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    prior = system.truth.log_density(grid)
    first = grid[:, 0]
    image = system.map(grid)[:, 0]
    sd = system.map_noise_sd
    w = softmax(prior + norm.logpdf(problem.report, first, _INSTRUMENT_SD))
    of_state = w @ image, w @ (image - w @ image) ** 2 + sd**2, w @ ndtr((0.2 - image) / sd)
    w = softmax(prior + norm.logpdf(problem.forecast, image, sd))
    of_truth = w @ first, w @ (first - w @ first) ** 2, w @ (first < cut)
    yield from _checks("fold, x_f given y", state, of_state, 0.2)
    yield from _checks("fold, H x_t given x_f (bimodal)", truth, of_truth, cut)

    # The same, by the Gaussian sum that a fit predicts and analyses with.
    rng = np.random.default_rng(seed)
    joint = gaussian_sum(system.truth, system.map, np.array([[sd**2]]), normal_cloud(2048, 2), 0.15)
    seen = MixtureStates(joint.joined(np.eye(1, 3), 0, _INSTRUMENT_SD**2).marginal([3, 2]), _FIRST)
    state = seen.sample(np.array([[problem.report]]), None, _DRAWS // 4, rng)[..., 0, 0]
    truth = joint.given([2], np.array([problem.forecast])).draw(_DRAWS, rng)[:, 0].reshape(4, -1)
    yield from _checks("Gaussian sum, x_f given y", state, of_state, 0.2)
    yield from _checks("Gaussian sum, H x_t given x_f (bimodal)", truth, of_truth, cut)


def heavy_tails(seed: int) -> Iterator[Check]:
    """The sampler of `assimilate`, on a standard normal state with one far observation of it."""
    family = Student(4)
    dates = Dates(np.arange(1))
    identity = np.ones((1, 1))
    y = 4.0
    mean = np.zeros(1), identity, np.zeros(1), Cycles.over((), dates), np.zeros((1, 0))
    observations = FamilyPredictive(DensePredictive(*mean, identity), ErrorModel(family))
    posterior = FamilyStates(observations, identity, _FIRST, np.zeros(1))
    rng = np.random.default_rng(seed)
    state = posterior.sample(y * identity, dates, _DRAWS // 4, rng)[..., 0, 0]

    x = np.arange(-7.99, 8, 0.02)
    variance = family.covariance(identity).item()
    w = softmax(norm.logpdf(x) + t.logpdf(y, 4, x, np.sqrt(variance / t.var(4))))
    yield from _checks(
        "heavy tails, x_f given y", state, (w @ x, w @ (x - w @ x) ** 2, w @ (x < 1)), 1
    )
    blue = y / (1 + variance)
    yield Sampled.from_chains(state).differs(CONTROLS, "heavy tails: BLUE's mean", blue)
