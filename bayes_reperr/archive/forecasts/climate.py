"""What a fit keeps of a forecast that may have a million cells: a mean, a spread and a length."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.dates import NO_TIME, Dates
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.archive.space.layers import Layer

_CELLS_SAMPLED = 600
DATES_SAMPLED = 200
_PRIOR_DATES = 5


@dataclass(frozen=True, eq=False)
class CellMoments:
    """The moments of each cell over some dates. Adding two pools their dates."""

    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    """The sum of squares about the mean."""
    sample: np.ndarray
    """(some dates, the `sampled_cells`)."""

    @classmethod
    def of(cls, values: np.ndarray) -> "CellMoments":
        """The moments of a single date."""
        sample = values[None, sampled_cells(len(values))]
        return cls(1 * np.isfinite(values), np.nan_to_num(values), np.zeros(len(values)), sample)

    def __add__(self, other: "CellMoments") -> "CellMoments":
        count = self.count + other.count
        step = other.mean - self.mean
        move = step * other.count / count.clip(1)
        squares = self.squares + other.squares + self.count * step * move
        sample = np.r_[self.sample, other.sample]
        return CellMoments(
            count, self.mean + move, squares, sample[:: 1 + (len(sample) > DATES_SAMPLED)]
        )


class Climate(NamedTuple):
    """The mean and standard deviation of one layer. Cells that were always empty are NaN."""

    layer: Layer
    grid: Grid
    mean: np.ndarray
    sd: np.ndarray
    sample: np.ndarray

    @classmethod
    def of(cls, layer: Layer, grid: Grid, moments: CellMoments | None) -> "Climate":
        """Each cell's variance is shrunk to the field's pooled one, which counts as a few dates."""
        moments = moments or CellMoments.of(np.full(len(grid.points), np.nan))
        freedom = (moments.count - 1).clip(0)
        empty = np.where(moments.count > 0, 0, np.nan)
        pooled = moments.squares.sum() / max(freedom.sum(), 1)
        sd = np.sqrt((moments.squares + _PRIOR_DATES * pooled) / (freedom + _PRIOR_DATES))
        return cls(layer, grid, moments.mean + empty, sd + empty, moments.sample)

    @property
    def layer_field(self) -> LayerField:
        """The mean, as a field that serves any time."""
        timeless = Dates(np.array([NO_TIME]))
        layer = self.layer
        return LayerField(
            layer, Field(self.mean[None], timeless, self.grid, layer.units, ("the mean",))
        )

    def correlations(self) -> tuple[np.ndarray, np.ndarray]:
        """The distance and the sample correlation of pairs of cells."""
        points = self.grid.points[sampled_cells(len(self.mean))]
        first, second = np.triu_indices(len(points), 1)
        correlation = (
            pd.DataFrame(self.sample).corr(min_periods=_PRIOR_DATES).to_numpy()[first, second]
        )
        known = np.isfinite(correlation)
        return points[first[known]].distance(points[second[known]]), correlation[known]


def forecast_correlations(climates: Sequence[Climate]) -> tuple[np.ndarray, np.ndarray]:
    """`Climate.correlations`, pooled over the forecast's own layers."""
    pairs = [climate.correlations() for climate in climates if climate.layer.role == "forecast"]
    distances, correlations = zip(*pairs, strict=True)
    return np.concatenate(distances), np.concatenate(correlations)


def sampled_cells(count: int) -> np.ndarray:
    return np.random.default_rng(0).choice(count, min(count, _CELLS_SAMPLED), replace=False)


def to_tree(climates: Sequence[Climate]) -> xr.DataTree:
    parts = [Cells(climate.grid, np.arange(1)) for climate in climates]
    groups = {"grids": Cells.stacked(parts, [climate.layer for climate in climates]).to_dataset()}
    for index, (_, _, mean, sd, sample) in enumerate(climates):
        arrays = {"mean": ("cell", mean), "sd": ("cell", sd.astype("f4"))}
        groups[f"layer{index}"] = xr.Dataset(arrays | {"sample": (("date", "sampled"), sample)})
    return xr.DataTree.from_dict(groups)


def from_tree(stored: xr.DataTree) -> list[Climate]:
    cells = Cells.from_dataset(stored.children["grids"].dataset)
    datasets = (stored.children[f"layer{index}"].dataset for index in range(len(cells.layers)))
    return [
        Climate(layer, part.grid, *(dataset[name].values for name in ("mean", "sd", "sample")))
        for layer, part, dataset in zip(cells.layers, cells.parts, datasets, strict=True)
    ]
