"""The errors' covariance between the layers at one station, averaged over the stations."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.inference.sparse_covariance import covariance_among, variances_of

_MOST_STATIONS = 200


def between_layers(operators: xr.Dataset, name: str = "Rf") -> np.ndarray:
    """The covariance, (layers, layers), with NaN for a pair that shares no station."""
    return _averaged(operators, name, operators["layer"].values, operators["station"].values)


def between_variables(operators: xr.Dataset, name: str) -> xr.DataArray:
    """The covariance between variables that are observed at the same station and level.

    All single-level variables count as being on the same level.
    """
    codes, variables = pd.factorize(operators["variable"].values)
    levels = np.nan_to_num(operators["level"].values, nan=np.inf)
    places = pd.MultiIndex.from_arrays([operators["station"].values, levels]).factorize()[0]
    labels = {"variable": variables, "variable_": variables}
    return xr.DataArray(_averaged(operators, name, codes, places), labels, tuple(labels))


def _averaged(
    operators: xr.Dataset, name: str, kinds: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Mean variances, joined by the mean of the correlations between sites at one place."""
    count = kinds.max() + 1
    groups = list(pd.Series(kinds).groupby(places).indices.values())
    shared = [sites for sites in groups if len(sites) > 1]
    totals = np.eye(count)
    pairs = np.eye(count)
    for sites in shared[:: 1 + len(shared) // _MOST_STATIONS]:
        block = covariance_among(operators, name, sites)
        index = np.ix_(kinds[sites], kinds[sites])
        totals[index] += block / np.outer(*2 * [np.sqrt(block.diagonal())])
        pairs[index] += 1
    sd = np.sqrt(np.bincount(kinds, variances_of(operators, name)) / np.bincount(kinds))
    return np.outer(sd, sd) * totals / np.where(pairs, pairs, np.nan)
