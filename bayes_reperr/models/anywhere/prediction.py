"""The predictive distribution of observations, given the forecast and perhaps earlier ones."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import erfcx

from bayes_reperr.archive.observations import Observations
from bayes_reperr.models.anywhere import neighbours
from bayes_reperr.models.anywhere.latent import transformed
from bayes_reperr.models.anywhere.margins import Margins
from bayes_reperr.models.anywhere.posterior import Errors, KernelPosterior

NEIGHBOURS = neighbours.Counts(alike=32, others=8)
_WINDOWS_BACK = 40
_GROSS = 4.0
"""In deviations. Where gross errors are expected, an earlier observation past this is not used."""


@dataclass(frozen=True, eq=False)
class Prediction:
    posterior: KernelPosterior
    observations: Observations
    errors: Errors
    """Of the earlier observations that are used, and then of the `observations`."""
    known: np.ndarray
    """The latent errors of the former."""
    near: np.ndarray
    """Which of them inform each observation, padded with -1."""

    @classmethod
    def of(
        cls,
        posterior: KernelPosterior,
        observations: Observations,
        past: Observations | None = None,
        before: np.ndarray | None = None,
    ) -> "Prediction":
        """Each observation is given those of the `past` that precede it, or its day in `before`."""
        before = observations["day"] if before is None else before
        if past is None or not len(past := _within_reach(past, before)):
            errors = posterior.errors(transformed(posterior.families, observations))
            return cls(
                posterior, observations, errors, np.zeros(0), np.zeros((len(observations), 0), int)
            )
        both = past.joined(observations)
        design = posterior.design
        when = both["day"], both["window"], before
        near = neighbours.recent(design.marks(both), *when, design.spacing / design.distance)
        used = np.unique(near[near >= 0])
        near = np.where(near < 0, -1, np.searchsorted(used, near))
        past = past.where(used)
        errors = posterior.errors(transformed(posterior.families, past.joined(observations)))
        known, usable = _latent_errors(posterior, past, errors)
        # What the archive's own observations say of the bias is in its posterior already.
        fitted = np.r_[
            past["window"] <= design.each("last_day", past), np.zeros(len(observations), bool)
        ]
        errors = replace(errors, factor=errors.factor * ~fitted[:, None])
        return cls(
            posterior, observations, errors, known, np.where(np.r_[usable, False][near], near, -1)
        )

    @cached_property
    def alone(self) -> Margins:
        """The marginal distributions, without the earlier observations."""
        new = slice(len(self.known), None)
        moments = self.errors.mean[new], self.errors.sd[new]
        return Margins.of(self.posterior.families, self.observations["variable"], *moments)

    @cached_property
    def margins(self) -> Margins:
        if not len(self.known):
            return self.alone
        of_past, W = self._whitening(np.arange(len(self.observations))[:, None])
        return self.alone.given(-of_past / W.diagonal(), 1 / W.diagonal())

    def whitening(self, group: np.ndarray) -> tuple[np.ndarray, csr_array]:
        """c and W, such that c + W e is standard normal for the latent errors e.

        W joins only the observations of one group.
        """
        marks = self.errors.marks.at(np.arange(len(self.known), len(self.errors.mean)))
        design = self.posterior.design
        rank = neighbours.ranks(marks, group)
        spacing = design.spacing / design.distance
        return self._whitening(neighbours.conditioning(marks, group, rank, spacing, NEIGHBOURS))

    def _whitening(self, blocks: np.ndarray) -> tuple[np.ndarray, csr_array]:
        old = len(self.known)
        blocks = np.c_[self.near, np.where(blocks < 0, -1, old + blocks)]
        W = neighbours.whitening(self.errors.among, blocks, len(self.errors.mean))
        return W[:, :old] @ self.known, W[:, old:]


def _within_reach(past: Observations, before: np.ndarray) -> Observations:
    earlier = np.unique(past["window"][past["day"] < before.min()])
    first = earlier[-_WINDOWS_BACK] if len(earlier) > _WINDOWS_BACK else -np.inf
    return past.where((past["window"] >= first) & (past["day"] < before.max()))


def _latent_errors(
    posterior: KernelPosterior, past: Observations, errors: Errors
) -> tuple[np.ndarray, np.ndarray]:
    """The past's latent errors, and whether each is usable. A zero takes its expected value."""
    variable = past["variable"]
    sd = errors.sd[: len(past)]
    latent = Margins.of(posterior.families, variable, errors.mean[: len(past)], sd).latent(
        past["value"]
    )[0]
    censors, hides = np.array([[family.censors, family.hides] for family in posterior.families])[
        variable
    ].T
    below = -sd * np.sqrt(2 / np.pi) / erfcx(-(latent / sd).clip(max=20) / np.sqrt(2))
    latent = np.where(censors & (past["value"] <= 0), below, latent)
    return latent, censors | ~hides | (np.abs(latent) < _GROSS * sd)
