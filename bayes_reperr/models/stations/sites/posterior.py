"""The posterior of the `sites` model, as the sampler takes it."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_reperr.inference.regression.blocks import Block
from bayes_reperr.inference.regression.conjugate import Regressions
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.models.stations.sites.gibbs import Chain
from bayes_reperr.models.stations.sites.series import ChainState, SiteSeries

GROUP_CORRELATION = {
    "level": 0.9,
    "decay": 0.5,
    "level_trend": 0.99,
    "decay_trend": 0.99,
    "level_power": 0.99,
}
"""Between the priors of the forecast's terms. They overlap, so under independent priors any one
could take over from the others, and the posterior would have a mode for each."""
_LARGE = 400
_MOST_COMPARED = 192
"""So many sites stand for all, in the choice between two priors."""
_DIMS: dict[str, tuple[str, ...]] = {
    "watched_Rf": ("watched_site",),
    "watched_bias": ("watched_site",),
    "coefficients": ("point", "regressor"),
    "residual_sd": ("point",),
    "bias": ("point",),
}


def _model(data: Regressions | list[Regressions]) -> None:
    from bayes_reperr.inference.regression import evidence  # This loads JAX.

    evidence.model(data, group_correlation=GROUP_CORRELATION)


def target(
    series: SiteSeries, block: Block, state: ChainState, order: np.ndarray, cells: int
) -> Target:
    """The posterior of the `sites` model, whose chains start from this state."""
    base = block.target
    return replace(
        base,
        model=_model,
        rest=partial(Chain, series, block, state),
        latent=series.has_latent_values,
        sweeps=series.sweeps,
        recorded=_whole_draws(cells + len(order)),
        dims={**base.dims, **_DIMS},
        coords={**base.coords, "watched_site": order[series.watched], "point": order},
    )


def log_evidence(block: Block) -> float:
    from bayes_reperr.inference.regression import subsampling  # These load JAX.
    from bayes_reperr.inference.sampling import approximate

    data = block.data
    if len(data.count) > _MOST_COMPARED:
        data = subsampling.subset(data, _MOST_COMPARED)
    return approximate.log_evidence(replace(block.target, model=_model, data=data))


def _whole_draws(size: int) -> float:
    """The share of the draws that become operators. Each costs the cube of the sites and cells."""
    return 1.0 if size <= _LARGE else 0.5
