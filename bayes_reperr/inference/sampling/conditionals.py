"""One Gibbs pass over the sites of a Gaussian law, for many dates at once."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

Move = Callable[[int, np.ndarray, np.ndarray], np.ndarray]
"""From a site, its conditional mean less its present value, and its conditional deviation, to the
change in its value. Each is a vector over the dates."""


def gibbs_pass(white: np.ndarray, whiten: csr_array, counted: np.ndarray, move: Move) -> np.ndarray:
    """The change in every value, (dates, sites).

    Args:
        white: The residuals under `whiten`, which are independent and standard normal.
        counted: Which of those residuals are part of the density.
    """
    columns, white, counted = whiten.tocsc(), white.T.copy(), counted.T.astype(float)
    changes = np.zeros_like(white)
    for site, (start, end) in enumerate(zip(columns.indptr, columns.indptr[1:], strict=False)):
        rows, weights = columns.indices[start:end], columns.data[start:end]
        precision = weights**2 @ counted[rows]
        precision[precision == 0] = 1
        changes[site] = move(site, -(weights @ white[rows]) / precision, precision**-0.5)
        white[rows] += np.outer(weights, changes[site]) * counted[rows]
    return changes.T
