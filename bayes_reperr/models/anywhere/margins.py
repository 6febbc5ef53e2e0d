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
        """The margins, once the latent errors are known to have these moments."""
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
        for family, members in self._each():
            quantiles[members] = self._quantiles(family, members, ndtri(levels))
            mean[members] = self.mean[members]
            sd[members] = self.sd[members]
            zero[members] = family.censors * ndtr(-self.mean[members] / self.sd[members])
            if family.name != Family.name:
                _, weights, values = self._at_nodes(family, members)
                mean[members] = values @ weights
                sd[members] = np.sqrt((values - mean[members, None]) ** 2 @ weights)
        censors = any(family.censors for family in self.families)
        return Description(mean, sd, quantiles, {"probability_of_zero": zero} if censors else {})

    def judge(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probability of a lower value, which is drawn at a point mass; and the CRPS."""
        pit, score = np.zeros((2, len(self.sd)))
        rng = np.random.default_rng(0)
        for family, members in self._each():
            y = observed[members]
            errors = family.transform(observed[members]) - self.mean[members]
            normal = normal_scores_of(family.error_probability(errors, self.sd[members]))
            pit[members] = ndtr((normal - self.shift[members]) / self.width[members])
            pit[members] *= np.where(family.censors & (y <= 0), rng.random(len(y)), 1)
            score[members] = crps(errors, self.sd[members])
            if family.name != Family.name:
                nodes, weights, values = self._at_nodes(family, members)
                score[members] = (
                    2 * ((y[:, None] < values) - ndtr(nodes)) * (values - y[:, None]) @ weights
                )
        return pit, score

    def latent(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The latent errors if nothing is hidden, the log of their slope, and `Family.doubt`."""
        errors, log_slope, doubt = np.zeros((3, len(self.sd)))
        for family, members in self._each():
            values = family.transform(observed[members])
            normal, slope = family.relax((values - self.mean[members]) / self.sd[members])
            errors[members] = self.sd[members] * normal
            doubt[members] = family.doubt(values, values - self.mean[members])
            log_slope[members] = slope + family.log_slope(observed[members])
        return errors, log_slope, doubt

    def _each(self) -> Iterator[tuple[Family, np.ndarray]]:
        for index in np.unique(self.variable):
            yield self.families[index], np.flatnonzero(self.variable == index)

    def _quantiles(self, family: Family, members: np.ndarray, normal: np.ndarray) -> np.ndarray:
        mean, sd, shift, width = (
            x[members, None] for x in (self.mean, self.sd, self.shift, self.width)
        )
        return family.restore(mean + family.error_quantile(shift + width * normal, sd))

    def _at_nodes(self, family: Family, members: np.ndarray) -> tuple[np.ndarray, ...]:
        """Normal scores to integrate over, their weights, and the quantiles there."""
        nodes = NODES[::5]
        return nodes, softmax(-(nodes**2) / 2), self._quantiles(family, members, nodes)
