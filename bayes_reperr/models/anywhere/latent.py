"""The Gaussian values behind observations of any family."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy
from scipy.optimize import minimize
from scipy.sparse import csr_array

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import USUAL, Observations
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.families.error_model import family_named
from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.families.student import Student
from bayes_reperr.models.spec import ModelSpec

_ESTIMATED = ("gaussian", "student", "gross", "lognormal", "censored")
"""The families whose parameters `Latent` knows how to estimate, or to hold."""
_SWEEPS = 20
_MOST_JUDGED = 50_000


def by_family(
    families: Sequence[Family],
    variable: np.ndarray,
    step: Callable[..., np.ndarray],
    *arrays: np.ndarray,
) -> np.ndarray:
    """`step(family, *arrays)` on the rows of each variable."""
    values = np.zeros(arrays[0].shape)
    for index, family in enumerate(families):
        members = variable == index
        values[members] = step(family, *(array[members] for array in arrays))
    return values


def families_for(spec: ModelSpec, observations: Observations) -> list[Family]:
    if others := spec.families - set(_ESTIMATED):
        raise InputError(f"The anywhere model cannot estimate the family {listing(others)}.")
    by_variable = zip(observations.variables, observations.by_variable, strict=True)
    return [
        family_named(spec.family_of(layer.variable))().suited_to(observations["value"][members])
        for layer, members in by_variable
    ]


def checked(families: Sequence[Family], observations: Observations, notes: Notes) -> Observations:
    """Refuse values and forecasts outside their family's range."""
    for name, role in (("value", "observations"), ("forecast", "forecast")):
        if name in observations.rows:
            step = partial(_checked, role=role, notes=notes)
            observations = observations.assign(
                **{name: by_family(families, observations["variable"], step, observations[name])}
            )
    return observations


def _checked(family: Family, values: np.ndarray, role: str, notes: Notes) -> np.ndarray:
    return family.checked(values, role, notes)


def transformed(families: Sequence[Family], observations: Observations) -> Observations:
    """The observations on their families' scales. A change of scale drops the instrument error."""
    variable = observations["variable"]
    names = [n for n in ("value", "forecast", USUAL + "forecast") if n in observations.rows]
    columns = {
        n: by_family(families, variable, lambda f, x: f.transform(x), observations[n])
        for n in names
    }
    scaled = np.array([bool(family.scale) for family in families])[variable]
    return observations.assign(
        **columns, instrument_sd=np.where(scaled, np.nan, observations["instrument_sd"])
    )


@dataclass(frozen=True, eq=False)
class Latent:
    """All arrays are along the observations, on the families' scales."""

    families: tuple[Family, ...]
    variable: np.ndarray
    seen: np.ndarray
    values: np.ndarray
    """As `seen`, but with a draw in the place of whatever an observation hides."""
    hidden_share: np.ndarray
    """How often each was hidden, in the last sweeps."""

    @classmethod
    def of(
        cls,
        families: Sequence[Family],
        observations: Observations,
        mean: np.ndarray,
        sd: np.ndarray,
    ) -> Self:
        """Gross errors start at three deviations from a first guess at the mean."""
        seen = observations["value"]
        variable = observations["variable"]
        gross = np.array([family.hides and not family.censors for family in families])[variable]
        values = np.where(gross, seen.clip(mean - 3 * sd, mean + 3 * sd), seen)
        return cls(tuple(families), variable, seen, values, 0 * seen)

    @property
    def hides(self) -> bool:
        return any(family.hides for family in self.families)

    def errors(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The Gaussian errors of the latent values, whose means and deviations these are."""
        standard = (self.values - mean) / sd
        return sd * by_family(self.families, self.variable, lambda f, x: f.relax(x)[0], standard)

    def with_tails(self, mean: np.ndarray, sd: np.ndarray) -> Self:
        """With each Student's degrees of freedom at their mode, given the errors one by one."""
        standard = (self.seen - mean) / sd
        families = [
            Student(_freedom(standard[self.variable == index]))
            if isinstance(family, Student)
            else family
            for index, family in enumerate(self.families)
        ]
        return replace(self, families=tuple(families))

    def drawn(
        self, mean: np.ndarray, sd: np.ndarray, whitening: csr_array, rng: np.random.Generator
    ) -> Self:
        """After some Gibbs sweeps over the hidden values.

        Each residual is split at random among the values that it is of. Given those pieces, the
        values are independent, so one sweep draws them all at once.
        """
        rows = [np.flatnonzero(self.variable == index) for index in range(len(self.families))]
        residuals = self.seen - mean
        z = self.errors(mean, sd)
        hidden = 0 * mean
        families = [
            f.widened(residuals[members], sd[members])
            for f, members in zip(self.families, rows, strict=True)
        ]
        doubt = [
            f.doubt(self.seen[members], residuals[members])
            for f, members in zip(families, rows, strict=True)
        ]
        sizes = abs(whitening)
        ones = np.ones(len(z))
        totals = sizes @ ones
        precision = totals @ sizes
        term = np.arange(len(z)).repeat(np.diff(whitening.indptr))
        shares = sizes.data / totals[term]
        for _ in range(_SWEEPS):
            pieces = np.sqrt(shares) * rng.standard_normal(len(shares))
            excess = whitening @ z + np.bincount(term, pieces)
            perturbation = np.bincount(
                whitening.indices, np.sign(whitening.data) * totals[term] * pieces
            )
            centre = z + (perturbation - excess @ whitening) / precision
            for index, members in enumerate(rows):
                family = families[index]
                if family.hides:
                    arguments = (
                        residuals[members],
                        doubt[index],
                        centre[members],
                        precision[members] ** -0.5,
                    )
                    z[members] = family.latent(*arguments, rng)
                    hidden[members] += (hides := z[members] != residuals[members]) / _SWEEPS
                    families[index] = family.given_hidden(hides, rng)
        hiding = np.array([family.hides for family in families])[self.variable]
        values = np.where(hiding, mean + z, self.seen)
        return replace(self, families=tuple(families), values=values, hidden_share=hidden)


def _freedom(errors: np.ndarray) -> float:
    """The mode of Student's degrees of freedom, with a free scale and `families.margins`' prior."""
    errors = errors[:: 1 + len(errors) // _MOST_JUDGED]

    def cost(logs: np.ndarray) -> float:
        prior = ((logs[0] - np.log(8)) / 1.5) ** 2 / 2
        return float(
            prior - scipy.stats.t.logpdf(errors, 2 + np.exp(logs[0]), 0, np.exp(logs[1])).sum()
        ) / len(errors)

    optimum = minimize(
        cost, [np.log(8), 0], method="L-BFGS-B", bounds=[(-3, 6), (-5, 5)], tol=1e-12
    )
    return float(2 + np.exp(optimum.x[0]))
