"""Predictions along the rows of a table, as `predict --at` writes them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.sparse import coo_array, csr_array

from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.inference import sparse

MEANINGS = {
    "mean": "mean of the observation",
    "sd": "standard deviation of the observation",
    "quantiles": "quantiles of the observation",
    "covariance": "covariance of the observations",
    "probability_of_zero": "probability that the observation is zero",
    "variance_ratio": "error variance at this state, over its average",
}


WHITENING = "R_whitening"


def row_labels(rows: Observations) -> dict[str, object]:
    return {"time": ("report", rows["time"]), **rows.coordinates("report")}


def attributes(name: str, units: str) -> dict[str, str]:
    return {"long_name": MEANINGS[name], "units": units or "1"}


def distance_to_data(distance: np.ndarray, geometry: Geometry) -> xr.Variable:
    meaning = "distance to the nearest observation of the fit"
    return xr.Variable("report", distance, {"long_name": meaning, "units": geometry.units or "1"})


def joined_whitening(
    factors: Sequence[tuple[np.ndarray, csr_array]], count: int
) -> dict[str, xr.Variable]:
    """One sparse factor for `count` rows, from each block's row positions and factor."""
    blocks = [(rows, factor.tocoo()) for rows, factor in factors]
    entries = np.concatenate([block.data for _, block in blocks])
    row = np.concatenate([rows[block.row] for rows, block in blocks])
    column = np.concatenate([rows[block.col] for rows, block in blocks])
    whole = coo_array((entries, (row, column)), (count, count))
    return sparse.to_variables(WHITENING, whole.tocsr())


def overlaid(prediction: xr.Dataset, exact: xr.Dataset, rows: np.ndarray) -> xr.Dataset:
    """With the margins of `exact` at these rows, wherever it has them. The correlations stay."""
    result = prediction.copy(deep=True)
    for name in set(exact) & set(prediction):
        margins = exact[name].values
        result[name].values[rows] = np.where(np.isnan(margins), prediction[name][rows], margins)
    if WHITENING in prediction:
        ratio = (prediction["sd"] / result["sd"]).values
        result[WHITENING].values *= ratio[prediction[f"{WHITENING}_column"]]
    return result
