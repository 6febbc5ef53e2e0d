"""The broad part of the bias, from each observation by itself.

A likelihood that conditions on near neighbours sees mostly their differences. But a forecast's fine
detail is less to be trusted than its broad pattern, and an observation's expected value needs the
slope on the whole (Pepe and Anderson 1994). Nor can differences be relied on for a mean over the
domain. So these coefficients solve the equations of least squares, which have the covariance that
the model's errors give them (Liang and Zeger 1986).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy.linalg import pinvh
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import spsolve_triangular

from bayes_reperr.models.anywhere.sums import Quadratic
from bayes_reperr.threads import in_parallel

_NEGLIGIBLE = 1e-8


@dataclass(frozen=True, eq=False)
class LeastSquares:
    broad: csr_array
    fine: csr_array
    """The bases of the two parts of the bias."""
    width: int
    """The number of coefficients, which begin with those of these two."""
    blocks: list[list[np.ndarray]]
    """The observations of each block of time, in the order of the conditioning.

    They come in runs of whole windows, whose errors are taken as independent here.
    """

    def products(
        self, errors: np.ndarray, variance: np.ndarray, whitening: csr_array
    ) -> np.ndarray:
        """By block: the equations' covariance, their slopes and their values, side by side."""

        def of_run(rows: np.ndarray) -> np.ndarray:
            bases = (self.broad[rows], self.fine[rows])
            W = whitening[rows][:, rows]
            Z = bases[0].toarray() / variance[rows, None]
            unit = diags_array(1 / W.diagonal())
            root = spsolve_triangular((W @ unit).T, unit @ Z, lower=False, unit_diagonal=True)
            slopes = np.hstack([(basis.T @ Z).T for basis in bases])
            slopes = np.pad(slopes, [(0, 0), (0, self.width - slopes.shape[1])])
            return np.c_[root.T @ root, slopes, errors[rows] @ Z]

        return np.array([reduce(add, in_parallel(of_run, runs)) for runs in self.blocks])


def sums_of(by_block: np.ndarray, groups: Sequence[slice]) -> Quadratic:
    """The Gaussian log density of the equations, about the point at which they were taken.

    Each group's equations are made to say nothing of the groups before it, and count by themselves.
    The precise ones of the fine groups would otherwise set the overall slope after all.
    """
    products = by_block.sum(axis=0)
    covariance, rest = np.hsplit(products, [len(products)])
    gram = rest[:, : len(products)]
    parts = []
    for group in groups:
        earlier = slice(group.start)
        mixing = np.eye(len(products))[group]
        mixing[:, earlier] = -gram[group, earlier] @ pinvh(gram[earlier, earlier], rtol=_NEGLIGIBLE)
        values, vectors = np.linalg.eigh(mixing @ covariance @ mixing.T)
        kept = values > _NEGLIGIBLE * covariance[group, group].trace()
        whitening = (vectors[:, kept] / np.sqrt(values[kept])).T @ mixing
        parts.append(whitening @ rest / np.sqrt(_dispersion(by_block, whitening)))
    rows, values = np.hsplit(np.vstack(parts), [-1])
    return Quadratic(csr_array((rows.shape[1],) * 2), values[:, 0] @ rows, rows)


def _dispersion(by_block: np.ndarray, whitening: np.ndarray) -> float:
    """How much more the blocks disagree than the model says, as under a slow change of regime."""
    if len(by_block) < 2 or not len(whitening):
        return 1.0
    shares = (whitening @ by_block[..., : whitening.shape[1]] * whitening).sum(axis=2)
    values = by_block[..., -1] @ whitening.T
    squares = ((values - shares * values.sum(axis=0)) ** 2).sum()
    return max(float(squares / max((shares * (1 - shares)).sum(), _NEGLIGIBLE)), 1.0)
