"""A joint fit's results by variable and level, and how much its predictors matter."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.evaluation.scores import Scores
from bayes_reperr.inference.sparse_covariance import variances_of

_BY_CHANCE = 4.0
"""The F ratio that a useless covariate exceeds about one time in twenty."""
STATIC = " (static)"
Shares = dict[str, dict[str, float]]


def scores(held_out: xr.Dataset, layers: Sequence[Layer], units: str) -> pd.DataFrame:
    """Held-out scores by layer. The log score is of all the layers jointly, so it is left out."""
    rows = {}
    for index, layer in enumerate(layers or [Layer("", units=units)]):
        of_layer = (
            held_out.isel(site=held_out["layer"].values == index) if len(layers) > 1 else held_out
        )
        fit, practice = (Scores.of(of_layer.sel(predictor=name)) for name in ("fit", "practice"))
        rows[layer.label] = layer.units, fit.rmse, practice.rmse, fit.crps, practice.crps, fit.cover
    columns = ["units", "rmse", "practice_rmse", "crps", "practice_crps", "cover"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def of_varying(operators: xr.Dataset, cells: Cells, network: SiteNetwork) -> Shares:
    """The share of each variable's error variance that a predictor removes, given all the rest.

    Without it, the errors would gain the operator's response to what the rest cannot tell of it.
    """
    predictors = [layer for layer in cells.layers if layer.role == "predictor"]
    if not predictors:
        return {}
    Pf = operators["Pf"].values
    sd = np.sqrt(Pf.diagonal())
    precision = np.linalg.inv(Pf / np.outer(sd, sd) + 1e-10 * np.eye(len(sd)))
    operator = operators["HGp"].values * sd
    errors = variances_of(operators, "Rf")
    shares = {}
    for layer in {layer.field: layer for layer in predictors}.values():
        block = np.flatnonzero(cells.points.each("field") == layer.field)
        slopes = operator[:, block]
        gained = (slopes * np.linalg.solve(precision[np.ix_(block, block)], slopes.T).T).sum(axis=1)
        shares[layer.variable] = _mean_by_variable(gained / (gained + errors), network)
    return shares


def of_static(archive: Archive, network: SiteNetwork, operators: xr.Dataset) -> Shares:
    """The share of the mean bias's variance between sites that each static predictor explains.

    What a useless predictor could explain by chance is discounted.
    """
    if archive.covariates is None or not archive.static:
        return {}
    values = archive.covariates[:, -len(archive.static) :]
    by_predictor = {}
    values = network.truth_operator @ values if archive.kind == "field" else values
    for name, column in zip(archive.static, values.T, strict=True):
        shares = np.zeros(len(column))
        for sites in network.sites.points.by_layer.values():
            x = column[sites, None]
            bias = operators["bias_offset"].values[sites]
            x = np.nan_to_num(x - mean_of_present(x))[:, 0]
            bias = bias - bias.mean()
            if len(sites) > 3 and x.std() > 1e-9 * np.abs(np.nan_to_num(column)).max():
                unexplained = 1 - (x @ bias) ** 2 / (x @ x) / (bias @ bias)
                shares[sites] = 1 - unexplained * (1 + _BY_CHANCE / (len(sites) - 2))
        by_predictor[name + STATIC] = _mean_by_variable(shares.clip(0), network)
    return by_predictor


def _mean_by_variable(values: np.ndarray, network: SiteNetwork) -> dict[str, float]:
    variables = network.sites.points.each("variable")
    return {name: float(values[variables == name].mean()) for name in dict.fromkeys(variables)}
