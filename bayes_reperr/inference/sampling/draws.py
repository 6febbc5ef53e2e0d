"""From a stored posterior back to single draws."""

import numpy as np
import xarray as xr

from bayes_reperr.inference.sampling.records import evenly
from bayes_reperr.inference.sampling.target import Parameters

WHOLE = "regressions"
"""The group that holds whole draws, of which there are fewer."""


def thin(posterior: xr.DataTree, count: int) -> tuple[list[Parameters], np.ndarray]:
    """About `count` evenly spaced draws, chain by chain, and their positions within a chain."""
    groups = [
        posterior.children[name].dataset
        for name in ("posterior", WHOLE)
        if name in posterior.children
    ]
    chains = groups[0].sizes["chain"]
    lengths = [group.sizes["draw"] for group in groups]
    per_chain = min(*lengths, -(-count // chains))
    kept = [evenly(per_chain, length) for length in lengths]
    arrays = {
        str(name): array.values[:, positions]
        for group, positions in zip(groups, kept, strict=True)
        for name, array in group.data_vars.items()
    }
    return [
        {k: a[c, d] for k, a in arrays.items()} for c in range(chains) for d in range(per_chain)
    ], kept[0]


def draw_count(size: int) -> int:
    """How many draws the operators use. Each costs the cube of `size`: sites plus coarse cells."""
    return 400 if size <= 400 else 100 if size <= 1000 else 40
