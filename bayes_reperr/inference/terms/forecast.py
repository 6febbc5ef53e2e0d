"""Terms of the forecast. Each is a group of regressors with a prior of its own."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.sparse import averages
from bayes_reperr.inference.terms.neighbours import NEIGHBOURS

_BUDGET = 1.6e7
"""For the sites times the cube of their regressors, which is the cost of one gradient."""
_NEGLIGIBLE = 1e-4
_LEFT_OUT = 8
"""The sites about each one, itself included, that have no say in the centre of its prior."""


class Term(NamedTuple):
    features: csr_array
    """From the forecast's anomalies, (features, M)."""
    chosen: np.ndarray
    """The features that each site uses, the likeliest to matter first: (sites, any)."""


def cells(coarse: Cells, anomalies: np.ndarray, sites: Points, count: int) -> Term:
    """The nearest cells."""
    return Term(eye_array(len(coarse), format="csr"), sites.nearest(coarse.points, count)[1])


def detail(coarse: Cells, anomalies: np.ndarray, sites: Points, count: int) -> Term:
    """The nearest cells' departures from their surroundings.

    They let the operator sharpen the forecast, which on the collinear cells alone would take larger
    coefficients than their prior allows.
    """
    return Term(_departures(coarse), sites.nearest(coarse.points, count)[1])


def patterns(coarse: Cells, anomalies: np.ndarray, sites: Points, count: int) -> Term:
    """The leading empirical orthogonal functions, which let the whole flow act on a site."""
    _, sizes, leading = np.linalg.svd(anomalies, full_matrices=False)
    leading = leading[sizes > _NEGLIGIBLE * sizes[0]][:count]
    return Term(csr_array(leading), np.tile(np.arange(len(leading)), (len(sites), 1)))


TERMS: dict[str, tuple[Callable[[Cells, np.ndarray, Points, int], Term], int, int]] = {
    "forecast cells": (cells, 1, 16),
    "forecast detail": (detail, 8, 16),
    "forecast patterns": (patterns, 12, 48),
}
"""Each with the fewest and the most regressors that a site takes from it."""
AT_THE_SITES = {"forecast cells": 1, "forecast detail": 1}
"""The counts for a forecast that is given at the sites, and so needs no interpolating."""


def affordable_share(sites: int) -> float:
    """How far the budget reaches from the fewest regressors to the most, from 0 to 1."""
    fewest, most = np.transpose([ends for _, *ends in TERMS.values()])
    room = (_BUDGET / sites) ** (1 / 3) - min(NEIGHBOURS, sites - 1)
    return float(np.clip((room - fewest.sum()) / (most - fewest).sum(), 0, 1))


def affordable_counts(sites: int) -> dict[str, int]:
    fewest, most = np.transpose([ends for _, *ends in TERMS.values()])
    share = affordable_share(sites)
    return dict(
        zip(TERMS, np.rint(fewest + share * (most - fewest)).astype(int).tolist(), strict=True)
    )


def forecast_regressors(
    coarse: Cells, anomalies: np.ndarray, sites: Points, counts: Mapping[str, int]
) -> tuple[csr_array, dict[str, np.ndarray]]:
    """Standardised features of the forecast, and by term the rows of those that each site uses."""
    terms = {name: TERMS[name][0](coarse, anomalies, sites, n) for name, n in counts.items()}
    starts = np.cumsum([0, *(term.features.shape[0] for term in terms.values())])
    features = vstack([term.features for term in terms.values()], format="csr")
    sd = (anomalies @ features.T).std(axis=0)
    groups = {name: start + terms[name].chosen for name, start in zip(terms, starts, strict=False)}
    return diags_array(1 / sd.clip(_NEGLIGIBLE * sd.max())) @ features, groups


def shared_slope(
    interpolation: csr_array,
    coarse: Cells,
    anomalies: np.ndarray,
    sites: Points,
    innovations: np.ndarray,
) -> csr_array:
    """The gain and the sharpening of the interpolated forecast that suit the distant sites.

    A site's prior centres on them. Its own errors would count twice, so its observations are left
    out, and so are its nearest sites', which share those errors. Only so much of the result is kept
    as carries over from site to site. Each layer has its own.
    """
    if len(sites.by_layer) > 1:
        by_layer = [
            shared_slope(interpolation[rows], coarse, anomalies, sites[rows], innovations[:, rows])
            for rows in sites.by_layer.values()
        ]
        return vstack(by_layer, format="csr")
    if len(sites) <= _LEFT_OUT:  # None is distant.
        return 0 * interpolation
    filters = sharpenings(interpolation, coarse)
    present = np.isfinite(innovations)
    design = np.stack(
        [present * (anomalies @ operator.T) for operator in filters], axis=-1
    ).swapaxes(0, 1)
    centred = np.nan_to_num(innovations - mean_of_present(innovations)).T[..., None]
    normal = design.mT @ design
    moments = design.mT @ centred

    near = sites.nearest(sites, _LEFT_OUT)[1]
    of_distant = [sums.sum(axis=0) - sums[near].sum(axis=1) for sums in (normal, moments)]
    weights = np.linalg.pinv(of_distant[0], _NEGLIGIBLE) @ of_distant[1]
    share = (weights * moments).sum() / ((weights.mT @ normal @ weights).sum() or 1)
    weights = share.clip(0, 1) * weights[..., 0].T
    return sum(
        diags_array(weight) @ operator for weight, operator in zip(weights, filters, strict=True)
    )


def sharpenings(interpolation: csr_array, coarse: Cells) -> list[csr_array]:
    """The interpolation of the forecast, of its detail, and of the detail in that."""
    departures = _departures(coarse)
    return [interpolation, interpolation @ departures, interpolation @ departures @ departures]


def _departures(cells: Cells) -> csr_array:
    around = cells.stencil[1]
    M = len(cells)
    rows = np.arange(M).repeat(around.shape[1])
    return eye_array(M, format="csr") - averages(rows, around.ravel(), (M, M))
