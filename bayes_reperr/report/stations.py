"""What the report's script needs to show one station at a time.

The page must stay small, so a larger network keeps fewer dates and neighbours for each site.
"""

import base64
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array
from scipy.special import ndtri

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.evaluation.scores import COVER
from bayes_reperr.inference.sparse_covariance import covariance_with, variances_of
from bayes_reperr.inference.variables import transform_of
from bayes_reperr.plots.chart import Chart
from bayes_reperr.results.fit import Fit

_MOST_VALUES = 150_000
_MOST_DATES = 730
_MOST_PAIRS = 60_000
_MAP = np.array([480, 340])
_INTERVALS = {"representation error, sd": "representation_sd", "mean bias": "bias_offset"}


def stations(fit: Fit) -> dict[str, Any] | None:
    """Arrays run over the sites. The long ones are base64, in the types that stations.js reads."""
    operators = fit.operators
    if not operators.sizes.get("site"):
        return None
    geometry = fit._model.layout.geometry
    labels = _labels(operators, "site")
    layer = labels.groupby(["variable", "level"], dropna=False, sort=False).ngroup().to_numpy()
    points = Points(geometry, np.column_stack([operators[name] for name in geometry.names]), layer)
    first = np.unique(layer, return_index=True)[1]
    units = operators["units"].values if "units" in operators.coords else None
    has_series = not fit.has_new_sites and "sd" in fit.held_out  # Format 1 kept no spread.
    return {
        "names": operators["site"].values.astype(str).tolist(),
        "first": int(operators["representation_sd"].values[layer == 0].argmax()),
        "layer": _packed(layer, "<u2"),
        "units": [fit.summary.units if units is None else units[site] for site in first],
        "scales": [transform_of(operators, labels["variable"][site]) for site in first],
        "intervals": [
            [title, *(_packed(operators[name + end].values) for end in ("", "_lower", "_upper"))]
            for title, name in _INTERVALS.items()
        ],
        **_map(points),
        **_correlations(operators, points),
        "series": _series(fit.held_out, operators) if has_series else None,
    }


def _labels(dataset: xr.Dataset, name: str) -> pd.DataFrame:
    """The station, the variable and the level of each site or observation."""
    coords = {key: dataset[key].values for key in ("variable", "level") if key in dataset.coords}
    station = dataset.get("station", dataset[name]).values
    return pd.DataFrame({"station": station, "variable": "", "level": np.nan} | coords)


def _packed(values: np.ndarray, dtype: str = "<f4") -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _map(points: Points) -> dict[str, Any]:
    """The sites and the coast, in the pixels of the script's map."""
    chart = Chart(Cells.scattered(points.flat).grid, projected=True)
    places = chart(points.positions)
    places = np.pad(places, [(0, 0), (0, 2 - places.shape[1])])
    middle = (places.min(axis=0) + places.max(axis=0)) / 2
    scale = 1.15 * (np.ptp(places, axis=0) / _MAP).max() or 1.0

    def pixels(xy: np.ndarray) -> np.ndarray:
        return np.round(_MAP / 2 + (xy - middle) / scale * [1, -1])

    coast = pixels(chart.coast)
    coast = coast[(np.diff(coast, axis=0, prepend=np.nan) != 0).any(axis=1)]
    near = (np.abs(coast - _MAP / 2) < _MAP).all(axis=1)
    steps = zip(coast[near], np.r_[False, near][:-1][near], strict=True)
    return {
        "places": _packed(pixels(places), "<u2"),
        "coast": "".join(f"{'L' if joined else 'M'}{x:.0f} {y:.0f}" for (x, y), joined in steps),
    }


def _correlations(operators: xr.Dataset, points: Points) -> dict[str, str]:
    """Each site's correlations in R_f with the nearest sites of its own layer.

    A joint fit adds those with the nearest sites of any layer.
    """
    count = max(_MOST_PAIRS // len(points), 3)
    others = points.nearest_in_layer(points, count)[1]
    if len(points.by_layer) > 1:
        others = np.hstack([others[:, : -(-count // 2)], points.nearest(points, count // 2)[1]])
    others = np.where(others < 0, np.arange(len(points))[:, None], others)
    sd = np.sqrt(variances_of(operators, "Rf").clip(np.finfo(float).tiny))
    correlation = covariance_with(operators, "Rf", others) / sd[:, None] / sd[others]
    return {"others": _packed(others, "<u4"), "percent": _packed(np.round(100 * correlation), "i1")}


def _series(held_out: xr.Dataset, operators: xr.Dataset) -> dict[str, Any]:
    """The held-out dates up to each site's last observation, as departures from the forecast."""
    held = held_out.sel(predictor="fit")
    where = _where(held_out, operators)
    count, dates = where.shape
    length = int(np.clip(_MOST_VALUES // count, 1, min(dates, _MOST_DATES)))
    last = np.r_[0, where.indices][where.indptr[1:]] * (np.diff(where.indptr) > 0)
    start = (last + 1 - length).clip(0)
    site, step = np.indices((count, length)).reshape(2, -1)
    chosen = where[site, start[site] + step].reshape(count, length)

    def taken(name: str) -> np.ndarray:
        return np.r_[np.nan, held[name].values.ravel()][chosen]

    mean = taken("mean")
    reach = ndtri((1 + COVER) / 2) * taken("sd")
    values = np.stack([taken("observed"), mean - reach, mean + reach]) - taken("interpolated")
    known = np.nan_to_num(values)
    low = known.min(axis=(0, 2))[:, None]
    high = known.max(axis=(0, 2))[:, None]
    levels = np.round(255 * (known - low) / np.where(high > low, high - low, 1))
    verdict = np.isfinite(values).all(axis=0) * (1 + (abs(taken("pit") - 0.5) > COVER / 2))
    labels = Dates(held["time"].values).labels[start.min() :]
    return {
        "dates": [str(label).removesuffix("T00:00:00").replace("T", " ")[:16] for label in labels],
        "start": _packed(start - start.min(), "<u4"),
        "ranges": _packed(np.hstack([low, high])),
        "values": _packed(np.stack([*levels, verdict], axis=-1), "u1"),
    }


def _where(held_out: xr.Dataset, operators: xr.Dataset) -> csr_array:
    """Each observation's position in the flattened held-out values, from one, by site and date."""
    observed = held_out["observed"]
    if "site" in observed.dims:
        positions = np.arange(1, observed.size + 1).reshape(observed.shape)
        return csr_array((positions * observed.notnull().values).T)
    observations = _labels(held_out, "platform").assign(date=held_out["date"].values)
    sites = _labels(operators, "site").reset_index(names="site")
    matched = (
        observations.reset_index(names="report").merge(sites).drop_duplicates(["site", "date"])
    )
    shape = len(sites), held_out.sizes["time"]
    return csr_array(
        (matched["report"] + 1, (matched["site"], matched["date"])), shape
    ).sorted_indices()
