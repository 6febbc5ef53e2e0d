"""The one driver of NUTS. It tunes itself, and runs on until the chains have converged."""

from dataclasses import dataclass

import jax
import numpy as np

from bayes_reperr.inference.chains import CHAINS, Chains, Tuning
from bayes_reperr.inference.density import (
    Density,
    Evidence,
    Frame,
    Target,
    density_of,
    find_peak,
    whitening,
)
from bayes_reperr.inference.diagnostics import Diagnostics, diagnose

SKETCH_TOLERANCE = 0.05
"""The largest spread of a sketch's error in log density, over the posterior.

To first order, no posterior mean moves by more than this many posterior standard deviations, which
is the Monte Carlo error at the least ESS that counts as converged.
"""
_DRAWS = {"laplace": 300, "adapted": 600}
"""Per chain. The largest R-hat among thousands of latent states needs more."""
_WARMUP = {"laplace": 50, "adapted": 500}
_ACCEPTANCE = (0.75, 0.88, 0.99)
"""The target acceptance rate of each attempt. Divergences send the sampler on to the next."""
_LENGTHS = (1, 1.25, 1.5, 2, 3, 5, 8)
"""The lengths, in multiples of the draws kept, at which convergence is checked."""


@dataclass(frozen=True, eq=False)
class Samples:
    target: Target
    draws: dict[str, np.ndarray]
    """Each (chain, draw, ...)."""
    statistics: dict[str, np.ndarray]
    """Each (chain, draw), under ArviZ's names."""
    diagnostics: Diagnostics
    iterations: int
    """Per chain, after warm-up. The draws are evenly spaced among them."""
    sketch_error: float
    """Zero where the exact density was sampled."""
    frame: Frame


@jax.enable_x64(True)
def sample(target: Target, *, seed: int, draws: int | None = None) -> Samples:
    """Sample a posterior, keeping `draws` per chain. The result says whether it converged."""
    density, start = density_of(target)
    exact, draws = Evidence(jax.device_put(target.data)), draws or _DRAWS[target.metric]
    if target.metric == "adapted":
        return _run(target, density, exact, Frame(start, np.ones_like(start)), draws, seed)

    peak = find_peak(density, exact.data, start)
    frame = whitening(peak)
    nearby = (
        peak.centre + np.random.default_rng(seed).normal(size=(1, 11, len(start))) @ frame.root.T
    )
    for sketch in target.sketches:
        evidence = density.sketched(jax.device_put(sketch), peak)
        if _sketch_error(target, density, evidence, nearby) > 3 * SKETCH_TOLERANCE:
            continue
        samples = _run(target, density, evidence, frame, draws, seed)
        if samples.sketch_error <= SKETCH_TOLERANCE:
            return samples
    return _run(target, density, exact, frame, draws, seed)


def _run(
    target: Target, density: Density, evidence: Evidence, frame: Frame, draws: int, seed: int
) -> Samples:
    collapsed = target.metric == "laplace"
    for attempt, acceptance in enumerate(_ACCEPTANCE, start=1):
        tuning = Tuning(_WARMUP[target.metric] * attempt, acceptance, not collapsed)
        chains = Chains(density, evidence, frame, tuning, np.random.default_rng([seed, attempt]))
        last = acceptance == _ACCEPTANCE[-1]
        for length in _LENGTHS:
            description = f"Sampling {target.name}" + (", further" if chains.length > 0 else "")
            # Other models may call batched LAPACK routines, which deadlock in threads in JAX 0.10.
            chains.extend(int(length * draws), description, threaded=collapsed, tolerant=last)
            if chains.diverged and not last:
                break
            samples = _collect(target, chains, draws)
            hopeless = chains.diverged or samples.sketch_error > SKETCH_TOLERANCE
            if samples.diagnostics.converged or hopeless or length == _LENGTHS[-1]:
                return samples
    raise AssertionError("The last attempt always returns.")


def _collect(target: Target, chains: Chains, draws: int) -> Samples:
    density, evidence = chains.density, chains.evidence
    positions, statistics = chains.thinned(draws)
    flat = jax.device_get(density.parameters(np.concatenate(positions), evidence.data))
    values = {name: a.reshape(CHAINS, draws, *a.shape[1:]) for name, a in flat.items()}
    sampled = {name: values[name] for name, _ in density.shapes}
    diagnostics = diagnose(sampled, int(statistics["diverging"].sum()))
    error = _sketch_error(target, density, evidence, positions)
    values = {name: a for name, a in values.items() if name not in target.unstored}
    return Samples(target, values, statistics, diagnostics, chains.length, error, chains.frame)


def _sketch_error(
    target: Target, density: Density, evidence: Evidence, positions: np.ndarray
) -> float:
    """The spread of the difference between the exact log density and the one that was sampled."""
    if not evidence.correction:
        return 0.0
    exact = Evidence(jax.device_put(target.data))
    errors = [
        density.value_and_gradient(x, exact)[0] - density.value_and_gradient(x, evidence)[0]
        for x in np.concatenate(positions[:, :: 1 + positions.shape[1] // 12])
    ]
    return float(np.nan_to_num(np.std(errors), nan=np.inf))
