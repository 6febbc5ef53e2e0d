"""Reduce a table of series to a block of regressions, whose size does not depend on the dates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.sparse import coo_array, csr_array

from bayes_reperr.archive.serial import persistence
from bayes_reperr.inference.density import Target
from bayes_reperr.inference.models import regressions
from bayes_reperr.inference.models.regressions import Regressions

NOISE_FLOOR = 1e-4
"""Every series is taken to carry independent noise of this share of its standard deviation.

Without it, an exact map leaves a sum of squares that cancels to nothing, or to less.
"""
_FEWEST_EFFECTIVE_DATES = 5
_SKETCHES = (48, 192, 768)
_RIDGES = 10 ** np.arange(-8, 1, 0.5)
_DIMS = {
    "gram": ("point", "column", "column_"),
    "groups": ("predictor", "group"),
    "log_rank": ("predictor",),
}


@dataclass(frozen=True, eq=False)
class Block:
    """Regressions together with what they are regressions on."""

    name: str
    data: Regressions
    predictors: np.ndarray
    """Columns of the table of series, padded with -1: (points, k)."""
    group_names: tuple[str, ...]
    mean_variance: float
    """The variance of a residual series' mean, as a share of the series' own variance."""

    @property
    def target(self) -> Target:
        dim, points = f"{self.name}_group", len(self.predictors)
        return Target(
            regressions.model,
            self.data,
            f"the {self.name}",
            prefix=f"{self.name}_",
            sketches=[regressions.sketch(self.data, n) for n in _SKETCHES if 2 * n <= points],
            dims=dict.fromkeys(regressions.BY_GROUP, (dim,)),
            coords={dim: list(self.group_names)},
        )

    def draw(
        self, parameters: Mapping[str, np.ndarray], columns: int, rng: np.random.Generator
    ) -> tuple[csr_array, np.ndarray]:
        """The coefficients as a sparse (points, columns) matrix, and the residual deviations."""
        shared = {name: parameters[f"{self.name}_{name}"] for name in regressions.PRIOR}
        coefficients, sd = regressions.draw(self.data, shared, rng)
        used = self.predictors >= 0
        entries = coefficients[used], (used.nonzero()[0], self.predictors[used])
        return coo_array(entries, (len(sd), columns)).tocsr(), sd

    def to_dataset(self) -> xr.Dataset:
        arrays = {name: (_DIMS.get(name, ("point",)), a) for name, a in self.data._asdict().items()}
        return xr.Dataset(
            arrays | {"predictors": (("point", "predictor"), self.predictors)},
            {"group": list(self.group_names)},
            {"name": self.name, "mean_variance": self.mean_variance},
        )

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> "Block":
        return cls(
            stored.attrs["name"],
            Regressions(*(stored[name].values for name in Regressions._fields)),
            stored["predictors"].values,
            tuple(stored["group"].values.tolist()),
            float(stored.attrs["mean_variance"]),
        )


def standardise(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Series of zero mean and unit variance, with the means and standard deviations taken out."""
    mean, sd = values.mean(axis=0), values.std(axis=0)
    sd = np.where(sd > 0, sd, sd.mean())  # A cell can be constant within one fold.
    return (values - mean) / sd, mean, sd


def reduce_block(
    name: str,
    series: np.ndarray,
    groups: Mapping[str, np.ndarray],
    spacing: np.ndarray,
    days: np.ndarray,
) -> Block:
    """Regress the leading columns of standardised `series` on the columns that `groups` list.

    Each group is (points, size), nearest first. `spacing` is each point's distance from the points
    before it.
    """
    predictors = np.hstack(list(groups.values()))
    dates, (points, k) = len(series), predictors.shape
    table = np.vstack([series.T, np.zeros(dates)])
    columns = np.column_stack([predictors, np.arange(points)])
    chunks = np.array_split(columns, 1 + columns.size * dates // 2**22)
    gram = np.concatenate([(rows := table[chunk]) @ rows.mT for chunk in chunks])
    gram[:, range(k + 1), range(k + 1)] += NOISE_FLOOR**2 * dates * (columns >= 0)

    # The weight comes from the residuals, and the fit that leaves them depends on the weight.
    some = slice(None, None, 1 + points // 256)
    path, count = _RidgePath(gram[some], dates), dates / 2
    for _ in range(3):
        weights = np.column_stack([-path.best(count)[0], np.ones(len(path.squares))])
        residuals = np.stack(
            [w @ table[c] for w, c in zip(weights, columns[some], strict=True)], axis=1
        )
        inflation = persistence(residuals, series[:, :points][:, some], days)
        count = max((dates - inflation.mean) / inflation.moments, _FEWEST_EFFECTIVE_DATES)

    sizes = [group.shape[1] for group in groups.values()]
    typical = np.median(spacing[spacing > 0]) if spacing.any() else 1.0
    data = Regressions(
        gram=gram * count / (dates - min(inflation.mean, dates / 2)),
        count=np.full(points, count),
        pilot=_RidgePath(gram, dates).best(count)[1],
        log_spacing=np.log((spacing / typical).clip(0.1)),
        weight=np.ones(points),
        groups=np.repeat(np.eye(len(sizes)), sizes, axis=0),
        log_rank=np.concatenate([np.log1p(np.arange(size)) for size in sizes]),
    )
    return Block(name, data, predictors, tuple(groups), float(inflation.mean / dates))


class _RidgePath:
    """Plain ridge regressions at a range of penalties, for a first look at the residuals."""

    def __init__(self, gram: np.ndarray, dates: int) -> None:
        self.values, self.vectors = np.linalg.eigh(gram[:, :-1, :-1] / dates)
        self.moments = np.einsum("pkj,pk->pj", self.vectors, gram[:, -1, :-1] / dates)
        explained = [(self.moments**2 / (self.values + ridge)).sum(axis=1) for ridge in _RIDGES]
        self.squares = gram[:, -1, -1:] / dates - np.transpose(explained)

    def best(self, count: float) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients and residual variance at the penalty of highest evidence."""
        complexity = np.transpose([np.log1p(self.values / ridge).sum(axis=1) for ridge in _RIDGES])
        choice = (complexity + count * np.log(self.squares)).argmin(axis=1)
        rotated = self.moments / (self.values + _RIDGES[choice, None])
        return np.einsum("pkj,pj->pk", self.vectors, rotated), self.squares[
            range(len(choice)), choice
        ]
