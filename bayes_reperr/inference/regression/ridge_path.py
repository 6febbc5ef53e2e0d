"""Ridge regressions that choose their own penalty, for a first look at the residuals."""

from typing import NamedTuple

import numpy as np

from bayes_reperr.inference.regression.conjugate import batches
from bayes_reperr.inference.regression.sums import NOISE_FLOOR, sums_by_point

_RIDGES = 10 ** np.arange(-8, 1, 0.5)


class Ridge(NamedTuple):
    coefficients: np.ndarray
    variance: np.ndarray
    """The penalised mean square of each regression's residuals."""
    penalty: np.ndarray


class RidgePath:
    """Plain ridge regressions at a range of penalties, for a first look at the residuals."""

    def __init__(self, per_date: np.ndarray) -> None:
        self.values, self.vectors = np.linalg.eigh(per_date[:, :-1, :-1])
        self.moments = np.einsum("pkj,pk->pj", self.vectors, per_date[:, -1, :-1])
        explained = [(self.moments**2 / (self.values + ridge)).sum(axis=1) for ridge in _RIDGES]
        self.squares = per_date[:, -1, -1:] - np.transpose(explained)

    def best(self, count: float | np.ndarray) -> Ridge:
        """The regressions at the penalty of highest evidence, on so many independent dates."""
        complexity = np.transpose([np.log1p(self.values / ridge).sum(axis=1) for ridge in _RIDGES])
        choice = (complexity + np.reshape(count, (-1, 1)) * np.log(self.squares)).argmin(axis=1)
        rotated = self.moments / (self.values + _RIDGES[choice, None])
        coefficients = np.einsum("pkj,pj->pk", self.vectors, rotated)
        return Ridge(coefficients, self.squares[range(len(choice)), choice], _RIDGES[choice])


def first_slopes(
    responses: np.ndarray, table: np.ndarray, chosen: np.ndarray, sizes: np.ndarray, weight: float
) -> np.ndarray:
    """Each response's ridge regression on its `chosen` columns of a table, (responses, k).

    Args:
        responses: (dates, any), with NaN in the gaps.
        chosen: Padded with -1.
        sizes: The relative prior deviation of the k coefficients.
        weight: The share of an independent date that each date is worth.
    """
    present = np.isfinite(responses)
    series = np.hstack([table, np.nan_to_num(responses)]).T.copy()
    columns = np.column_stack([chosen, table.shape[1] + np.arange(len(chosen))])
    scales = np.append(sizes, 1) * (columns >= 0)
    slopes = []
    for batch in batches(len(chosen)):
        dates, _, gram = sums_by_point(series, columns[batch], present[:, batch])
        scale = scales[batch]
        per_date = scale[:, :, None] * gram * scale[:, None, :] / dates[:, None, None].clip(1)
        per_date[:, -1, -1] += NOISE_FLOOR**2
        ridge = RidgePath(per_date).best(weight * (dates - 1).clip(0))
        slopes.append(scale[:, :-1] * ridge.coefficients)
    return np.vstack(slopes)
