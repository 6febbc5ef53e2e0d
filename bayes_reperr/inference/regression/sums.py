"""The sufficient statistics of many small regressions on the columns of one table."""

from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.series.streams import Series, summed

NOISE_FLOOR = 1e-4
"""Every series is taken to carry independent noise of this share of its standard deviation.

Without it, an exact map leaves a sum of squares that cancels to nothing, or to less.
"""


class Sums(NamedTuple):
    """Sufficient statistics of each point's regressors and, last, of y - X centre."""

    dates: np.ndarray
    """How many count, (points,)."""
    means: np.ndarray
    """(points, k + 1)."""
    gram: np.ndarray
    """The sums of products about those means."""

    def joined(self, other: "Sums") -> "Sums":
        """The sums over the dates of both (Chan, Golub and LeVeque 1983)."""
        dates = self.dates + other.dates
        step = other.means - self.means
        share = other.dates / dates.clip(1e-9)
        between = (self.dates * share)[:, None, None] * step[:, :, None] * step[:, None, :]
        return Sums(dates, self.means + share[:, None] * step, self.gram + other.gram + between)

    def scaled(self, shares: np.ndarray) -> "Sums":
        return Sums(shares * self.dates, self.means, shares[:, None, None] * self.gram)


def floored_gram(series: Series, regressors: np.ndarray, counted: np.ndarray | None) -> np.ndarray:
    """Sums of products of each point's regressors and itself, centred over any counted dates."""
    columns = np.column_stack([regressors, range(len(regressors))])
    gram = summed(lambda rows: _gram(rows, columns, counted), series)
    diagonal = range(columns.shape[1])
    gram[:, diagonal, diagonal] += NOISE_FLOOR**2 * len(series) * (columns >= 0)
    return gram


def _gram(series: np.ndarray, columns: np.ndarray, counted: np.ndarray | None) -> np.ndarray:
    """The series are nearly centred already, so their sums of products lose no digits."""
    whole = np.ones(len(columns), bool) if counted is None else np.asarray(counted.all(axis=0))
    if counted is not None and whole.any() and not whole.all():  # Only the rest need the mask.
        gram = np.empty((*columns.shape, columns.shape[1]))
        for subset in whole, ~whole:
            gram[subset] = _gram(series, columns[subset], counted[:, subset])
        return gram
    if whole.all() and series.shape[1] ** 2 < columns.size * len(columns.T):
        # The points share so many regressors that one product of the whole table is cheaper.
        products = series.T @ series
        if counted is not None:
            products -= np.outer(*2 * [series.sum(axis=0)]) / max(len(series), 1)
        return np.pad(products, (0, 1))[columns[:, :, None], columns[:, None, :]]
    table = np.vstack([series.T, np.zeros(len(series))])
    if counted is not None and whole.all():
        table = table - table.sum(axis=1, keepdims=True) / max(len(series), 1)
        counted = None
    return sums_by_point(table, columns, counted).gram


def sums_by_point(table: np.ndarray, columns: np.ndarray, counted: np.ndarray | None) -> Sums:
    """Each point's sufficient statistics. With no mask, the series are taken as centred."""
    table = np.ascontiguousarray(table)
    points, size = columns.shape
    dates = np.full(points, table.shape[1]) if counted is None else counted.sum(axis=0)
    means = np.zeros((points, size))
    gram = np.empty((points, size, size))
    for chunk in np.array_split(np.arange(points), 1 + columns.size * table.shape[1] // 2**18):
        rows = table[columns[chunk]]
        if counted is not None:
            mask = counted.T[chunk, None].astype(float)
            means[chunk] = (rows @ mask.mT)[..., 0] / dates[chunk, None].clip(1)
            rows -= means[chunk, :, None]
            rows *= mask
        gram[chunk] = rows @ rows.mT
    return Sums(1.0 * dates, means, gram)
