"""Observing sites."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.space.points import Points

_DEFAULT_SITES = 200
_FEWEST_STATIONS = 8


@dataclass(frozen=True, eq=False)
class Sites:
    """In a joint fit, a site is one layer at one station, and is named for both."""

    names: np.ndarray
    points: Points
    instrument_sd: np.ndarray

    @classmethod
    def stacked(cls, parts: Sequence["Sites"], layers: Sequence[Layer]) -> "Sites":
        """The sites of a joint fit, from the stations of each layer."""
        names = [p.names + _suffix(layer, layers) for p, layer in zip(parts, layers, strict=True)]
        return cls(
            np.concatenate(names),
            Points.stacked([part.points for part in parts], layers),
            np.concatenate([part.instrument_sd for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: np.ndarray) -> "Sites":
        return Sites(self.names[index], self.points[index], self.instrument_sd[index])

    def stations(self, layer: int) -> "Sites":
        """Undoes `stacked`, for one layer."""
        sites = self[self.points.by_layer[layer]]
        layers = self.points.layers
        suffix = _suffix(layers[layer], layers) if layers else ""
        names = np.array([name.removesuffix(suffix) for name in sites.names], dtype=object)
        return Sites(names, sites.points.flat, sites.instrument_sd)

    @property
    def coordinates(self) -> dict[str, xr.Variable]:
        """The labels of the dimension `site`."""
        labels = {"site": xr.Variable("site", self.names), **self.points.coordinates("site")}
        if len(self.points.layers) > 1:
            stations = np.empty(len(self), dtype=object)
            for layer, rows in self.points.by_layer.items():
                stations[rows] = self.stations(layer).names
            labels["station"] = xr.Variable("site", stations)
        return labels

    def joined(self, others: "Sites") -> "Sites":
        positions = np.r_[self.points.positions, others.points.positions]
        return Sites(
            np.r_[self.names, others.names],
            Points(self.points.geometry, positions),
            np.r_[self.instrument_sd, others.instrument_sd],
        )

    def as_cells(self) -> Cells:
        return Cells.scattered(self.points)


def spread_sites(fine: Cells, instrument_sd: float | None) -> Sites:
    """Evenly spread fine cells, for a user who names no sites: half of them, and at most 200.

    Several layers share that number, and are all to be observed at these stations.
    """
    most = max(_DEFAULT_SITES // len(fine.parts), _FEWEST_STATIONS)
    fine = fine.parts[0]
    chosen = np.sort(fine.points.maximin(min(most, (len(fine) + 1) // 2))[0])
    names = np.array([f"cell{i}" for i in fine.index[chosen]], dtype=object)
    return Sites(names, fine.points[chosen], np.full(len(chosen), instrument_sd or 0.0))


def _suffix(layer: Layer, layers: Sequence[Layer]) -> str:
    return f":{layer.label}" if len(layers) > 1 else ""
