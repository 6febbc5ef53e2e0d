"""Each variable's mean variance is held to the mean square of its errors.

Differences between neighbours fix the variance itself only through the shape of the covariance. If
that shape is a little wrong, the variance can be far out, and so would every interval be.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayes_reperr.models.anywhere import kernel
from bayes_reperr.models.anywhere.kernel import ASPECTS, Marks
from bayes_reperr.models.anywhere.sums import Quadratic

_NUDGE = 1e-5


class WindowMoments(NamedTuple):
    totals: np.ndarray
    """(windows, variables, 3): the count, the squared errors and the variances."""
    slopes: np.ndarray
    """(blocks, variables, coefficients): the gradient of the variances' total."""
    block: np.ndarray
    """Each window's block of time."""

    @classmethod
    def of(
        cls,
        squares: np.ndarray,
        aspects: np.ndarray,
        shared: np.ndarray,
        bases: Mapping[str, csr_array],
        marks: Marks,
        when: tuple[np.ndarray, np.ndarray],
        variables: int,
    ) -> "WindowMoments":
        """`when` has the position of each observation's window, and of its block."""
        window, block = when
        variance = kernel.variance(aspects, shared)

        def summing(group: np.ndarray) -> csr_array:
            where = group * variables + marks.variable, np.arange(len(group))
            return csr_array(
                (np.ones(len(group)), where), ((group.max() + 1) * variables, len(group))
            )

        def slope(aspects: np.ndarray, shared: np.ndarray) -> np.ndarray:
            return (kernel.variance(aspects, shared) - variance) / _NUDGE

        by_block = summing(block)
        steps = zip(ASPECTS, _NUDGE * np.eye(len(ASPECTS)), strict=True)
        slopes = [
            (by_block.multiply(slope(aspects + step, shared)) @ bases[name]).toarray()
            for name, step in steps
        ]
        slopes += [
            by_block @ slope(aspects, shared + step)[:, None]
            for step in _NUDGE * np.eye(len(shared))
        ]
        totals = summing(window) @ np.c_[np.ones(len(window)), squares, variance + marks.noise]
        of_window = block[np.unique(window, return_index=True)[1]]
        return cls(
            totals.reshape(-1, variables, 3),
            np.hstack(slopes).reshape(block.max() + 1, variables, -1),
            of_window,
        )

    def sums(self, blocks: list[int]) -> Quadratic:
        """A likelihood that holds log(squares / variances) at zero, as for independent errors."""
        totals = self.totals[np.isin(self.block, blocks)].sum(axis=0)
        seen = totals[:, 0] > 0
        count, squares, variances = totals[seen].T
        root = (np.sqrt(count / 2) / variances)[:, None] * self.slopes[blocks].sum(axis=0)[seen]
        score = np.sqrt(count / 2) * np.log(squares / variances) @ root
        return Quadratic(csr_array((len(score), len(score))), score, root)


def doubt(totals: np.ndarray) -> np.ndarray:
    """For each variable, the standard error of the log of its size, from how the windows differ."""
    count, squares, variances = np.moveaxis(totals, -1, 0)
    residuals = squares - variances * squares.sum(axis=0) / variances.sum(axis=0)
    windows = (count > 0).sum(axis=0)
    return np.asarray(
        np.sqrt((residuals**2).sum(axis=0) * windows / (windows - 1)) / squares.sum(axis=0) / 2
    )
