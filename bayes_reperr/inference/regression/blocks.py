"""Reduce a table of series to a block of regressions, whose size does not depend on the dates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from bayes_reperr.archive.series.error_spectrum import ErrorSpectrum
from bayes_reperr.archive.series.gaps import by_layer
from bayes_reperr.archive.series.streams import Series, gathered, mapped, moments
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.regression import conjugate, serial_weights
from bayes_reperr.inference.regression.conjugate import Regressions
from bayes_reperr.inference.regression.ridge_path import RidgePath
from bayes_reperr.inference.regression.sums import Sums, floored_gram
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.inference.terms.across import Pairs
from bayes_reperr.stored_names import from_stored, to_stored

_FEWEST_EFFECTIVE_DATES = 5
_POINTS_TIMED = 96
"""About so many points give the serial correlation of all."""
_BY_POINT = ("point", "predictor")
"""Stored files call a regressor a predictor."""
_DIMS = {
    "gram": ("point", "column", "column_"),
    "groups": ("predictor", "group"),
    "log_rank": ("predictor",),
    "pairs": _BY_POINT,
    "other_groups": ("predictor", "other_group"),
    "pair_prior": ("moment", "pair"),
    "variance_weight": (),
    "least_dispersion": (),
    "least_variance": _BY_POINT,
}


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
    date_weight: np.ndarray
    """What a date counts for along each regressor, and last in the residual: (k + 1,)."""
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
        return replace(
            self, data=self.data._replace(gram=serial_weights.weighted(gram, self.date_weight))
        )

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
        return _about(self.centre, floored_gram(series, self.regressors, counted))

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

    def extended(self, series: np.ndarray, earlier: int) -> "Block":
        """With these dates added to so many, about whose means the series are given."""
        new = self.sums(series, np.ones((len(series), len(self.regressors)), bool))
        gram = serial_weights.weighted(self.data.gram, 1 / self.date_weight)
        both = Sums(np.full(len(gram), earlier), 0 * new.means, gram).joined(new)
        block = self.with_gram(both.gram)
        count = self.data.count + self.date_weight[-1] * len(series)
        mean_variance = self.mean_variance * earlier / (earlier + len(series))
        return replace(block, data=block.data._replace(count=count), mean_variance=mean_variance)

    @property
    def effective_dates(self) -> float:
        """The number of independent dates that the errors' covariance rests on."""
        return float(self.data.variance_weight * self.data.count.max())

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
        self,
        parameters: Mapping[str, np.ndarray],
        rng: np.random.Generator,
        spread: np.ndarray | float = 1.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the residual deviations, as from `conjugate.draw`."""
        # Folders that lack the power were fitted with it at zero.
        parameters = {f"{self.name}_level_power": np.zeros(len(self.group_names)), **parameters}
        names = [*conjugate.PRIOR, *conjugate.OF_LAYERS * bool(self.pair_names)]
        shared = {name: parameters[f"{self.name}_{name}"] for name in names}
        coefficients, sd = conjugate.draw(self.data, shared, rng, spread)
        return self.centre + coefficients, sd

    def to_dataset(self) -> xr.Dataset:
        known = {name: a for name, a in to_stored(self.data).items() if a is not None}
        arrays = {name: (_DIMS.get(name, ("point",)), a) for name, a in known.items()}
        return xr.Dataset(
            arrays
            | {"predictors": (_BY_POINT, self.regressors), "centre": (_BY_POINT, self.centre)}
            | {"date_weight": ("column", self.date_weight)},
            {"group": list(self.group_names)}
            | ({"pair": list(self.pair_names)} if self.pair_names else {}),
            {
                "name": self.name,
                "mean_variance": self.mean_variance,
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
            stored["date_weight"].values,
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


def standardise(
    series: Series, points: Points | None = None
) -> tuple[Series, np.ndarray, np.ndarray]:
    """Centred and scaled series, with the means and the scales that were taken out.

    Series at `points` have one scale for each layer, so that their prior can tell how they differ.
    Any others get unit variance.
    """
    mean, sd = moments(series)
    sd = np.where(sd > 0, sd, sd.mean())  # A cell can be constant within one fold.
    if points is not None:
        sd = by_layer(np.median, sd, points)
    return mapped(lambda rows: (rows - mean) / sd, series), mean, sd


def reduce_block(
    name: str,
    series: Series,
    groups: Mapping[str, np.ndarray],
    spacing: np.ndarray,
    spectrum: ErrorSpectrum | None = None,
    counted: np.ndarray | None = None,
    guesses: np.ndarray | None = None,
    centre: np.ndarray | None = None,
) -> Block:
    """Regress the leading columns of standardised `series` on the columns that `groups` list.

    Args:
        groups: Each is (points, size), nearest first. The first are earlier points.
        spacing: Each point's distance from the points before it.
        spectrum: That of the residuals. Without one, they are white and Gaussian.
        counted: The dates that count, (dates, points).
        guesses: Patterns for the first group's coefficients, (points, size, any). The prior is
            centred on the blend of them that suits the other points. A field has none.
        centre: The prior mean of the coefficients apart from that, (points, k), if not zero.
    """
    regressors = np.hstack(list(groups.values()))
    dates = len(series)
    points = len(regressors)
    spectrum = spectrum or ErrorSpectrum.white(dates)
    own_dates = np.full(points, dates) if counted is None else counted.sum(axis=0)
    typical = np.median(spacing[spacing > 0]) if spacing.any() else 1.0
    log_spacing = np.log((spacing / typical).clip(0.1))

    gram = floored_gram(series, regressors, counted)
    centre = np.zeros(regressors.shape) if centre is None else centre
    if guesses is not None:
        centre = centre + _pooled(gram, guesses, log_spacing)
    gram = _about(centre, gram)

    sample = np.flatnonzero(own_dates == own_dates.max())[:: 1 + points // _POINTS_TIMED]
    table, columns = _extract(series, regressors[sample])
    neighbours = next(iter(groups.values())).shape[1]
    weights = serial_weights.of_columns(
        table, columns, neighbours, spectrum, of_field=guesses is None
    )
    squares = serial_weights.expected_squares(own_dates, spectrum)
    count = serial_weights.counts(gram, weights, squares, dates)
    of_variance = squares * weights[-1]

    def first_variance(chosen: slice) -> np.ndarray:
        per_date = gram[chosen] / own_dates[chosen, None, None].clip(1)
        return RidgePath(per_date).best(of_variance[chosen]).variance

    # A point with few dates takes its first estimate mostly from the others.
    pilot = np.concatenate(list(map(first_variance, conjugate.batches(points))))
    trust = np.where(own_dates == dates, 1, count / (count + _FEWEST_EFFECTIVE_DATES))
    sizes = [group.shape[1] for group in groups.values()]
    data = Regressions(
        gram=serial_weights.weighted(gram, weights),
        count=count,
        pilot=pilot**trust * np.median(pilot[sample]) ** (1 - trust),
        log_spacing=log_spacing,
        weight=np.ones(points),
        groups=np.repeat(np.eye(len(sizes)), sizes, axis=0),
        log_rank=np.concatenate([np.log1p(np.arange(size)) for size in sizes]),
        variance_weight=np.minimum(of_variance.max() / count.max(), 1),
        least_dispersion=np.float64(conjugate.LEAST_DISPERSION),
        least_variance=None if guesses is None else _error_of_centre(regressors, neighbours),
    )
    mean_variance = min(spectrum.of_mean / dates, 1 / 4)
    return Block(name, data, regressors, tuple(groups), mean_variance, weights, centre)


def _extract(series: Series, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """These columns as a table, with zeros for -1; and where each is in that table."""
    needed, position = np.unique(columns, return_inverse=True)
    table = gathered(mapped(lambda rows: rows[:, needed] * (needed >= 0), series))
    return table, position


def _about(centre: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Replace y by y - X centre, in place."""
    gram[:, -1] -= np.einsum("pk,pkj->pj", centre, gram[:, :-1])
    gram[:, :, -1] -= np.einsum("pjk,pk->pj", gram[:, :, :-1], centre)
    return gram


def _error_of_centre(regressors: np.ndarray, neighbours: int) -> np.ndarray:
    """The least prior variance of each coefficient about its pooled centre.

    The first few points set how large the error is that all share. The later ones, from which the
    centre comes, have seen the same dates, and so cannot vouch for that. So each coefficient may
    differ from its centre by as much as an even weight on the point's neighbours.
    """
    is_neighbour = (regressors >= 0) & (np.arange(regressors.shape[1]) < neighbours)
    count = is_neighbour.sum(axis=1, keepdims=True).clip(1)
    return np.asarray(is_neighbour / count**2)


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
