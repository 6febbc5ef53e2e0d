"""The posterior of the map and of the true attractor, which does not depend on the sites."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from bayes_reperr.inference import sparse
from bayes_reperr.inference.estimate import Estimate
from bayes_reperr.inference.intervals import Accumulator
from bayes_reperr.inference.protocol import Draw, JointDraw, Parameters
from bayes_reperr.inference.quantities import with_interval
from bayes_reperr.progress import stage
from bayes_reperr.theory import converse_density
from bayes_reperr.theory.linalg import row_norms

LARGEST_TRUTH = 2000
"""With more fine cells, P_t is stored as a sparse factor."""
LARGEST_MAP = 4_000_000
"""With more entries, S and Q are stored as sparse factors."""
_DRAWS_OF_LARGE_TRUTH = 40
_SMALL_TRUTH = 400


def field_operators(estimate: Estimate, parameters: Sequence[Parameters], seed: int) -> xr.Dataset:
    """S, c, Q and P_t with their intervals; empty for a model that has no map."""
    N, M = len(estimate.fine), len(estimate.coarse)
    if not isinstance(estimate.model.draw(parameters[0], np.random.default_rng(0)), JointDraw):
        return xr.Dataset()
    if N > _SMALL_TRUTH:
        parameters = parameters[:: max(1, len(parameters) // _DRAWS_OF_LARGE_TRUTH)]
    order = estimate.coarse.grid.geometry.maximin(estimate.coarse.points)[0]
    examples = np.unique(order[[0, M // 3, M // 2]])

    def evaluate(draw: Draw) -> dict[str, np.ndarray | csr_array]:
        assert isinstance(draw, JointDraw)
        values = {"S_rows": draw.map[examples], "map_offset": draw.offset}
        values |= {"map_noise_sd": row_norms(draw.noise_root), "truth_mean": draw.truth_mean}
        if M * N <= LARGEST_MAP:
            values |= {"S": draw.map, "Q": draw.noise_root @ draw.noise_root.T}
        if N > LARGEST_TRUTH:
            return values | dict(draw.factors)
        attractors = draw.attractors()
        Z, unresolved = attractors.truth_root, converse_density(attractors)[1]
        return values | {"Pt": Z @ Z.T, "unresolved_sd": row_norms(unresolved)}

    sums, factors = defaultdict[str, Accumulator](Accumulator), dict[str, csr_array]()
    with stage("Deriving the map", len(parameters)) as advance:
        for values in estimate.map_draws(evaluate, parameters, seed):
            for name, value in values.items():
                if isinstance(value, np.ndarray):
                    sums[name].add(value)
                else:
                    factors[name] = factors.get(name, 0) + value / len(parameters)
            advance(1)

    variables: dict[str, xr.Variable] = {}
    for name, total in sums.items():
        variables |= with_interval(name, total.interval(), estimate.units)
    for name, factor in factors.items():
        variables |= sparse.to_variables(name, factor)
    labels = estimate.fine.coordinates("fine_cell") | {"example": xr.Variable("example", examples)}
    return xr.Dataset(variables, labels, {"field_draws": len(parameters)})
