"""The errors of the operators between times."""

import numpy as np
import xarray as xr

from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.sparse_covariance import covariance_among
from bayes_reperr.inference.temporal.modes import Modes, tiles_of
from bayes_reperr.inference.temporal.persistence import Persistence
from bayes_reperr.inference.temporal.window import ErrorProcess
from bayes_reperr.models.stations.estimate import Estimate

LAGS = np.array([1, 2, 4, 8])


def lag_axis(persistence: Persistence) -> xr.Variable:
    step = persistence.clock.step
    dated = persistence.clock.year_length
    attrs = {
        "long_name": "lag in usual steps",
        "step_in_hours" if dated else "step": step * (24 if dated else 1),
    }
    return xr.Variable("lag", LAGS, attrs)


def error_process(
    estimate: Estimate,
    operators: xr.Dataset,
    network: SiteNetwork,
    sites: np.ndarray | None = None,
    name: str = "Rf",
) -> ErrorProcess:
    """The error process at these `sites`, or at all, whose covariance at one time is `name`."""
    assert estimate.persistence
    points = network.sites.points
    added = estimate.added_noise(network)
    sites = np.arange(len(points)) if sites is None else sites

    def among(subset: np.ndarray) -> np.ndarray:
        return covariance_among(operators, name, subset) - np.diag(added[subset])

    tiles = [Modes.of(tile, among(tile)) for tile in tiles_of(points) if np.isin(tile, sites).any()]
    held = np.sort(np.concatenate([tile.sites for tile in tiles]))
    return estimate.persistence.process(tiles, among, added).at(np.searchsorted(held, sites))
