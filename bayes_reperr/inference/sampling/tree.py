"""Samples as a tree in ArviZ's layout."""

from collections.abc import Sequence

import jax
import numpy as np
import xarray as xr
from numpyro.infer import Predictive

from bayes_reperr.inference.sampling.draws import WHOLE
from bayes_reperr.inference.sampling.sampler import Samples
from bayes_reperr.inference.sampling.target import Parameters, Target

_PRIOR_DRAWS = 1000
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
    variables = {}
    labels = dict[str, object]()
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
        groups[WHOLE] = _with_labels(_labelled(part, part.recorded, *coords), labels)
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
