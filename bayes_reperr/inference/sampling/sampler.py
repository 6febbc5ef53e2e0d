"""The one driver of NUTS. It tunes itself, and runs on until the chains have converged."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from bayes_reperr.inference.sampling.chains import WATCHED, Chains, Tuning
from bayes_reperr.inference.sampling.density import (
    Correction,
    Density,
    Frame,
    TargetData,
    density_of,
    find_peak,
    whitening,
)
from bayes_reperr.inference.sampling.diagnostics import Diagnostics, diagnose, worst
from bayes_reperr.inference.sampling.records import Arrays, Record, evenly, stacked
from bayes_reperr.inference.sampling.target import CHAINS, Conditionals, Target
from bayes_reperr.threads import in_parallel

SUBSAMPLE_TOLERANCE = 0.05
"""The largest spread of a subsample's error in log density, over the posterior.

To first order, no posterior mean moves by more than this many posterior standard deviations, which
is the Monte Carlo error at the least ESS that counts as converged.
"""
_ROUGHEST = 0.7
"""The largest spread at which a Metropolis test accepts enough moves: about three in five."""
_DRAWS = {"laplace": 300, "adapted": 600}
"""Per chain. The largest R-hat among thousands of latent states needs more."""
_WARMUP = {"laplace": 50, "adapted": 500}
_ACCEPTANCE = (0.75, 0.88, 0.99, 0.999)
"""The target acceptance rate of each attempt. Divergences send the sampler on to the next."""
_LENGTHS = (1, 1.25, 1.5, 2, 3, 5, 8)
"""The lengths, in multiples of the draws kept, at which convergence is checked."""
_LONGER = (11, 15, 20, 28, 40)
"""The further lengths to check where latent values slow the chains."""


@dataclass(frozen=True, eq=False)
class Samples:
    target: Target
    draws: dict[str, np.ndarray]
    """Each (chain, draw, ...)."""
    statistics: dict[str, np.ndarray]
    """Each (chain, draw), under ArviZ's names."""
    diagnostics: Diagnostics
    iterations: int
    """Per chain, after warm-up. The draws are evenly spaced among them. Resampling takes none."""
    subsample_error: float
    """Zero where the exact density was sampled."""
    frame: Frame
    positions: np.ndarray
    """The draws as flat, unconstrained vectors."""
    watched: Arrays = field(default_factory=dict)
    """From the Gibbs sweeps between the moves, each (chain, draw, ...)."""
    recorded: Arrays = field(default_factory=dict)
    """Whole draws of the rest of the model, each (chain, fewer draws, ...)."""
    means: Arrays = field(default_factory=dict)
    derived: Diagnostics | None = None
    """Those of what is `watched`, with the ESS that the whole draws keep."""


@jax.enable_x64(True)
def sample(target: Target, *, seed: int, draws: int | None = None) -> Samples:
    """Sample a posterior, keeping `draws` per chain. The result says whether it converged."""
    density, start = density_of(target)
    exact = TargetData(jax.device_put(target.data))
    draws = draws or target.draws or _DRAWS[target.metric]
    if target.metric == "adapted":
        return _Job(target, density, exact, draws, seed).run(
            exact, Frame(start, np.ones_like(start))
        )

    with threadpool_limits(1):  # LAPACK's own threads only slow matrices as small as these.
        rough = target.rough and whitening(find_peak(density, jax.device_put(target.rough), start))
        peak = find_peak(density, exact.data, rough or start)
        job = _Job(target, density, exact, draws, seed)
        if target.latent:
            return job.run(exact, whitening(peak))
    return with_whole_draws(job.about(peak), seed)


def with_whole_draws(samples: Samples, seed: int) -> Samples:
    """Complete some of the draws with the `rest` of a model that has no latent values."""
    target = samples.target
    draws = samples.positions.shape[1]
    if not target.rest:
        return samples

    def complete(chain: int) -> tuple[Arrays, Arrays]:
        chain_draws = {target.prefix + name: x[chain] for name, x in samples.draws.items()}
        kept = evenly(int(target.recorded * draws), draws)
        watched = []
        whole = []
        for index, rest in enumerate(swept(target, chain_draws, rngs[chain], target.sweeps)):
            watched.append(rest.watched())
            if index in kept:
                whole.append(rest.recorded())
        return stacked(watched), stacked(whole)

    rngs = [np.random.default_rng([seed, 7, chain]) for chain in range(CHAINS)]
    with threadpool_limits(1):
        watched, whole = map(stacked, zip(*in_parallel(complete, range(CHAINS)), strict=True))
    return replace(samples, recorded=whole, derived=_of_whole_draws(watched, target.recorded))


def swept(
    target: Target, draws: Arrays, rng: np.random.Generator, sweeps: int = 1
) -> Iterator[Conditionals]:
    """The rest of a model after so many sweeps for each of these draws, and one to begin with."""
    assert target.rest
    rest = target.rest(rng)
    rest.sweep({name: values[0] for name, values in draws.items()})
    for values in zip(*draws.values(), strict=True):
        for _ in range(sweeps):
            rest.sweep(dict(zip(draws, values, strict=True)))
        yield rest


def _of_whole_draws(watched: Arrays, share: float) -> Diagnostics:
    """Keeping a share of n draws adds at most 1 / (share n) - 1 / n to one over the ESS."""
    diagnostics = diagnose(watched, 0)
    chains, draws = next(iter(watched.values())).shape[:2]
    lost = (1 / share - 1) / (chains * draws)
    return replace(
        diagnostics,
        ess_bulk=1 / (1 / diagnostics.ess_bulk + lost),
        ess_tail=1 / (1 / diagnostics.ess_tail + lost),
    )


@dataclass(frozen=True)
class _Job:
    target: Target
    density: Density
    exact: TargetData
    draws: int
    seed: int

    def about(self, peak: Correction) -> Samples:
        """Sample on the cheapest subsample that is accurate enough, or with a Metropolis test."""
        frame = whitening(peak)
        rng = np.random.default_rng(self.seed)
        nearby = peak.centre + rng.normal(size=(1, 11, len(peak.centre))) @ frame.root.T
        rough = None
        for subsample in self.target.subsamples:
            subsample = (
                subsample(self.density.unpack(peak.centre)) if callable(subsample) else subsample
            )
            evidence = self.density.subsampled(jax.device_put(subsample), peak)
            error = self._subsample_error(evidence, nearby)
            rough = rough or (evidence if error < _ROUGHEST else None)
            if error > 1.5 * SUBSAMPLE_TOLERANCE:
                continue
            samples = self.run(evidence, frame)
            if samples.subsample_error <= SUBSAMPLE_TOLERANCE:
                return samples
            if samples.subsample_error < _ROUGHEST:  # Its draws then try the next one more fairly.
                nearby = samples.positions
        if rough and (samples := self.run(rough, frame, self.exact)).diagnostics.converged:
            return samples
        return self.run(self.exact, frame)

    def run(self, evidence: TargetData, frame: Frame, exact: TargetData | None = None) -> Samples:
        target = self.target
        collapsed = self.target.metric == "laplace"
        lengths = _LENGTHS + _LONGER * target.latent
        for attempt, acceptance in enumerate(_ACCEPTANCE, start=1):
            last = acceptance == _ACCEPTANCE[-1]
            rng = np.random.default_rng([self.seed, attempt])
            tuning = Tuning(_WARMUP[target.metric] * attempt, acceptance, not collapsed)
            gibbs = [
                (target.rest(chain_rng), Record(int(target.recorded * self.draws)))
                for chain_rng in rng.spawn(CHAINS)
                if target.rest and target.latent
            ]
            chains = Chains(
                self.density,
                evidence,
                frame,
                tuning,
                rng,
                exact,
                gibbs,
                target.prefix,
                target.sweeps,
            )
            for length in lengths:
                label = f"Sampling {target.name}" + (", further" if chains.length > 0 else "")
                # Other models may call batched LAPACK routines, which JAX 0.10 cannot thread.
                chains.extend(int(length * self.draws), label, threaded=collapsed, tolerant=last)
                if chains.diverged and not last:
                    break
                samples = self._collect(chains)
                hopeless = chains.diverged or samples.subsample_error > SUBSAMPLE_TOLERANCE
                if samples.diagnostics.converged or hopeless or length == lengths[-1]:
                    return samples
        raise AssertionError("The last attempt always returns.")

    def _collect(self, chains: Chains) -> Samples:
        positions, statistics = chains.thinned(self.draws)
        flat = self.density.parameters(np.concatenate(positions), chains.evidence.data)
        values = {
            k: a.reshape(CHAINS, self.draws, *a.shape[1:]) for k, a in jax.device_get(flat).items()
        }
        names = [name for name in statistics if name.startswith(WATCHED)]
        watched = {name.removeprefix(WATCHED): statistics.pop(name) for name in names}
        sampled = {name: values[name] for name, _ in self.density.shapes}
        diagnostics = diagnose(sampled, int(statistics["diverging"].sum()))
        derived = _of_whole_draws(watched, self.target.recorded) if watched else None
        records = [record for _, record in chains.gibbs]
        means = stacked([record.means for record in records]) if records else {}
        return Samples(
            self.target,
            {name: a for name, a in values.items() if name not in self.target.unstored},
            statistics,
            worst([diagnostics, *filter(None, [derived])]),
            chains.length,
            0.0 if chains.exact else self._subsample_error(chains.evidence, positions),
            chains.frame,
            positions,
            watched,
            stacked([stacked(record.draws) for record in records]) if records else {},
            {name: of_chains.mean(axis=0) for name, of_chains in means.items()},
            derived,
        )

    def _subsample_error(self, evidence: TargetData, positions: np.ndarray) -> float:
        """The spread of the difference between the exact log density and the one sampled."""
        if evidence is self.exact:
            return 0.0
        value = self.density.value_and_gradient
        errors = [
            value(x, self.exact)[0] - value(x, evidence)[0]
            for x in np.concatenate(positions[:, :: 1 + positions.shape[1] // 12])
        ]
        return float(np.nan_to_num(np.std(errors), nan=np.inf))
