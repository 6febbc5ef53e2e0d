"""The posterior of one part's coefficients, and of the prior deviations of their groups.

    coefficient ~ Normal(0, sd of its group)        log sd ~ Normal(log 0.15, 1.2)

The likelihood enters as a quadratic, as in Max-and-Smooth (Hrafnkelsson et al. 2021). The
coefficients then integrate out exactly, and NUTS samples the deviations alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import LogNormal
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csr_array

from bayes_reperr.models.anywhere.design import Group
from bayes_reperr.models.anywhere.sums import Quadratic
from bayes_reperr.theory.linalg import Array

_USUAL_SD = 0.15
_SPREAD = 1.2
_PROBES = 100
MOST_SAMPLED = 160
"""The smallest groups have their deviations sampled, up to so many coefficients in all."""


class Collapsed(NamedTuple):
    """The likelihood of the sampled groups' coefficients, with all the others integrated out."""

    information: Array
    pull: Array
    membership: Array
    """(coefficients, groups)."""


def model(parts: dict[str, Collapsed]) -> None:
    for name, (information, information_vector, membership) in parts.items():
        prior = LogNormal(np.log(_USUAL_SD), _SPREAD).expand(membership.shape[1:])
        sd = membership @ numpyro.sample(f"{name}_sd", prior)
        numpyro.factor(name, _log_evidence(sd, information, information_vector))


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The coefficients given the deviations. Matrices are for the coefficients over those."""

    groups: Sequence[Group]
    sums: Quadratic
    sd: np.ndarray
    """By group."""

    @classmethod
    def empty(cls, groups: Sequence[Group]) -> Self:
        size = groups[-1].columns.stop
        sd = np.array([group.sd or _USUAL_SD for group in groups])
        return cls(
            groups, Quadratic(csr_array((size, size)), np.zeros(size), np.zeros((0, size))), sd
        )

    @cached_property
    def mean(self) -> np.ndarray:
        return self.solve(self.sums.pull[:, None])[:, 0]

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The posterior covariance times some columns."""
        scale = self._scale[:, None]
        return np.asarray(
            scale * cho_solve((self._root, True), scale * columns, check_finite=False)
        )

    def trace(self, matrix: csr_array) -> float:
        """The trace of the posterior covariance times a symmetric matrix, by random probes."""
        probes = self.departures(
            np.random.default_rng(0).choice([-1.0, 1.0], (len(self._scale), _PROBES))
        )
        return float((probes * (matrix @ probes)).sum() / _PROBES)

    def departures(self, normal: np.ndarray) -> np.ndarray:
        """Draws less the mean, from standard normals of the shape (coefficients, draws)."""
        return self._scale[:, None] * solve_triangular(
            self._root, normal, trans="T", lower=True, check_finite=False
        )

    def times(self, changes: np.ndarray) -> np.ndarray:
        """The posterior precision times some columns."""
        return np.asarray(self.sums.times(changes) + changes / self._scale[:, None] ** 2)

    def mean_square(self, change: np.ndarray) -> float:
        """The mean square of a change in the coefficients, in their posterior deviations."""
        return float(np.mean((change / self._scale @ self._root) ** 2))

    def stepped(self) -> np.ndarray:
        """Deviations that are nearer to their mode, by MacKay's (1992) rule with the hyperprior."""
        variances = (dtrtri(self._root, lower=True)[0] ** 2).sum(axis=0)
        starts = [group.columns.start for group in self.groups]
        squares, fitted = (np.add.reduceat(x, starts) for x in (self.mean**2, 1 - variances))
        logs = np.log(self.sd)
        for _ in range(20):
            push = squares * np.exp(-2 * logs)
            slope = push - fitted - (logs - np.log(_USUAL_SD)) / _SPREAD**2
            logs = logs + (slope / (2 * push + _SPREAD**-2)).clip(-1, 1)
        logs = np.log(self.sd) + (logs - np.log(self.sd)).clip(-1, 1)
        return np.where([group.sd is None for group in self.groups], np.exp(logs), self.sd)

    @cached_property
    def sampled(self) -> list[int]:
        """The groups whose deviations NUTS samples. The large ones are known well enough."""
        learnt = sorted((g.size, i) for i, g in enumerate(self.groups) if g.sd is None)
        totals = np.cumsum([size for size, _ in learnt])
        return sorted(
            i for (_, i), total in zip(learnt, totals, strict=True) if total <= MOST_SAMPLED
        )

    @cached_property
    def collapsed(self) -> Collapsed:
        """The sampled groups' likelihood, padded so that compiled code serves more fits."""
        sampled, _, _, effect, white = self._split
        sums = self.sums
        sizes = [self.groups[index].size for index in self.sampled]
        information = sums.block(sampled, sampled) - effect.T @ effect
        more = (0, -len(sampled) % 32)
        return Collapsed(
            np.pad(information, more),
            np.pad(sums.pull[sampled] - effect.T @ white, more),
            np.pad(np.eye(len(sizes)).repeat(sizes, axis=0), [more, (0, 0)]),
        )

    def draws(self, sds: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean, and a column of draws for each row of sampled deviations."""
        sampled, rest, root, effect, white = self._split
        information, information_vector, membership = self.collapsed
        means, draws = np.zeros((2, len(information_vector), len(sds)))
        for index, sd in enumerate(sds @ membership.T):
            factor = np.linalg.cholesky(sd[:, None] * information * sd + np.eye(len(sd)))
            centre = solve_triangular(factor, sd * information_vector, lower=True)
            both = solve_triangular(factor.T, np.c_[centre, rng.normal(centre)])
            means[:, index], draws[:, index] = sd * both.T
        coefficients = np.zeros((len(self._scale), 1 + len(sds)))
        coefficients[sampled] = np.c_[means.mean(axis=1), draws][: len(sampled)]
        white_rest = white[:, None] - effect @ coefficients[sampled]
        white_rest[:, 1:] += rng.standard_normal(white_rest[:, 1:].shape)
        coefficients[rest] = self._scale[rest, None] * solve_triangular(
            root, white_rest, trans="T", lower=True
        )
        return coefficients[:, 0], coefficients[:, 1:]

    def given(self, sums: Quadratic, sd: np.ndarray | None = None) -> Self:
        return replace(self, sums=sums, sd=self.sd if sd is None else sd)

    @cached_property
    def _scale(self) -> np.ndarray:
        return self.sd.repeat([group.size for group in self.groups])

    @cached_property
    def _root(self) -> np.ndarray:
        every = np.arange(len(self._scale))
        return _factor(self.sums.block(every, every), self._scale)

    @cached_property
    def _split(self) -> tuple[np.ndarray, ...]:
        """The sampled groups' coefficients, the rest, and the rest's conditional distribution."""
        chosen = np.isin(range(len(self.groups)), self.sampled).repeat(
            [g.size for g in self.groups]
        )
        sampled = np.flatnonzero(chosen)
        rest = np.flatnonzero(~chosen)
        root = _factor(self.sums.block(rest, rest), scale := self._scale[rest])
        sides = scale[:, None] * np.c_[self.sums.block(rest, sampled), self.sums.pull[rest]]
        solved = solve_triangular(root, sides, lower=True, check_finite=False)
        return sampled, rest, root, solved[:, :-1], solved[:, -1]


def _factor(information: np.ndarray, scale: np.ndarray) -> np.ndarray:
    precision = information.T  # Which LAPACK can overwrite.
    precision *= scale
    precision *= scale[:, None]
    precision[np.diag_indices(len(scale))] += 1
    return np.asarray(cholesky(precision, lower=True, overwrite_a=True, check_finite=False))


@jax.custom_jvp
def _log_evidence(sd: Array, information: Array, information_vector: Array) -> Array:
    return _with_slope(sd, information, information_vector)[0]


@_log_evidence.defjvp
def _log_evidence_jvp(primals: tuple, changes: tuple) -> tuple[Array, Array]:
    """Only the deviations ever change. This is several times quicker than JAX's own rule."""
    value, slope = _with_slope(*primals)
    return value, slope @ changes[0]


def _with_slope(sd: Array, information: Array, information_vector: Array) -> tuple[Array, Array]:
    """The log marginal likelihood of the deviations, up to a constant, and its gradient."""
    identity = jnp.eye(len(sd))
    root = jnp.linalg.cholesky(jnp.outer(sd, sd) * information + identity, symmetrize_input=False)
    # OpenBLAS solves faster from the right, which gives the transpose.
    inverse = jax.lax.linalg.triangular_solve(root, identity, lower=True, transpose_a=True).T
    white = inverse @ (sd * information_vector)
    slope = ((white @ inverse) ** 2 + (inverse**2).sum(axis=0) - 1) / jnp.where(sd > 0, sd, 1)
    return white @ white / 2 - jnp.log(root.diagonal()).sum(), slope
