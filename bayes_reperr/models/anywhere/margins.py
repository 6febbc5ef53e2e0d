"""The distribution of each observation by itself, in its own units and under its own family."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from bayes_reperr.inference.evaluation.scores import crps, normal_scores_of
from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.predictive.family import NODES
from bayes_reperr.inference.predictive.protocol import Description


@dataclass(frozen=True, eq=False)
class Margins:
    """Each observation is restore(mean + error_quantile(shift + width u, sd)), for a normal u."""

    families: Sequence[Family]
    variable: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    shift: np.ndarray
    width: np.ndarray

    @classmethod
    def of(
        cls, families: Sequence[Family], variable: np.ndarray, mean: np.ndarray, sd: np.ndarray
    ) -> Self:
        return cls(families, variable, mean, sd, np.zeros(len(sd)), np.ones(len(sd)))

    def given(self, mean: np.ndarray, sd: np.ndarray) -> Self:
        """Once the latent errors are known to have these moments."""
        stretches = np.array([family.stretches for family in self.families])[self.variable]
        return replace(
            self,
            mean=self.mean + ~stretches * mean,
            sd=np.where(stretches, self.sd, sd),
            shift=stretches * mean / self.sd,
            width=np.where(stretches, sd / self.sd, 1),
        )

    def describe(self, levels: Sequence[float]) -> Description:
        mean, sd, zero = np.zeros((3, len(self.sd)))
        quantiles = np.zeros((len(self.sd), len(levels)))
        for family, own in self._each():
            quantiles[own] = self._quantiles(family, own, ndtri(levels))
            mean[own] = self.mean[own]
            sd[own] = self.sd[own]
            zero[own] = family.censors * ndtr(-self.mean[own] / self.sd[own])
            if family.name != Family.name:
                _, weights, values = self._at_nodes(family, own)
                mean[own] = values @ weights
                sd[own] = np.sqrt((values - mean[own, None]) ** 2 @ weights)
        censors = any(family.censors for family in self.families)
        return Description(mean, sd, quantiles, {"probability_of_zero": zero} if censors else {})

    def judge(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probability of a lower value, which is drawn at a point mass; and the CRPS."""
        pit, score = np.zeros((2, len(self.sd)))
        rng = np.random.default_rng(0)
        for family, own in self._each():
            y = observed[own]
            errors = family.transform(observed[own]) - self.mean[own]
            normal = normal_scores_of(family.error_probability(errors, self.sd[own]))
            pit[own] = ndtr((normal - self.shift[own]) / self.width[own])
            pit[own] *= np.where(family.censors & (y <= 0), rng.random(len(y)), 1)
            score[own] = crps(errors, self.sd[own])
            if family.name != Family.name:
                nodes, weights, values = self._at_nodes(family, own)
                score[own] = (
                    2 * ((y[:, None] < values) - ndtr(nodes)) * (values - y[:, None]) @ weights
                )
        return pit, score

    def latent(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The latent errors if nothing is hidden, the log of their slope, and `Family.doubt`."""
        errors, log_slope, doubt = np.zeros((3, len(self.sd)))
        for family, own in self._each():
            values = family.transform(observed[own])
            normal, slope = family.relax((values - self.mean[own]) / self.sd[own])
            errors[own] = self.sd[own] * normal
            doubt[own] = family.doubt(values, values - self.mean[own])
            log_slope[own] = slope + family.log_slope(observed[own])
        return errors, log_slope, doubt

    def _each(self) -> Iterator[tuple[Family, np.ndarray]]:
        for index in np.unique(self.variable):
            yield self.families[index], np.flatnonzero(self.variable == index)

    def _quantiles(self, family: Family, own: np.ndarray, normal: np.ndarray) -> np.ndarray:
        mean, sd, shift, width = (
            x[own, None] for x in (self.mean, self.sd, self.shift, self.width)
        )
        return family.restore(mean + family.error_quantile(shift + width * normal, sd))

    def _at_nodes(self, family: Family, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """Normal scores to integrate over, their weights, and the quantiles there."""
        nodes = NODES[::5]
        return nodes, softmax(-(nodes**2) / 2), self._quantiles(family, own, nodes)
