"""The posterior of the map and of the true attractor, which does not depend on the sites."""

from collections import defaultdict

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from bayes_reperr.inference import sparse
from bayes_reperr.inference.intervals import Accumulator
from bayes_reperr.inference.quantities import summarised
from bayes_reperr.inference.sampling.draws import for_costly
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.protocol import Draw, Fields, MapDraw


class FieldSums:
    """Gathers S, c, Q and P_t from a stream of so many draws. A model may have none of them."""

    def __init__(self, estimate: Estimate, draws: int) -> None:
        self._estimate = estimate
        order = estimate.coarse.points.maximin()[0]
        self._examples = np.unique(order[[0, len(order) // 3, len(order) // 2]])
        self._draws = draws
        self._with_truth = for_costly(len(estimate.fine), draws)
        self._sums = defaultdict[str, Accumulator](Accumulator)
        self._factors = dict[str, csr_array]()

    def evaluate(self, draw: Draw, index: int) -> Fields:
        """What `add` takes. Any thread may call this."""
        if not isinstance(draw, MapDraw):
            return {}
        of_truth = draw.truth_covariances() if index in self._with_truth else {}
        return draw.fields(self._examples) | of_truth

    def add(self, values: Fields) -> None:
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                self._sums[name].add(value)
            else:
                self._factors[name] = self._factors.get(name, 0) + value / len(self._with_truth)

    def to_dataset(self) -> xr.Dataset:
        if not self._sums:
            return xr.Dataset()
        fine = self._estimate.fine
        units = self._estimate.model_units
        labels = fine.coordinates("fine_cell") | {"example": xr.Variable("example", self._examples)}
        variables: dict[str, xr.Variable] = {}
        for name, total in self._sums.items():
            if name == "wavenumber":
                per_distance = f"rad/{fine.grid.geometry.units or 'unit'}"
                labels[name] = xr.Variable(name, total.mean, {"units": per_distance})
            else:
                variables |= summarised(name, total, self._draws, units)
        for name, factor in self._factors.items():
            variables |= sparse.to_variables(name, factor)
        return xr.Dataset(variables, labels, {"field_draws": self._draws})
