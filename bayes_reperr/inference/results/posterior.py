"""Samples as a tree in ArviZ's layout, and back to single draws."""

from collections.abc import Sequence

import jax
import numpy as np
import xarray as xr
from numpyro.infer import Predictive

from bayes_reperr.inference.models.protocol import Parameters
from bayes_reperr.inference.sampling.density import Target
from bayes_reperr.inference.sampling.records import evenly
from bayes_reperr.inference.sampling.sampler import Samples

_PRIOR_DRAWS = 1000
_WHOLE = "regressions"
"""The group that holds whole draws, of which there are fewer."""
_JOINED = {
    "lp": np.sum,
    "energy": np.sum,
    "n_steps": np.sum,
    "diverging": np.any,
    "acceptance_rate": np.min,
    "step_size": np.min,
}
"""How the statistics of independent parts become those of their product."""


def to_tree(parts: Sequence[Samples]) -> xr.DataTree:
    """Independent parts of a posterior, side by side."""
    chains, draws = parts[0].statistics["lp"].shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    variables, labels = {}, dict[str, object]()
    for part in parts:
        labels |= part.target.coords
        for name, values in part.draws.items():
            full = part.target.prefix + name
            dims = part.target.dims.get(name, [f"{full}_dim_{i}" for i in range(values.ndim - 2)])
            variables[full] = (*coords, *dims), values
        variables |= _labelled(part, part.watched, *coords)
    statistics = {
        name: (tuple(coords), join([part.statistics[name] for part in parts], axis=0))  # type: ignore[operator]
        for name, join in _JOINED.items()
    }
    attrs = {"inference_library": "numpyro"}
    groups = {
        "posterior": _with_labels(variables, coords | labels).assign_attrs(attrs),
        "sample_stats": xr.Dataset(statistics, coords, attrs),
    }
    for part in (part for part in parts if part.recorded):
        groups[_WHOLE] = _with_labels(_labelled(part, part.recorded, *coords), labels)
    if priors := [_prior(part.target) for part in parts if part.target.compared]:
        groups["prior"] = xr.merge(priors)
    return xr.DataTree.from_dict(groups)


def _labelled(part: Samples, arrays: Parameters, *leading: str) -> dict[str, tuple]:
    return {name: ((*leading, *part.target.dims.get(name, ())), x) for name, x in arrays.items()}


def _with_labels(variables: dict, labels: dict) -> xr.Dataset:
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: labels[dim] for dim in dataset.dims if dim in labels})


@jax.enable_x64(True)
def _prior(target: Target) -> xr.Dataset:
    draw = Predictive(target.model, num_samples=_PRIOR_DRAWS, return_sites=list(target.compared))
    variables = {
        target.prefix + name: (("chain", "draw", *target.dims[name]), np.asarray(values)[None])
        for name, values in jax.jit(draw)(jax.random.key(0), target.data).items()
    }
    return xr.Dataset(variables, {"chain": [0], "draw": np.arange(_PRIOR_DRAWS)})


def thin(posterior: xr.DataTree, count: int) -> tuple[list[Parameters], np.ndarray]:
    """About `count` evenly spaced draws, chain by chain, and their positions within a chain."""
    groups = [
        posterior.children[name].dataset
        for name in ("posterior", _WHOLE)
        if name in posterior.children
    ]
    chains, lengths = groups[0].sizes["chain"], [group.sizes["draw"] for group in groups]
    each = min(*lengths, -(-count // chains))
    kept = [evenly(each, length) for length in lengths]
    arrays = {
        str(name): array.values[:, own]
        for group, own in zip(groups, kept, strict=True)
        for name, array in group.data_vars.items()
    }
    return [
        {k: a[c, d] for k, a in arrays.items()} for c in range(chains) for d in range(each)
    ], kept[0]


def draw_count(size: int) -> int:
    """For the operators. Each draw costs the cube of the number of sites and coarse cells."""
    return 400 if size <= 400 else 100 if size <= 1000 else 40
