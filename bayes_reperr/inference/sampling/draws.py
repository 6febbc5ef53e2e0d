"""From a stored posterior back to single draws."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayes_reperr.inference.sampling.records import evenly
from bayes_reperr.inference.sampling.target import Parameters

WHOLE = "regressions"
"""The group that holds whole draws, of which there are fewer."""
_FOR_MEANS = 100
_LARGEST_WITH_INTERVALS, _FOR_COSTLY_MEANS = 400, 40
_STORED_VALUES, _STORED_DRAWS = 2**21, (10, 100)
"""The whole draws of a chain that are stored hold about so many values, within these bounds."""


def thin(posterior: xr.DataTree, count: int | None = None) -> tuple[list[Parameters], np.ndarray]:
    """About `count` evenly spaced draws or all, chain by chain, and their places within a chain."""
    groups = [
        posterior.children[name].dataset
        for name in ("posterior", WHOLE)
        if name in posterior.children
    ]
    chains = groups[0].sizes["chain"]
    lengths = [group.sizes["draw"] for group in groups]
    per_chain = min(lengths) if count is None else min(*lengths, -(-count // chains))
    kept = [evenly(per_chain, length) for length in lengths]
    arrays = {
        str(name): array.values[:, positions]
        for group, positions in zip(groups, kept, strict=True)
        for name, array in group.data_vars.items()
    }
    return [
        {k: a[c, d] for k, a in arrays.items()} for c in range(chains) for d in range(per_chain)
    ], kept[0]


def for_means(parameters: Sequence[Parameters]) -> list[Parameters]:
    """Enough of the draws for a posterior mean that gets no interval."""
    return [parameters[index] for index in evenly(_FOR_MEANS, len(parameters))]


def for_costly(size: int, draws: int) -> np.ndarray:
    """The draws for matrices that cost the cube of this size: all, or enough for a mean."""
    return evenly(draws if size <= _LARGEST_WITH_INTERVALS else _FOR_COSTLY_MEANS, draws)


def for_storage(posterior: xr.DataTree) -> xr.DataTree:
    """With fewer whole draws. The intervals have been taken from them all."""
    if WHOLE not in posterior.children:
        return posterior
    whole = posterior.children[WHOLE].to_dataset()
    values = sum(array.size for array in whole.isel(draw=0).values())
    count = np.clip(_STORED_VALUES // values, *_STORED_DRAWS)
    stored = posterior.copy()
    stored[WHOLE] = whole.isel(draw=evenly(count, whole.sizes["draw"]))
    return stored
