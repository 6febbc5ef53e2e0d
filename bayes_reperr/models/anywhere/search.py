"""Find the mode of all the coefficients by Fisher scoring, and keep the sums that hold there."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.observations import Observations
from bayes_reperr.inference.families.family import Family
from bayes_reperr.models.anywhere.design import Design
from bayes_reperr.models.anywhere.effects import FINE, SHADOW
from bayes_reperr.models.anywhere.hierarchy import Hierarchy
from bayes_reperr.models.anywhere.kernel import variance
from bayes_reperr.models.anywhere.latent import Latent, transformed
from bayes_reperr.models.anywhere.likelihood import Likelihood, Terms
from bayes_reperr.models.anywhere.sums import Quadratic
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.progress import stage

MOST_PASSES = 60
_DRAWN_PASSES = 12
"""Those in which any hidden values are drawn anew. They are then held, so that the search ends."""
_LONGEST_STEP = 1.0
"""In the logs and logits of an observation's aspects."""
_SETTLED, _NEARLY_SETTLED = 0.02, 0.1
"""The mean square of a step that ends the search, in the coefficients' posterior deviations.

The second serves after many passes, since on few observations the simulated information is rough.
"""
_ROUGH = (25_000, 200_000)
"""With several times as many observations, the search first settles on about so many."""
_REMEMBERED, _OTHER_PRIOR = 4, 0.25
"""Steps that an extrapolation rests on; and a change in a log deviation that outdates them."""


class Start(NamedTuple):
    """Where a search begins. The hierarchies hold the sums of any earlier observations."""

    hierarchies: Mapping[str, Hierarchy]
    points: Mapping[str, np.ndarray]
    families: Sequence[Family]
    near: bool = False
    """Whether it comes from an earlier search."""
    dispersion: float = 1.0

    @classmethod
    def of(cls, design: Design, families: Sequence[Family]) -> "Start":
        hierarchies = {part: Hierarchy.empty(groups) for part, groups in design.groups.items()}
        points = {
            part: np.zeros(len(hierarchy.sums.pull)) for part, hierarchy in hierarchies.items()
        }
        for group in design.groups["covariance"]:
            points["covariance"][group.columns] = -0.4 * (group.name == "constant")
        return cls(hierarchies, points, families)


@dataclass(frozen=True, eq=False)
class Mode:
    hierarchies: dict[str, Hierarchy]
    """By part, with the sums of all the observations."""
    terms: Terms
    points: dict[str, np.ndarray]
    """Where those were taken."""
    dispersion: float
    fold: np.ndarray
    window: np.ndarray
    """These two are each observation's."""
    latent: Latent
    passes: int
    settled: bool


def searched(
    spec: ModelSpec, families: Sequence[Family], observations: Observations, seed: int
) -> tuple[Design, Mode]:
    """The design and the posterior mode, from observations in their own units."""
    latent = transformed(families, observations)
    design = Design.of(latent, latent["value"] - latent["forecast"], spec.variance, spec.cycles)
    return design, find_mode(design, latent, Start.of(design, families), seed)


def find_mode(
    design: Design, observations: Observations, start: Start, seed: int, *, fresh: bool = True
) -> Mode:
    """The posterior mode, for transformed observations.

    A start that is not `fresh` keeps its families and dispersion.
    """
    for count in (count for count in _ROUGH if fresh and len(observations) > 3 * count):
        rough = _search(
            design,
            some_of(observations, count, seed),
            start,
            seed,
            fresh=True,
            tolerance=3 * _SETTLED,
        )
        hierarchies = {
            p: start.hierarchies[p].given(start.hierarchies[p].sums, hierarchy.sd)
            for p, hierarchy in rough.hierarchies.items()
        }
        points = {part: hierarchy.mean for part, hierarchy in rough.hierarchies.items()}
        start = Start(
            hierarchies, points, rough.latent.families, near=True, dispersion=rough.dispersion
        )
    return _search(design, observations, start, seed, fresh=fresh, tolerance=_SETTLED)


def some_of(observations: Observations, count: int, seed: int) -> Observations:
    """Whole windows, where those are small enough, so that close pairs of observations remain."""
    rng = np.random.default_rng(seed)
    window = np.unique(observations["window"], return_inverse=True)[1]
    chosen = np.flatnonzero(window < max(5, (window.max() + 1) * count // len(observations)))
    return observations.where(np.sort(rng.permutation(chosen)[: 2 * count]))


def _search(
    design: Design,
    observations: Observations,
    start: Start,
    seed: int,
    *,
    fresh: bool,
    tolerance: float,
) -> Mode:
    likelihood = Likelihood.of(design, observations)
    rng = np.random.default_rng([seed, 20])
    unit = design.each("unit", observations)
    base = observations["forecast"] + design.each("centre", observations)
    bases = likelihood.bases
    points = dict(start.points)
    shared = design.columns("shared")
    real = np.arange(len(points["bias"])) < design.columns(SHADOW).start
    dispersion = start.dispersion
    current = dict(start.hierarchies)

    def expected() -> np.ndarray:
        return np.asarray(base + unit * design.bias(bases, points["bias"]))

    def longest(step: np.ndarray) -> float:
        return float(max(np.abs(likelihood.aspects(step)).max(), np.abs(step[shared]).max()))

    latent = Latent.of(start.families, observations, expected(), unit)
    normal = rng.standard_normal((len(real), 1))
    drawn = np.zeros(len(observations))
    steps = _Extrapolation()
    terms = None

    with stage("Finding the likeliest covariance", MOST_PASSES) as advance:
        for passes in range(1, MOST_PASSES + 1):
            mean = expected()
            point = points["covariance"]
            sd = unit * np.sqrt(
                variance(likelihood.aspects(point), point[shared]) + likelihood.marks.noise
            )
            if drawing := latent.hides and passes <= _DRAWN_PASSES:
                if terms:
                    kept = latent.families
                    latent = latent.drawn(mean, sd, terms.whitening.multiply(1 / unit).tocsr(), rng)
                    latent = latent if fresh else replace(latent, families=kept)
                steps = _Extrapolation()
            latent = latent.with_tails(mean, sd) if fresh and passes > 1 else latent
            terms = likelihood.terms(np.c_[latent.errors(mean, sd) / unit, drawn], point)

            about = points | {"bias": real * points["bias"]}
            if fresh and passes > 2 - start.near:
                dispersion = terms.dispersion(current["covariance"])
            for part, hierarchy in current.items():
                new = terms.total(part, dispersion).about(about[part])
                current[part] = hierarchy = hierarchy.given(
                    Quadratic.total([start.hierarchies[part].sums, new])
                )
                if passes > 2 or start.near:
                    current[part] = hierarchy.given(hierarchy.sums, hierarchy.stepped())
            size = max(
                hierarchy.mean_square(hierarchy.mean - points[part])
                for part, hierarchy in current.items()
            )
            advance(1)
            small = size < (tolerance if passes < MOST_PASSES / 3 else _NEARLY_SETTLED)
            if settled := small and passes > 3 - 2 * start.near and not drawing:
                break
            points = {part: hierarchy.mean for part, hierarchy in current.items()}
            points["covariance"] = point + steps.step(point, current["covariance"], longest)
            departure = current["bias"].departures(normal)[:, 0]
            drawn = np.sum(
                [bases[aspect] @ departure[design.columns(aspect)] for aspect in (FINE, SHADOW)],
                axis=0,
            )
        advance(MOST_PASSES - passes)
    assert terms
    return Mode(
        current,
        terms,
        about,
        dispersion,
        likelihood.fold,
        observations["window"],
        latent,
        passes,
        bool(settled),
    )


class _Extrapolation:
    """Anderson's (1965) acceleration. Scoring alone is slow where errors are not Gaussian."""

    def __init__(self) -> None:
        self._history: list[tuple[np.ndarray, np.ndarray]] = []
        self._sd = np.ones(1)
        self._share = 1.0

    def step(
        self, point: np.ndarray, posterior: Hierarchy, longest: Callable[[np.ndarray], float]
    ) -> np.ndarray:
        """A step towards the posterior mean. An extrapolation must lead that way, not too far."""
        if np.abs(np.log(posterior.sd / self._sd)).max() > _OTHER_PRIOR:
            self._history = []
        self._sd = posterior.sd
        step = posterior.mean - point
        self._history = [*self._history[-_REMEMBERED:], (point, step)]
        moves, changes = (
            np.diff(sequence, axis=0).T for sequence in zip(*self._history, strict=True)
        )
        weighted = posterior.times(changes)
        slope = posterior.times(step[:, None])[:, 0]
        products = changes.T @ weighted
        shares = np.linalg.lstsq(products + 1e-2 * np.diag(products.diagonal()), step @ weighted)[0]
        if len(self._history) > 1:  # A step that turns back shows that the last one overshot.
            turns = self._history[-2][1] @ slope < 0
            self._share = max(self._share / 2, 0.1) if turns else min(1.5 * self._share, 1)
        better = self._share * (step - changes @ shares) - moves @ shares
        if longest(better) <= _LONGEST_STEP and better @ slope > self._share * step @ slope / 2:
            return np.asarray(better)
        self._history = self._history[-1:]
        return np.asarray(self._share * step / max(longest(step) / _LONGEST_STEP, 1))
