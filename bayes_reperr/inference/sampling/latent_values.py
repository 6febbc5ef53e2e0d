"""Draw the Gaussian values that observations leave unknown, for many dates at once.

The model is that `white`, the residuals (dates, sites) under the sparse triangle `whiten`, are
independent and standard normal wherever they are `counted`.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from bayes_reperr.inference.sparse import POSITIVE_DEFINITE

Move = Callable[[int, np.ndarray, np.ndarray], np.ndarray]
"""From a site, its conditional mean less its present value, and its conditional deviation, to the
change in its value. Each is a vector over the dates, but one deviation may serve for all."""
_GRADIENTS = 40
_TINY = 1e-100
_MOST_DENSE = 1500
"""With more sites, no matrix of sites by sites is formed."""


def site_by_site(
    white: np.ndarray, whiten: csr_array, counted: np.ndarray, move: Move
) -> np.ndarray:
    """One Gibbs pass, for values that their observations hide in part. It gives the new `white`."""
    columns = whiten.tocsc()
    white = white.T.copy()
    counted = counted.T
    everywhere = np.asarray(counted.all(axis=1))
    for site, (start, end) in enumerate(pairwise(columns.indptr)):
        rows = columns.indices[start:end]
        weights = columns.data[start:end]
        effect = weights[:, None] if everywhere[rows].all() else weights[:, None] * counted[rows]
        precision = weights @ effect
        touched = white[rows]
        precision[precision == 0] = 1
        touched += effect * move(site, -(weights @ touched) / precision, precision**-0.5)
        white[rows] = touched
    return white.T


def softest(whiten: csr_array, counted: np.ndarray, free: np.ndarray) -> np.ndarray:
    """On each date, how the `free` values give way to an even push: (dates, sites).

    A pass site by site barely moves a smooth field that way. Any direction is valid for a Gibbs
    step, so a few conjugate gradients will do.
    """
    shape = np.zeros(free.shape)
    rest = 1.0 * free
    search = rest.copy()
    size = free.sum(axis=1, keepdims=True) + _TINY
    for _ in range(min(_GRADIENTS, free.shape[1])):
        pushed = free * ((counted * (search @ whiten.T)) @ whiten)
        step = size / ((search * pushed).sum(axis=1, keepdims=True) + _TINY)
        shape = shape + step * search
        rest = rest - step * pushed
        size, before = (rest**2).sum(axis=1, keepdims=True) + _TINY, size
        search = rest + size / before * search
    return shape.clip(0)


class Gaps:
    """All the gaps of a date are drawn together, by least squares on perturbed residuals."""

    def __init__(self, gaps: np.ndarray, counted: np.ndarray) -> None:
        self._dates = np.flatnonzero(gaps.any(axis=1))
        self._gaps, self._counted = gaps[self._dates], counted[self._dates]

    def draw(self, white: np.ndarray, whiten: csr_array, rng: np.random.Generator) -> np.ndarray:
        """The change in every value."""
        change = np.zeros_like(white)
        counted = self._counted
        information = (counted * (rng.standard_normal(counted.shape) - white[self._dates])) @ whiten
        if white.shape[1] > _MOST_DENSE:
            for row, date in enumerate(self._dates):
                A = whiten[counted[row]][:, sites := np.flatnonzero(self._gaps[row])]
                factor = splu((A.T @ A).tocsc(), **POSITIVE_DEFINITE)
                change[date, sites] = factor.solve(information[row, sites])
            return change
        always = np.asarray(counted.all(axis=0))
        dense = whiten.toarray()
        precision = whiten.T @ (always[:, None] * dense)
        rest = dense[~always].T
        for rows, sites in self._batches:
            A = rest[sites] * counted[rows][..., ~always]
            blocks = precision[sites[:, :, None], sites[:, None, :]] + A @ A.mT
            change[self._dates[rows], sites] = np.linalg.solve(
                blocks, information[rows, sites][..., None]
            )[..., 0]
        return change

    @cached_property
    def _batches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Rows with the same number of gaps, (rows, 1), and the sites of those gaps."""
        counts = self._gaps.sum(axis=1)
        groups = [np.flatnonzero(counts == n) for n in np.unique(counts)]
        return [(g[:, None], self._gaps[g].nonzero()[1].reshape(len(g), -1)) for g in groups]
