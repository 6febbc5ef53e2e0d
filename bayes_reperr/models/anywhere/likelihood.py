"""The nearest-neighbour likelihood, as sums of its slope and its Fisher information.

Each observation adds the density of its error z given its neighbours' (Vecchia 1988). With C the
covariance of that block, u its whitening row, w = u z, and a the neighbours' C^-1 z,

    d log density = u' dC ((w^2 - 1) u / 2 + w a)

so no derivative of a Cholesky factor is needed. The information follows by putting a simulated a in
the place of the real one (Guinness 2021 has it in closed form, at a higher cost).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array, hstack
from scipy.spatial import KDTree

from bayes_reperr import cluster
from bayes_reperr.archive.observations import Observations
from bayes_reperr.inference.evaluation.folds import FOLDS
from bayes_reperr.models.anywhere import neighbours
from bayes_reperr.models.anywhere.design import PARTS, Design
from bayes_reperr.models.anywhere.effects import BROAD, FINE, SHADOW
from bayes_reperr.models.anywhere.hierarchy import Hierarchy
from bayes_reperr.models.anywhere.kernel import ASPECTS, Marks, covariance, variance
from bayes_reperr.models.anywhere.least_squares import LeastSquares, sums_of
from bayes_reperr.models.anywhere.moments import WindowMoments
from bayes_reperr.models.anywhere.neighbours import apart, by_block
from bayes_reperr.models.anywhere.sums import Quadratic
from bayes_reperr.theory.linalg import Array

NEIGHBOURS = neighbours.Counts(alike=13, others=4, before=4, own=2)
_BATCH, _IN_CACHE, _JOB = 256, 16, 2048
"""Observations for one compiled call, for one step within it, and for one job."""
_WIDEST_DENSE = 1200


class Terms(NamedTuple):
    """What one pass over the observations gives, for each block of time."""

    blocks: dict[str, list[Quadratic]]
    """By part, with the `pull` as the slope of the log likelihood."""
    products: np.ndarray
    groups: list[slice]
    """These two are of the least squares."""
    moments: WindowMoments
    whitening: csr_array
    """W, whose rows are the u."""

    def total(self, part: str, dispersion: float, without: int | None = None) -> Quadratic:
        kept = [index for index in range(len(self.products)) if index != without]
        summed = Quadratic.total([self.blocks[part][index] for index in kept])
        if part == "bias":
            return Quadratic.total([summed, sums_of(self.products[kept], self.groups)])
        summed = summed._replace(
            information=summed.information / dispersion, pull=summed.pull / dispersion
        )
        return Quadratic.total([summed, self.moments.sums(kept)])

    def dispersion(self, posterior: Hierarchy) -> float:
        """How much more the covariance's slopes vary between the blocks than its information says.

        Storms make errors large for a while in one region. Gaussian ones would not be, so without
        this they would pass for a lasting pattern (Wedderburn 1974).
        """
        blocks = self.blocks["covariance"]
        slopes = np.column_stack([block.pull for block in blocks])
        shares = np.bincount(self.moments.block, self.moments.totals[..., 0].sum(axis=1))
        slopes -= np.outer(slopes.sum(axis=1), shares := shares / shares.sum())
        expected = posterior.trace(Quadratic.total(blocks).information) * (1 - shares @ shares)
        return max(float((slopes * posterior.solve(slopes)).sum() / expected), 1.0)


class _Job(NamedTuple):
    """Observations that lie close together, with what is needed of them and their neighbours."""

    blocks: np.ndarray
    marks: Marks
    bases: dict[str, csr_array]
    aspects: np.ndarray
    shared: np.ndarray
    errors: np.ndarray
    seed: int


@dataclass(frozen=True, eq=False)
class Likelihood:
    design: Design
    bases: dict[str, csr_array]
    marks: Marks
    blocks: np.ndarray
    window: np.ndarray
    fold: np.ndarray
    """The position of each observation's window, and of its block of time."""
    least_squares: LeastSquares

    @classmethod
    def of(cls, design: Design, observations: Observations) -> "Likelihood":
        marks = design.marks(observations)
        window = np.unique(observations["window"], return_inverse=True)[1]
        rank = neighbours.ranks(marks, window)
        spacing = design.spacing / design.distance
        blocks = neighbours.conditioning(marks, window, rank, spacing, NEIGHBOURS)
        fold = window * min(FOLDS, window.max() + 1) // (window.max() + 1)
        bases = design.bases(observations)
        order = np.argsort(rank)
        in_order = (order[fold[order] == index] for index in range(fold.max() + 1))
        runs_by_fold = [
            [rows[run] for run in neighbours.in_runs(window[rows])] for rows in in_order
        ]
        broad = LeastSquares(
            bases[BROAD], bases[FINE], design.groups["bias"][-1].columns.stop, runs_by_fold
        )
        return cls(design, bases, marks, blocks, window, fold, broad)

    def aspects(self, coefficients: np.ndarray) -> np.ndarray:
        """The kernel parameters that these coefficients give, (observations, aspects)."""
        return np.column_stack(
            [self.bases[a] @ coefficients[self.design.columns(a)] for a in ASPECTS]
        )

    def terms(self, errors: np.ndarray, coefficients: np.ndarray) -> Terms:
        """The likelihood's slope and information, at these coefficients of the covariance.

        `errors` is (observations, 2): about the bias's mean, and what a draw of the bias adds. With
        the second, the covariance's slope is that of the likelihood with the bias integrated out.
        """
        aspects = self.aspects(coefficients)
        shared = coefficients[self.design.columns("shared")]

        def jobs() -> Iterator[_Job]:
            for rows in (rows for fold_jobs in self._jobs for rows in fold_jobs):
                used, blocks = np.unique(np.r_[-1, self.blocks[rows].ravel()], return_inverse=True)
                used = used[1:]
                blocks = blocks[1:].reshape(len(rows), -1) - 1
                bases = {name: basis[used] for name, basis in self.bases.items() if name != BROAD}
                arguments = aspects[used], shared, errors[used], int(rows[0])
                yield _Job(blocks, self.marks.at(used), bases, *arguments)

        results = cluster.spread(_evaluated, jobs())
        rows_of = np.zeros(self.blocks.shape)
        sums = {part: list[Quadratic]() for part in PARTS}
        first = {"bias": self.bases[BROAD].shape[1], "covariance": 0}
        for fold_jobs in self._jobs:
            sizes = {part: self.design.groups[part][-1].columns.stop for part in sums}
            totals = {part: (np.zeros((n, n)), np.zeros(n)) for part, n in sizes.items()}
            for rows, (entries, parts) in zip(fold_jobs, results, strict=False):
                rows_of[rows] = entries
                for part, (used, square, job_slope) in zip(PARTS, parts, strict=True):
                    information, slope = totals[part]
                    used = used + first[part]
                    information[np.ix_(used, used)] += square
                    slope[used] += job_slope
            for part, (information, slope) in totals.items():
                sums[part].append(
                    Quadratic(csr_array(information), slope, np.zeros((0, len(slope))))
                )
        results.close()  # type: ignore[attr-defined]
        whitening = by_block(rows_of, self.blocks, len(self.blocks))
        variances = variance(aspects, shared) + self.marks.noise
        products = self.least_squares.products(errors[:, 0], variances, whitening)
        arguments = aspects, shared, self.bases, self.marks, (self.window, self.fold)
        moments = WindowMoments.of(errors[:, 0] ** 2, *arguments, len(self.design.variables))
        groups = [group.columns for group in self.design.groups["bias"] if group.aspect == BROAD]
        return Terms(sums, products, groups, moments, whitening)

    @cached_property
    def _jobs(self) -> list[list[np.ndarray]]:
        """Each job's rows, by block of time. Nearby observations touch few coefficients."""
        by_fold = (np.flatnonzero(self.fold == fold) for fold in range(self.fold.max() + 1))
        ordered = (rows[KDTree(self.marks.place[rows]).indices] for rows in by_fold)
        return [np.split(rows, range(_JOB, len(rows), _JOB)) for rows in ordered]


def _evaluated(job: _Job) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """The u; and for each part, the coefficients that are touched, their information and slope."""
    rng = np.random.default_rng(job.seed)
    count = len(job.blocks)
    width = len(job.errors)
    padded = np.pad(job.blocks, [(0, -count % _BATCH), (0, 0)], "edge")
    batches = [_batch(job, blocks, rng) for blocks in np.split(padded, len(padded) // _BATCH)]
    u, white, of_aspects, of_shared = (
        np.concatenate(part)[:count] for part in zip(*batches, strict=True)
    )

    def scores(which: int) -> csr_array:
        by_aspect = zip(ASPECTS, np.moveaxis(of_aspects[:, which], -1, 0), strict=True)
        parts = [
            by_block(slopes, job.blocks, width) @ job.bases[name] for name, slopes in by_aspect
        ]
        return hstack([*parts, csr_array(of_shared[:, which])], format="csr")

    parts = [by_block(u, job.blocks, width) @ job.bases[name] for name in (FINE, SHADOW)]
    regressors = hstack(parts, format="csr")
    slope = scores(0).sum(axis=0)
    used, square = _products([regressors])
    of_bias = used, square, (white @ regressors)[used]
    used, square = _products([scores(1), scores(2)])
    return u, [of_bias, (used, square, slope[used])]


@jax.enable_x64(True)
def _batch(job: _Job, blocks: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    present = blocks >= 0
    arguments = (job.aspects[blocks], job.shared, job.marks.at(blocks))
    C = np.asarray(_covariances(*arguments, present))
    z = job.errors[blocks] * present[..., None]
    # LAPACK is called from here, since JAX 0.10 cannot run its batched routines in threads.
    root = np.linalg.cholesky(C)
    simulated = root[:, :-1, :-1] @ rng.choice([-1.0, 1.0], (*present[:, 1:].shape, 1))
    solved = np.linalg.solve(
        C[:, :-1, :-1], np.concatenate([C[:, :-1, -1:], z[:, :-1], simulated], 2)
    )
    solved = np.pad(solved, [(0, 0), (0, 1), (0, 0)]) * present[..., None]
    u = (np.eye(blocks.shape[1])[-1] - solved[..., 0]) / root[:, -1:, -1]
    w = np.einsum("bm,bmk->bk", u, z)
    real = ((w**2).sum(axis=1, keepdims=True) - 1) * u / 2 + np.einsum(
        "bk,bmk->bm", w, solved[..., 1:3]
    )
    return (
        u,
        w[:, 0],
        *jax.device_get(_slopes(*arguments, u, np.stack([real, u / 2**0.5, solved[..., 3]], 1))),
    )


@jax.jit
def _covariances(aspects: Array, shared: Array, marks: Marks, present: Array) -> Array:
    return apart(covariance(aspects, shared, marks), present)


@jax.jit
def _slopes(
    aspects: Array, shared: Array, marks: Marks, u: Array, vs: Array
) -> tuple[Array, Array]:
    """The gradients of u' C v in each block, for each of its `vs`."""

    def of_block(block: tuple) -> tuple[Array, Array]:
        aspects, marks, u, vs = block
        _, backward = jax.vjp(partial(covariance, marks=marks), aspects, shared)
        return jax.vmap(lambda v: backward(jnp.outer(u, v)))(vs)  # type: ignore[no-any-return]

    return jax.lax.map(of_block, (aspects, marks, u, vs), batch_size=_IN_CACHE)  # type: ignore[no-any-return]


def _products(matrices: list[csr_array]) -> tuple[np.ndarray, np.ndarray]:
    """The columns that are not empty, and the sum of A' A over those."""
    used = np.flatnonzero(np.bincount(np.concatenate([matrix.indices for matrix in matrices])))
    trimmed = [matrix[:, used] for matrix in matrices]
    if len(used) > _WIDEST_DENSE:
        return used, np.sum([(matrix.T @ matrix).toarray() for matrix in trimmed], axis=0)
    dense = np.vstack([matrix.toarray() for matrix in trimmed])
    return used, dense.T @ dense
