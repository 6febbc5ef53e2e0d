"""The errors of the operators between times."""

from functools import partial

import numpy as np
import xarray as xr

from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.intervals import Accumulator
from bayes_reperr.inference.quantities import variable, with_interval
from bayes_reperr.inference.sparse_covariance import covariance_among, is_sparse, variances_of
from bayes_reperr.inference.temporal.modes import Modes, tiled, tiles_of
from bayes_reperr.inference.temporal.persistence import Persistence
from bayes_reperr.inference.temporal.window import ErrorProcess
from bayes_reperr.models.stations.estimate import Estimate

LAGS = np.array([1, 2, 4, 8])


def with_lags(estimate: Estimate, operators: xr.Dataset, network: SiteNetwork) -> xr.Dataset:
    """The operators, with each site's autocorrelation and any dense covariances between times."""
    persistence = estimate.persistence
    assert persistence
    added = estimate.added_noise(network)
    share = 1 - added / variances_of(operators, "Rf")
    tiles = tiled(network.sites.points, partial(_of_archive, operators, "Rf", added))
    correlations = Accumulator()
    for draw in range(len(persistence.draws.drift)):
        correlations.add(share * persistence.correlations(tiles, LAGS, draw))
    units = estimate.model_units
    variables = with_interval("lag_correlation", correlations.interval(), units)
    if not is_sparse(operators):
        process = error_process(estimate, operators, network)
        lagged = np.array([process.lagged(lag) for lag in LAGS])
        variables["Rf_lagged"] = variable("Rf_lagged", lagged, units)
    return operators.assign(variables).assign_coords(lag=_lag_axis(persistence))


def _lag_axis(persistence: Persistence) -> xr.Variable:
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
    among = partial(_of_archive, operators, name, added)
    tiles = [Modes.of(tile, among(tile)) for tile in tiles_of(points) if np.isin(tile, sites).any()]
    held = np.sort(np.concatenate([tile.sites for tile in tiles]))
    return estimate.persistence.process(tiles, among, added).at(np.searchsorted(held, sites))


def _of_archive(
    operators: xr.Dataset, name: str, added: np.ndarray, sites: np.ndarray
) -> np.ndarray:
    """A covariance among some sites, without the instrument error that the archive lacked."""
    return covariance_among(operators, name, sites) - np.diag(added[sites])
