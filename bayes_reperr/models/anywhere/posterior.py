"""The posterior of the coefficients, and the Gaussian distribution that it gives observations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.observations import COVARIATE, Observations
from bayes_reperr.archive.series.cycles import CYCLES
from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.sampling.records import evenly
from bayes_reperr.models.anywhere import kernel
from bayes_reperr.models.anywhere.design import PARTS, Design, Matrices
from bayes_reperr.models.anywhere.effects import BROAD, WINDOW
from bayes_reperr.models.anywhere.kernel import ASPECTS, Marks

_REMOTE_LENGTH = 4.0
"""In the design's distances: that over which the bias is alike, where no observation has been."""
_BIAS = "bias"
_NUDGE = 1e-3
_DRAWS_OF_SIZE, _DRAWS_OF_BIAS = 100, 400
"""For a variance, which needs fewer than an interval."""
_OBSERVATIONS_OF_SIZE = 2000


class Coefficients(NamedTuple):
    """The posterior of one part's coefficients."""

    mean: np.ndarray
    departures: np.ndarray
    """Draws less the mean, (coefficients, draws)."""
    sd: np.ndarray
    """The prior deviation of each group."""


class Drawn(NamedTuple):
    """Posterior draws for single observations, each (observations, draws)."""

    bias: np.ndarray
    representation_sd: np.ndarray
    correlation_length: np.ndarray


@dataclass(frozen=True, eq=False)
class Errors:
    """The latent errors of some observations about their `mean`, with all that is uncertain in it.

    The fields after `unit` are in multiples of that.
    """

    mean: np.ndarray
    unit: np.ndarray
    marks: Marks
    aspects: np.ndarray
    shared: np.ndarray
    factor: np.ndarray
    """A root of the bias's posterior covariance."""
    stranger: np.ndarray
    """The deviation of the bias of a platform that the fit has not seen."""
    remote: np.ndarray
    """The deviation of the bias of a place or a kind of instrument that the fit has not seen."""

    @cached_property
    def sd(self) -> np.ndarray:
        of_bias = (self.factor**2).sum(axis=1) + self.stranger**2 + self.remote**2
        return np.asarray(
            self.unit
            * np.sqrt(kernel.variance(self.aspects, self.shared) + self.marks.noise + of_bias)
        )

    def among(self, blocks: np.ndarray, *, predictive: bool = True) -> np.ndarray:
        """The covariances within each row of positions. They are R_f's, unless `predictive`."""

        def outer(values: np.ndarray, how: np.ufunc = np.multiply) -> np.ndarray:
            return np.asarray(how(values[..., :, None], values[..., None, :]))

        marks = self.marks.at(blocks)
        covariance = kernel.covariance(self.aspects[blocks], self.shared, marks)
        if predictive:
            factor = self.factor[blocks]
            axes = np.moveaxis(marks.place, -1, 0)
            distance = np.sqrt(sum(outer(axis, np.subtract) ** 2 for axis in axes))
            unseen = outer(self.stranger[blocks]) * outer(marks.platform, np.equal)
            unseen += outer(self.remote[blocks]) * np.exp(-distance / _REMOTE_LENGTH)
            covariance += factor @ np.swapaxes(factor, -1, -2) + unseen * outer(
                marks.variable, np.equal
            )
        return np.asarray(covariance * outer(self.unit[blocks]))


@dataclass(frozen=True, eq=False)
class KernelPosterior:
    """The posterior of all the coefficients. It takes observations on their families' scales."""

    design: Design
    families: tuple[Family, ...]
    bias: Coefficients
    covariance: Coefficients

    @property
    def parts(self) -> tuple[Coefficients, ...]:
        return self.bias, self.covariance

    def held_in_size(
        self,
        observations: Observations,
        logs: np.ndarray | float = 0.0,
        mode: np.ndarray | None = None,
    ) -> "KernelPosterior":
        """The centre and every draw get one mean variance over some of the archive's observations.

        It is that at the search's `mode`, or else the centre's, plus the bias's posterior variance,
        which the fitted bias has taken out of the errors. The search holds the draws only to first
        order, and a part whose log is in doubt would swell them. The `logs`, (variables, draws),
        then add the mean square's own doubt.
        """
        mean, departures, _ = self.covariance
        design = self.design
        sample = observations.where(evenly(_OBSERVATIONS_OF_SIZE, len(observations)))
        bases = design.bases(sample)
        points = np.c_[mean if mode is None else mode, mean, mean[:, None] + departures]
        shared = points[design.columns("shared")].T
        absorbed = design.bias(bases, self.bias.departures) ** 2
        aspects = np.stack(
            [bases[aspect] @ points[design.columns(aspect)] for aspect in ASPECTS], axis=-1
        )
        variances = kernel.variance(aspects, shared)
        further = np.zeros((len(design.variables), len(shared)))
        further[:, 2:] = logs
        shares = np.array(
            [kernel.scaled(0 * aspects[0, 0], np.ones(1), draw)[0] for draw in shared]
        )
        for group in (group for group in design.groups["covariance"] if group.name == "constant"):
            members = sample["variable"] == group.variable
            if members.any():
                total = variances[members].mean(axis=0)
                change = (
                    further[group.variable]
                    + np.log((total[0] + absorbed[members].mean()) / total) / 2
                )
                points[group.columns] += shares[:, ASPECTS.index(group.aspect)] * change
        held = self.covariance._replace(
            mean=points[:, 1], departures=points[:, 2:] - points[:, 1:2]
        )
        return replace(self, covariance=held)

    def errors(self, observations: Observations) -> Errors:
        """The latent errors, with the root mean square of their size over a lognormal posterior."""
        matrices = self.design.matrices(observations)
        design = self.design
        mean, departures, _ = self.covariance
        points = np.c_[mean, mean[:, None] + departures[:, :_DRAWS_OF_SIZE]]
        shared = points[design.columns("shared")].T
        of_bias = design.bias(matrices.bases, self.bias.departures[:, :_DRAWS_OF_BIAS])
        aspects = np.stack(
            [matrices.bases[a] @ points[design.columns(a)] for a in ASPECTS], axis=-1
        )
        doubt = np.log(kernel.variance(aspects[:, 1:], shared[1:])).var(axis=1) / 4
        unseen = np.column_stack([self._unseen(matrices, a, lambda _: True) for a in ASPECTS])
        stranger = self._unseen(matrices, _BIAS, lambda name: "platform" in name)
        return Errors(
            self._mean(observations, design.bias(matrices.bases, self.bias.mean)),
            design.each("unit", observations),
            design.marks(observations),
            kernel.scaled(kernel.averaged(aspects[:, 0], unseen, shared[0]), doubt, shared[0]),
            shared[0],
            of_bias / np.sqrt(of_bias.shape[1]),
            np.sqrt(stranger + self._of_unknown_covariates(observations)),
            np.sqrt(self._unseen(matrices, _BIAS, lambda name: "platform" not in name)),
        )

    def drawn(
        self, observations: Observations, rng: np.random.Generator, *, typical: bool
    ) -> Drawn:
        """Posterior draws. If `typical`, the size is a root mean square over platforms."""
        matrices = self.design.matrices(observations, typical=typical)
        design = self.design

        def averaged(name: str) -> bool:
            return name in (WINDOW, *CYCLES) or (typical and "place" not in name)

        def draws(aspect: str) -> np.ndarray:
            if aspect == _BIAS:
                values = design.bias(matrices.bases, self.bias.mean[:, None] + self.bias.departures)
            else:
                columns = design.columns(aspect)
                mean, departures, _ = self.covariance
                values = matrices.bases[aspect] @ (mean[columns, None] + departures[columns])
            unseen = self._unseen(matrices, aspect, lambda name: not averaged(name))
            return np.asarray(values + np.sqrt(unseen)[:, None] * rng.standard_normal(values.shape))

        columns = design.columns("shared")
        shared = self.covariance.mean[columns] + self.covariance.departures[columns].T
        variances = np.column_stack([self._unseen(matrices, name, averaged) for name in ASPECTS])
        aspects = np.stack(list(map(draws, ASPECTS)), axis=-1)
        aspects = kernel.averaged(aspects, variances[:, None], shared)
        centre, unit = (design.each(name, observations)[:, None] for name in ("centre", "unit"))
        return Drawn(
            centre + unit * draws(_BIAS),
            unit
            * np.sqrt(self.inflation(observations)[:, None] * kernel.variance(aspects, shared)),
            design.distance * kernel.correlation_length(aspects, shared),
        )

    def mean(self, observations: Observations) -> np.ndarray:
        return self._mean(
            observations, self.design.bias(self.design.bases(observations), self.bias.mean)
        )

    def sensitivities(self, observations: Observations) -> dict[str, np.ndarray]:
        """The change of the mean with each column that comes from the forecast or a predictor."""
        slopes = dict[str, np.ndarray]()
        mean = self.mean(observations)
        for effects in self.design.effects:
            for name in {"forecast", *effects.regressors} & {*observations.rows} - slopes.keys():
                step = _NUDGE * effects.scalings.get(name, [0, effects.unit])[1]
                slopes[name] = (
                    self.mean(observations.assign(**{name: observations[name] + step})) - mean
                ) / step
        return slopes

    def inflation(self, observations: Observations) -> np.ndarray:
        """The variance of each observation's error, where its latent one has a variance of one."""
        return np.array([family.hermite @ family.hermite for family in self.families])[
            observations["variable"]
        ]

    def _mean(self, observations: Observations, bias: np.ndarray) -> np.ndarray:
        centre, unit = (self.design.each(name, observations) for name in ("centre", "unit"))
        return np.asarray(observations["forecast"] + centre + unit * bias)

    def _unseen(self, matrices: Matrices, aspect: str, chosen: Callable[[str], bool]) -> np.ndarray:
        """The prior variance of the chosen effects, so far as they have no coefficients."""
        variance = np.zeros(matrices.bases[BROAD].shape[0])
        aspects = PARTS["bias"] if aspect == _BIAS else [aspect]
        for part, coefficients in zip(PARTS, self.parts, strict=True):
            for group, sd in zip(self.design.groups[part], coefficients.sd, strict=True):
                if group.aspect in aspects and chosen(group.name) and group[:3] in matrices.unseen:
                    rows, share = matrices.unseen[group[:3]]
                    # A row at no time has all the phases of a cycle, whose size is known.
                    is_known = group.name in CYCLES
                    square = np.mean(coefficients.mean[group.columns] ** 2) if is_known else sd**2
                    variance[rows] += square * share
        return variance

    def _of_unknown_covariates(self, observations: Observations) -> np.ndarray:
        """The bias's variance from missing covariates. A known platform's bias has taken it up."""
        variance = np.zeros(len(observations))
        for group in (group for group in self.design.groups["bias"] if group.name == "covariates"):
            effects = self.design.effects[group.variable]
            new = (observations["variable"] == group.variable) & ~observations.rows["site"].isin(
                effects.platforms
            )
            for name, slope in zip(effects.covariates, self.bias.mean[group.columns], strict=True):
                if name.startswith(COVARIATE):
                    variance += slope**2 * np.asarray(
                        new & np.isnan(observations.rows.get(name, np.nan))
                    )
        return variance
