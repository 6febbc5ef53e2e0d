"""Covariances by distance, and the estimate of model error that follows from them.

After Daley (1992), as Bannister applies it: HQH' = cov(d_ob) - the ensemble's covariance - R.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.innovations import pairs
from bayes_reperr.innovations.blocks import Blocks, leaving_out, ratio, with_intervals
from bayes_reperr.innovations.screening import is_radial

_FEWEST_GRIDDED = 1500
_MOST_EXACT = 3000
_MOST_CELLS = 1200**2
_FARTHEST_KM = 1500
_WIDEST_PLANE_KM = 1000
_FEWEST_PAIRS = 10
"""In a bin; and in all bins, twenty times that."""


class Factor(NamedTuple):
    """A covariance between observations: that of i and j is table[rows[i]] . table[rows[j]]."""

    table: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Binned:
    """Each array leads with the estimate and its jackknife replicates."""

    covariance: dict[str, np.ndarray]
    """(1 + blocks, bins, parts); the parts of a radial wind are longitudinal and transverse."""
    variance: dict[str, np.ndarray]
    distance: np.ndarray
    """The mean in each bin."""
    pairs: np.ndarray
    edges: np.ndarray
    horizontal: float
    """The mean square of the beams' horizontal part; one for a scalar."""

    @property
    def radial(self) -> bool:
        return self.covariance["innovation"].shape[2] == 2

    def to_dataset(self) -> xr.Dataset:
        used = self.pairs >= _FEWEST_PAIRS
        arrays = {}
        for name, values in with_intervals(self.covariance).items():
            shown = values[used] if self.radial else values[used, 0]
            arrays[name] = (("distance", "part")[: shown.ndim], shown)
        variances = with_intervals({f"{k}_variance": v for k, v in self.variance.items()})
        arrays |= {name: ((), values) for name, values in variances.items()}
        labels = {"distance": self.distance[used], "pairs": ("distance", self.pairs[used])}
        return xr.Dataset(
            arrays, labels | ({"part": ["longitudinal", "transverse"]} if self.radial else {})
        )


def bin_edges(
    rows: pd.DataFrame, geometry: Geometry, farthest: float | None, bins: int
) -> np.ndarray:
    """By default out to half the width of the network, and on the globe to 1500 km at most."""
    places = geometry.embed(rows[list(geometry.names)].to_numpy())
    usual = geometry.periods[0] / 2 if geometry.periods else np.ptp(places, axis=0).max() / 2
    usual = min(usual, _FARTHEST_KM) if geometry.spherical else usual
    return np.linspace(0, farthest or usual or 1, bins + 1)


def binned(
    rows: pd.DataFrame,
    geometry: Geometry,
    factors: dict[str, Factor],
    blocks: Blocks,
    edges: np.ndarray,
    notes: Notes,
) -> Binned | None:
    """Bin the covariances of screened rows. `factors` may hold "ensemble" and "fitted_R"."""
    ob = rows["innovation"].to_numpy()
    oa = rows["residual"].to_numpy()
    every_row = np.arange(len(rows))
    fields = {"innovation": Factor(ob[:, None], every_row)} | factors
    if analysed := np.isfinite(oa).all():  # 4 cov(a, b) = cov(a + b) - cov(a - b)
        fields |= {
            "+": Factor((ob + oa)[:, None], every_row),
            "-": Factor((ob - oa)[:, None], every_row),
        }
    places, beams = _cartesian(rows, geometry)

    total: np.ndarray | float = 0.0
    for at in _simultaneous(rows, notes):
        values = [factor.table[factor.rows[at]] for factor in fields.values()]
        cloud = pairs.Cloud(
            places[at], None if beams is None else beams[at], values, blocks.labels[at]
        )
        total = total + _sums(cloud, geometry, edges, blocks.size, notes)
    if not np.ndim(total):
        return None
    packed = np.asarray(total)
    sums = pairs.PairSums.unpacked(leaving_out(packed[0], packed[1:]), 1 if beams is None else 2)
    if (sums.pairs[0] >= _FEWEST_PAIRS).sum() < 3 or sums.pairs[0].sum() < 20 * _FEWEST_PAIRS:
        return None

    covariance = dict(zip(fields, np.moveaxis(_solved(sums), 3, 0), strict=True))
    count = blocks.replicated(np.ones(len(rows)))
    squares = {
        k: np.einsum("ij,ij->i", f.table, f.table, dtype=float)[f.rows] for k, f in fields.items()
    }
    squares = {
        "ensemble": rows["background_sd"].to_numpy() ** 2,
        "assumed_R": rows["error_sd"].to_numpy() ** 2,
        "bias": rows["bias_square"].to_numpy(),
    } | squares
    variance = {
        k: ratio(blocks.replicated(v), count) for k, v in squares.items() if np.isfinite(v).all()
    }
    for moments in (covariance, variance):
        if analysed:
            moments["R"] = (moments.pop("+") - moments.pop("-")) / 4
            moments["HBH"] = moments["innovation"] - moments["R"]
    if "ensemble" in covariance:
        covariance["model_error"] = (
            covariance["innovation"] - covariance["ensemble"] - covariance.get("fitted_R", 0)
        )
    R = variance.get("fitted_R", variance.get("assumed_R"))
    if "ensemble" in variance and R is not None:
        variance["model_error"] = variance["innovation"] - variance["ensemble"] - R
    horizontal = 1.0 if beams is None else float((beams**2).sum(axis=1).mean())
    distance = ratio(sums.distance[0], sums.pairs[0])
    return Binned(covariance, variance, distance, sums.pairs[0].astype(int), edges, horizontal)


def _solved(sums: pairs.PairSums) -> np.ndarray:
    """Each bin's covariances, by least squares from its sums over pairs.

    They are NaN where a bin has too few pairs, or its beams cannot tell the two parts apart.
    """
    sound = sums.pairs >= _FEWEST_PAIRS / 2
    sound &= np.linalg.eigvalsh(sums.normal)[..., 0] > 1e-4 * sums.pairs
    normal = np.where(sound[..., None, None], sums.normal, np.eye(sums.normal.shape[-1]))
    return np.where(sound[..., None, None], np.linalg.solve(normal, sums.products), np.nan)


def _simultaneous(rows: pd.DataFrame, notes: Notes) -> Iterator[np.ndarray]:
    """The positions of the rows in each cycle and layer. A profile has one row in a layer."""
    keys = rows[["cycle", "layer", "site"]].reset_index(drop=True)
    if not is_radial(rows):
        keys = keys[~keys.duplicated() | (keys["site"] == "")]
        why = "from a site that has another in that cycle and layer, so not paired"
        notes.add(len(rows) - len(keys), "observations", why)
    for positions in keys.groupby(["cycle", "layer"], observed=True).indices.values():
        if len(positions) > 1:
            yield keys.index[positions].to_numpy()


def _cartesian(rows: pd.DataFrame, geometry: Geometry) -> tuple[np.ndarray, np.ndarray | None]:
    points = rows[list(geometry.names)].to_numpy()
    if not is_radial(rows) or len(geometry.names) == 1:
        return geometry.embed(points), None
    north, east = _north_and_east(*np.radians(points.T)) if geometry.spherical else np.eye(2)
    angle, tilt = np.radians(rows[["azimuth", "tilt"]].fillna(0).to_numpy().T)[..., None]
    return geometry.embed(points), np.cos(tilt) * (np.cos(angle) * north + np.sin(angle) * east)


def _north_and_east(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return np.moveaxis(np.array([north, [-np.sin(lon), np.cos(lon), 0 * lon]]), 1, -1)


def _sums(
    cloud: pairs.Cloud, geometry: Geometry, edges: np.ndarray, blocks: int, notes: Notes
) -> np.ndarray:
    count = len(cloud.places)
    period = next(iter(geometry.periods), None)
    if count < _FEWEST_GRIDDED:
        return pairs.exact(cloud, edges, blocks, period)
    flat = _flattened(cloud) if geometry.spherical else None if period else cloud
    if flat and np.prod(pairs.grid_shape(flat.places, edges), dtype=float) <= _MOST_CELLS:
        return pairs.gridded(flat, edges, blocks)
    why = f"too far flung for a grid, so paired in random sets of up to {_MOST_EXACT}"
    notes.add(count * (count > _MOST_EXACT), "observations of one cycle", why)
    sets = np.array_split(np.random.default_rng(0).permutation(count), -(-count // _MOST_EXACT))
    return np.sum([pairs.exact(cloud.only(rows), edges, blocks, period) for rows in sets], axis=0)


def _flattened(cloud: pairs.Cloud) -> pairs.Cloud | None:
    """On the tangent plane, if the cloud is so small that no distance shrinks by over 1.3%."""
    x, y, z = centre = cloud.places.mean(axis=0)
    if np.linalg.norm(cloud.places - centre, axis=1).max() > _WIDEST_PLANE_KM:
        return None
    axes = _north_and_east(np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)).T
    beams = None if cloud.beams is None else cloud.beams @ axes
    return cloud._replace(places=cloud.places @ axes, beams=beams)
