"""The posterior of the map and of the true attractor, which does not depend on the sites."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from bayes_reperr.inference import sparse
from bayes_reperr.inference.intervals import Accumulator
from bayes_reperr.inference.quantities import with_interval
from bayes_reperr.inference.sampling.target import Parameters
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.protocol import Draw, Fields, MapDraw
from bayes_reperr.progress import stage

_DRAWS_OF_LARGE_TRUTH = 40
_SMALL_TRUTH = 400


def field_operators(estimate: Estimate, parameters: Sequence[Parameters], seed: int) -> xr.Dataset:
    """S, c, Q and P_t with their intervals; empty for a model that has no map."""
    N = len(estimate.fine)
    M = len(estimate.coarse)
    if not isinstance(estimate.model.draw(parameters[0], np.random.default_rng(0)), MapDraw):
        return xr.Dataset()
    if N > _SMALL_TRUTH:
        parameters = parameters[:: max(1, len(parameters) // _DRAWS_OF_LARGE_TRUTH)]
    order = estimate.coarse.points.maximin()[0]
    examples = np.unique(order[[0, M // 3, M // 2]])

    def evaluate(draw: Draw) -> Fields:
        assert isinstance(draw, MapDraw)
        return draw.fields(examples)

    sums = defaultdict[str, Accumulator](Accumulator)
    factors = dict[str, csr_array]()
    with stage("Deriving the map", len(parameters)) as advance:
        for values in estimate.map_draws(evaluate, parameters, seed):
            for name, value in values.items():
                if isinstance(value, np.ndarray):
                    sums[name].add(value)
                else:
                    factors[name] = factors.get(name, 0) + value / len(parameters)
            advance(1)

    labels = estimate.fine.coordinates("fine_cell") | {"example": xr.Variable("example", examples)}
    if "wavenumber" in sums:
        per_distance = f"rad/{estimate.fine.grid.geometry.units or 'unit'}"
        labels["wavenumber"] = xr.Variable(
            "wavenumber", sums.pop("wavenumber").mean, {"units": per_distance}
        )
    variables: dict[str, xr.Variable] = {}
    for name, total in sums.items():
        variables |= with_interval(name, total.interval(), estimate.model_units)
    for name, factor in factors.items():
        variables |= sparse.to_variables(name, factor)
    return xr.Dataset(variables, labels, {"field_draws": len(parameters)})
