"""NUTS on the latent truth given observations, against BLUE, G1 and G2.

The sampled route knows only the prior of x_t and the likelihood of y. It forms no gain.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import numpyro
from numpyro.distributions import Normal

from bayes_reperr import theory
from bayes_reperr.inference.sampling.sampler import Samples, sample
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.systems import GaussianSystem, example_a, example_b, example_c
from bayes_reperr.theory.linalg import Array
from bayes_reperr.validation.checks import CONTROLS, CORRECTIONS, STATE, Check, Sampled, convergence

_DRAWS = 2500


class _Problem(NamedTuple):
    mean: Array
    root: Array
    operator: Array
    error_sd: Array
    observed: Array


def _latent_truth(problem: _Problem) -> None:
    white = numpyro.sample("white", Normal().expand(problem.root.shape[1:]))
    truth = numpyro.deterministic("truth", problem.mean + problem.root @ white)
    numpyro.sample("y", Normal(problem.operator @ truth, problem.error_sd), obs=problem.observed)


def _posterior(system: GaussianSystem, observed: np.ndarray, seed: int) -> Samples:
    """Each row of `observed` is one observation from every site, of the same truth."""
    H, _, Ri = system.network
    attractors = system.attractors
    times = len(observed)
    sd = np.tile(np.sqrt(Ri.diagonal()), times)
    problem = _Problem(
        attractors.truth_mean, attractors.truth_root, np.tile(H, (times, 1)), sd, observed.ravel()
    )
    return sample(Target(_latent_truth, problem, "the state"), seed=seed, draws=_DRAWS)


def one_cycle(name: str, seed: int) -> Iterator[Check]:
    """The variance over an example's forecast points; the mean, covariance and gain at one."""
    system = {
        "A": example_a,
        "B": example_b,
        "C": lambda: example_c(beta=1 / 6, instrument_variance=0.1),
    }[name]()
    H, Hf, Ri = system.network
    mt, Z, S, _, _ = system.attractors
    y = np.cos(np.arange(len(H)))
    forms = system.closed_forms()
    samples = _posterior(system, y[None], seed)
    truth = samples.draws["truth"]
    forecast, seen = ((x := truth @ A.T) - x.mean(axis=(0, 1)) for A in (S, H))
    yield convergence(f"state, example {name}", samples)

    Pf = forms.forecast_covariance
    Pfb = forms.forecast_bias_covariance
    G1 = forms.truth_gain
    G2 = forms.forecast_gain
    K = theory.kalman_gain(Z @ Z.T, H, Ri)
    innovation = y - H @ mt
    routes = {
        "BLUE": (
            S @ (mt + K @ innovation),
            S @ theory.analysis_covariance(Z @ Z.T, H, Ri, K) @ S.T,
            S @ K,
        ),
        "G1": (S @ mt + G1 @ innovation, Pf - G1 @ H @ forms.cross_covariance.T, G1),
        "G2": (forms.analysis(y), Pf - G2 @ (Hf @ Pf + Pfb.T), G2),
    }
    mean = Sampled.from_chains(truth @ S[0])
    variance = Sampled.from_chains((forecast**2).mean(axis=-1))
    # The posterior covariance of x_f with H x_t is G R_i, so the samples hold the gain.
    gain = Sampled.from_chains(forecast[..., 0] * seen[..., 0] / Ri[0, 0])
    for route, (analysis, covariance, G) in routes.items():
        yield mean.agrees(STATE, f"{name}: mean, by {route}", analysis[0])
        yield variance.agrees(STATE, f"{name}: variance, by {route}", covariance.diagonal().mean())
        if len(S) > 1:
            neighbours = Sampled.from_chains(forecast[..., 0] * forecast[..., 1])
            yield neighbours.agrees(STATE, f"{name}: covariance, by {route}", covariance[0, 1])
        yield gain.agrees(STATE, f"{name}: gain, by {route}", G[0, 0])

    if name == "C":  # In A and B, dropping P_fb happens to leave G2 as it is.
        Rf = forms.observation_error
        Pbb = forms.bias_covariance
        for control, R in {"G2 without P_fb": Rf + Pbb, "R_f = R_i": Ri}.items():
            wrong = forms.forecast_mean + theory.kalman_gain(Pf, Hf, R) @ innovation
            yield mean.differs(CONTROLS, f"C: mean, by {control}", wrong[0])


def two_cycles(seed: int) -> Iterator[Check]:
    """Example A after y = 1 and y = 3, with the identity as dynamics."""
    system = example_a()
    samples = _posterior(system, np.array([[1.0], [3.0]]), seed)
    forms = system.closed_forms()
    mean = Sampled.from_chains(samples.draws["truth"] @ system.attractors.map[0])
    yield convergence("state, two cycles", samples)
    yield mean.agrees(CORRECTIONS, "A: the second cycle's mean is 17/14", 17 / 14)

    state = forms.forecast_mean
    B = forms.forecast_covariance
    H = forms.corrected_operator
    R = forms.observation_error
    for y in (1.0, 3.0):
        K = theory.kalman_gain(B, H, R)
        state = state + K @ (y - system.network.forecast_operator @ state - forms.bias(state))
        B = theory.analysis_covariance(B, H, R, K)
    yield mean.differs(CORRECTIONS, "A: reusing the climatological R_f misses it", state[0])
