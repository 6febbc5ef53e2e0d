"""Reduce a table of series to a block of regressions, whose size does not depend on the dates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.series.serial import SerialCorrelation, persistence
from bayes_reperr.archive.series.streams import Series, gathered, mapped, moments, summed
from bayes_reperr.inference.evaluation.folds import blocks
from bayes_reperr.inference.regression import conjugate
from bayes_reperr.inference.regression.conjugate import Regressions
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.inference.terms.across import Pairs
from bayes_reperr.stored_names import from_stored, to_stored

NOISE_FLOOR = 1e-4
"""Every series is taken to carry independent noise of this share of its standard deviation.

Without it, an exact map leaves a sum of squares that cancels to nothing, or to less.
"""
_FEWEST_EFFECTIVE_DATES = 5
_POINTS_TIMED = 96
"""About so many points give the serial correlation of all."""
_RIDGES = 10 ** np.arange(-8, 1, 0.5)
_BY_POINT = ("point", "predictor")
"""Stored files call a regressor a predictor."""
_DIMS = {
    "gram": ("point", "column", "column_"),
    "groups": ("predictor", "group"),
    "log_rank": ("predictor",),
    "pairs": _BY_POINT,
    "other_groups": ("predictor", "other_group"),
    "pair_prior": ("moment", "pair"),
}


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


@dataclass(frozen=True, eq=False)
class Block:
    """Regressions together with what they are regressions on."""

    name: str
    data: Regressions
    regressors: np.ndarray
    """Columns of the table of series, padded with -1: (points, k)."""
    group_names: tuple[str, ...]
    mean_variance: float
    """The variance of a residual series' mean, as a share of the series' own variance."""
    date_weight: float
    """What one date counts for in the Gram matrices."""
    centre: np.ndarray
    """The prior mean of the coefficients, which the Gram matrices have taken out: (points, k)."""
    pair_names: tuple[str, ...] = ()

    def with_pairs(self, pairs: Pairs | None) -> "Block":
        """With a prior level for each pair, which the last groups take in place of their own."""
        if pairs is None or not pairs.other_groups:
            return self
        within, others = np.split(self.data.groups, [-pairs.other_groups], axis=1)
        prior = np.where(
            pairs.across, np.c_[[*conjugate.PAIR_LEVEL]], np.c_[[*conjugate.VARIABLE_LEVEL]]
        )
        data = self.data._replace(
            groups=within, other_groups=others, pairs=pairs.chosen, pair_prior=prior
        )
        return replace(
            self, data=data, group_names=self.group_names[: within.shape[1]], pair_names=pairs.names
        )

    def on(self, series: np.ndarray, counted: np.ndarray) -> "Block":
        """The same regressions, prior and weights, on other values of the series."""
        return self.with_gram(self._gram(series, counted))

    def with_gram(self, gram: np.ndarray) -> "Block":
        return replace(self, data=self.data._replace(gram=self.date_weight * gram))

    def sums(self, series: np.ndarray, counted: np.ndarray) -> Sums:
        """The sufficient statistics of these values of the series."""
        return Sums(*self.means(series, counted), self._gram(series, counted))

    def means(self, series: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's number of counted dates, and its means over them, as in `Sums`."""
        dates = counted.sum(axis=0)
        columns = self._columns
        totals = np.append(series.sum(axis=0), 0)[columns]
        for point in np.flatnonzero(dates < len(series)):
            indices = columns[point]
            totals[point] = (indices >= 0) * series[np.ix_(counted[:, point], indices)].sum(axis=0)
        return 1.0 * dates, self._about_centre(totals / dates.clip(1)[:, None])

    def _gram(self, series: np.ndarray, counted: np.ndarray) -> np.ndarray:
        return _about(self.centre, _floored_gram(series, self.regressors, counted))

    def change_of_means(self, change: np.ndarray) -> np.ndarray:
        """How the means of `Sums` change, if this is added to each series of the table."""
        return self._about_centre(np.append(change, 0)[self._columns])

    def _about_centre(self, values: np.ndarray) -> np.ndarray:
        """From values of each point's regressors and of itself, those that `Sums` are of."""
        response = values[:, -1] - (self.centre * values[:, :-1]).sum(axis=1)
        return np.column_stack([values[:, :-1], response])

    @property
    def _columns(self) -> np.ndarray:
        return np.column_stack([self.regressors, np.arange(len(self.regressors))])

    def own_sums(self, dates: np.ndarray, means: np.ndarray) -> Sums:
        """The sums of the block's own dates, of which it has kept only the Gram matrices."""
        return Sums(dates, means, self.data.gram / self.date_weight)

    def with_sums(self, sums: Sums, dates: float) -> "Block":
        """The same prior and weights on other sums. `dates` is how many its own are of."""
        mean_variance = self.mean_variance * dates / sums.dates.max()
        count = self.date_weight * (1 - mean_variance) * sums.dates
        count = np.minimum(count, (sums.dates - 1).clip(0))
        data = self.data._replace(gram=self.date_weight * sums.gram, count=count)
        return replace(self, data=data, mean_variance=mean_variance)

    def with_points(
        self, regressors: np.ndarray, guesses: np.ndarray, log_spacing: np.ndarray
    ) -> "Block":
        """With more points, which have no dates yet. The first two are for all the points."""
        data = self.data
        count = len(log_spacing)
        gram = np.pad(data.gram, [(0, count), (0, 0), (0, 0)])
        centre = np.pad(self.centre, [(0, count), (0, 0)])
        log_spacing = np.r_[data.log_spacing, log_spacing]
        centre[-count:] = _pooled(_about(-centre, gram.copy()), guesses, log_spacing)[-count:]
        data = data._replace(
            gram=gram,
            count=np.pad(data.count, (0, count)),
            pilot=np.r_[data.pilot, np.full(count, np.median(data.pilot))],
            log_spacing=log_spacing,
            weight=np.ones(len(centre)),
        )
        return replace(self, data=data, regressors=regressors, centre=centre)

    @property
    def target(self) -> Target:
        from bayes_reperr.inference.regression import evidence, subsampling  # These load JAX.

        dim = f"{self.name}_group"
        pair = f"{self.name}_pair"
        points = len(self.regressors)
        return Target(
            evidence.model,
            self.data,
            f"the {self.name}",
            prefix=f"{self.name}_",
            subsamples=subsampling.subsamples(self.data),
            rough=subsampling.subset(self.data, 192) if points > 1500 else None,
            start=conjugate.prior_means(self.data),
            dims=dict.fromkeys(conjugate.BY_GROUP, (dim,))
            | {"pair_level": (pair,), "other_decay": (f"{self.name}_other_group",)},
            coords={dim: list(self.group_names), pair: list(self.pair_names)},
        )

    def draw(
        self, parameters: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, (points, k), and the residual deviations."""
        # Folders that lack the power were fitted with it at zero.
        parameters = {f"{self.name}_level_power": np.zeros(len(self.group_names)), **parameters}
        names = [*conjugate.PRIOR, *conjugate.OF_LAYERS * bool(self.pair_names)]
        shared = {name: parameters[f"{self.name}_{name}"] for name in names}
        coefficients, sd = conjugate.draw(self.data, shared, rng)
        return self.centre + coefficients, sd

    def to_dataset(self) -> xr.Dataset:
        known = {name: a for name, a in to_stored(self.data).items() if a is not None}
        arrays = {name: (_DIMS.get(name, ("point",)), a) for name, a in known.items()}
        return xr.Dataset(
            arrays
            | {"predictors": (_BY_POINT, self.regressors), "centre": (_BY_POINT, self.centre)},
            {"group": list(self.group_names)}
            | ({"pair": list(self.pair_names)} if self.pair_names else {}),
            {
                "name": self.name,
                "mean_variance": self.mean_variance,
                "date_weight": self.date_weight,
            },
        )

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> "Block":
        return cls(
            stored.attrs["name"],
            from_stored(Regressions, {name: array.values for name, array in stored.items()}),
            stored["predictors"].values,
            tuple(stored["group"].values.tolist()),
            float(stored.attrs["mean_variance"]),
            float(stored.attrs["date_weight"]),
            stored["centre"].values,
            tuple(stored["pair"].values.tolist()) if "pair" in stored else (),
        )


def as_matrix(coefficients: np.ndarray, regressors: np.ndarray, columns: int) -> csr_array:
    """(points, columns of the table of series)."""
    used = regressors >= 0
    starts = np.r_[0, used.sum(axis=1).cumsum()]
    return csr_array((coefficients[used], regressors[used], starts), (len(used), columns))


def as_whitening(
    coefficients: np.ndarray, regressors: np.ndarray, sd: np.ndarray, scale: np.ndarray
) -> csr_array:
    """From the points' values, each of this scale, to their standardised residuals."""
    columns = np.column_stack([np.where(regressors < len(sd), regressors, -1), range(len(sd))])
    entries = np.column_stack([-coefficients, np.ones_like(sd)]) / sd[:, None] / scale[columns]
    return as_matrix(entries, columns, len(sd))


def standardise(series: Series) -> tuple[Series, np.ndarray, np.ndarray]:
    """Series of zero mean and unit variance, with the means and standard deviations taken out."""
    mean, sd = moments(series)
    sd = np.where(sd > 0, sd, sd.mean())  # A cell can be constant within one fold.
    return mapped(lambda rows: (rows - mean) / sd, series), mean, sd


def reduce_block(
    name: str,
    series: Series,
    groups: Mapping[str, np.ndarray],
    spacing: np.ndarray,
    days: np.ndarray,
    masks: tuple[np.ndarray, np.ndarray] | None = None,
    guesses: np.ndarray | None = None,
) -> Block:
    """Regress the leading columns of standardised `series` on the columns that `groups` list.

    Args:
        groups: Each is (points, size), nearest first.
        spacing: Each point's distance from the points before it.
        masks: The dates that were observed and those that count, each (dates, points).
        guesses: Patterns for the first group's coefficients, (points, size, any). The prior is
            centred on the blend of them that suits the other points.
    """
    regressors = np.hstack(list(groups.values()))
    dates = len(series)
    points = len(regressors)
    observed, counted = masks or (np.broadcast_to(True, (dates, points)), None)
    share = np.ones(points) if counted is None else (counted.sum(axis=0) - 1).clip(0) / (dates - 1)
    typical = np.median(spacing[spacing > 0]) if spacing.any() else 1.0
    log_spacing = np.log((spacing / typical).clip(0.1))

    gram = _floored_gram(series, regressors, counted)
    centre = np.zeros(regressors.shape) if guesses is None else _pooled(gram, guesses, log_spacing)
    gram = _about(centre, gram)

    sample = np.flatnonzero(share == share.max())[:: 1 + points // _POINTS_TIMED]
    table, columns = _extract(series, np.column_stack([regressors[sample], sample]))
    inflation, count = _serial_correlation(
        table, columns, centre[sample], observed[:, sample], days
    )

    def path_of(chosen: slice) -> _RidgePath:
        return _RidgePath(gram[chosen] / (dates * share[chosen]).clip(1)[:, None, None])

    # A point with few dates takes its first estimate mostly from the others.
    pilot = np.concatenate(
        [path_of(b).best(count * share[b])[1] for b in conjugate.batches(points)]
    )
    trust = np.where(share == 1, 1, count * share / (count * share + _FEWEST_EFFECTIVE_DATES))
    date_weight = count / (dates - min(inflation.mean, dates / 2))
    sizes = [group.shape[1] for group in groups.values()]
    data = Regressions(
        gram=np.multiply(gram, date_weight, out=gram),
        count=count * share,
        pilot=pilot**trust * np.median(pilot[sample]) ** (1 - trust),
        log_spacing=log_spacing,
        weight=np.ones(points),
        groups=np.repeat(np.eye(len(sizes)), sizes, axis=0),
        log_rank=np.concatenate([np.log1p(np.arange(size)) for size in sizes]),
    )
    mean_variance = float(min(inflation.mean / dates, 1 / 4))
    return Block(name, data, regressors, tuple(groups), mean_variance, date_weight, centre)


def _extract(series: Series, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """These columns as the rows of a table, with zeros for -1; and where each is in that table."""
    needed, position = np.unique(columns, return_inverse=True)
    table = gathered(mapped(lambda rows: rows[:, needed] * (needed >= 0), series))
    return np.ascontiguousarray(table.T), position


def _serial_correlation(
    table: np.ndarray,
    columns: np.ndarray,
    centre: np.ndarray,
    observed: np.ndarray,
    days: np.ndarray,
) -> tuple[SerialCorrelation, float]:
    """The serial correlation of the regressions' errors, and the effective number of dates.

    A fit absorbs the persistent part of its own residuals, nearly all of it on a short archive. So
    each block of dates is predicted from the others.
    """
    dates = len(days)
    rows = table[columns]
    cuts = blocks(len(days))
    floor = NOISE_FLOOR**2 * np.eye(columns.shape[1])
    paths = []
    by_block = [_sums_by_point(table[:, cut], columns, observed[cut]) for cut in cuts]
    for index, cut in enumerate(cuts):
        others = reduce(Sums.joined, by_block[:index] + by_block[index + 1 :])
        paths.append(_RidgePath(_about(centre, others.gram / (dates - len(cut)) + floor)))

    residuals = np.zeros(observed.shape)
    count = dates / 2
    for _ in range(3):  # The fits depend on the count in turn.
        for cut, path in zip(cuts, paths, strict=True):
            coefficients = centre + path.best(count * (1 - len(cut) / dates))[0]
            weights = np.c_[-coefficients, np.ones(len(columns))]
            residuals[cut] = np.einsum("pk,pkt->tp", weights, rows[..., cut])
        residuals[~observed] = np.nan
        inflation = persistence(residuals - mean_of_present(residuals), rows[:, -1].T, days)
        count = max((dates - inflation.mean) / inflation.moments, _FEWEST_EFFECTIVE_DATES)
    return inflation, count


def _floored_gram(series: Series, regressors: np.ndarray, counted: np.ndarray | None) -> np.ndarray:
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
    return _sums_by_point(table, columns, counted).gram


def _sums_by_point(table: np.ndarray, columns: np.ndarray, counted: np.ndarray | None) -> Sums:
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


def _about(centre: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Replace y by y - X centre, in place."""
    gram[:, -1] -= np.einsum("pk,pkj->pj", centre, gram[:, :-1])
    gram[:, :, -1] -= np.einsum("pjk,pk->pj", gram[:, :, :-1], centre)
    return gram


def _pooled(gram: np.ndarray, guesses: np.ndarray, log_spacing: np.ndarray) -> np.ndarray:
    """One ridge regression of all other points, on the guesses and their change with the spacing.

    A point's own series is left out, or it would count twice.
    """
    basis = np.concatenate([guesses, guesses * np.tanh(log_spacing)[:, None, None]], axis=2)
    basis = np.pad(basis, ((0, 0), (0, gram.shape[1] - 1 - basis.shape[1]), (0, 0)))
    normal, moments = np.split((basis.mT @ gram[:, :-1]), [-1], axis=2)
    ridge = 0.1 * gram[:, -1, -1].mean() * np.eye(basis.shape[2])
    normal, moments = (sums.sum(axis=0) - sums for sums in (normal @ basis, moments))
    return (basis @ np.linalg.solve(normal + ridge, moments))[..., 0]


class _RidgePath:
    """Plain ridge regressions at a range of penalties, for a first look at the residuals."""

    def __init__(self, per_date: np.ndarray) -> None:
        self.values, self.vectors = np.linalg.eigh(per_date[:, :-1, :-1])
        self.moments = np.einsum("pkj,pk->pj", self.vectors, per_date[:, -1, :-1])
        explained = [(self.moments**2 / (self.values + ridge)).sum(axis=1) for ridge in _RIDGES]
        self.squares = per_date[:, -1, -1:] - np.transpose(explained)

    def best(self, count: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients and residual variance at the penalty of highest evidence."""
        complexity = np.transpose([np.log1p(self.values / ridge).sum(axis=1) for ridge in _RIDGES])
        choice = (complexity + np.reshape(count, (-1, 1)) * np.log(self.squares)).argmin(axis=1)
        rotated = self.moments / (self.values + _RIDGES[choice, None])
        coefficients = np.einsum("pkj,pj->pk", self.vectors, rotated)
        return coefficients, self.squares[range(len(choice)), choice]
