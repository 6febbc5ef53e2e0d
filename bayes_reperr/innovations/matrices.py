"""Covariances between the channels, or between the variables, of one observation."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.csgraph import connected_components

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.errors import listing
from bayes_reperr.innovations.blocks import Blocks, blocks_of, leaving_out, ratio, with_intervals
from bayes_reperr.innovations.repair import Repair

CHANNEL_COUNT = "instrument_channels"
"""The attribute of a matrix that counts all its instrument's channels, where the files did."""
_FEWEST_OBSERVATIONS = 10


def matrices(
    rows: pd.DataFrame,
    geometry: Geometry | None,
    channel_counts: Mapping[str, int],
    repair: Repair,
    notes: Notes,
) -> Iterator[tuple[str, xr.Dataset]]:
    """Each matrix with its name. Rows that share a time, a place and a level go together."""
    place = ["cycle", "time", "site", "level", *(geometry.names if geometry else ())]
    by_channel = rows["channel"].notna()
    for key, part in rows[by_channel].groupby(["variable", "type"], observed=True):
        name = " ".join(filter(None, key))
        for matrix in _linked(part, "channel", place, geometry, repair, notes):
            if count := channel_counts.get(key[1]):
                matrix.attrs[CHANNEL_COUNT] = count
            yield (
                f"channels {listing(matrix['channel'].values, 3)}"
                + (f" of {name}" if name else ""),
                matrix,
            )
    if rows["variable"][~by_channel].nunique() > 1:
        for matrix in _linked(rows[~by_channel], "variable", place, geometry, repair, notes):
            yield listing(matrix["variable"].values), matrix


def _linked(
    rows: pd.DataFrame,
    dim: str,
    place: list[str],
    geometry: Geometry | None,
    repair: Repair,
    notes: Notes,
) -> Iterator[xr.Dataset]:
    """One matrix for each set of labels that are observed together."""
    rows = rows.assign(report=rows.groupby(place, observed=True, dropna=False).ngroup())
    analysed = rows["residual"].notna()
    rows = rows[analysed] if 2 * analysed.sum() >= len(rows) else rows.assign(residual=np.nan)
    doubled = rows.duplicated(["report", dim], keep=False)
    rows = rows[~doubled]
    if rows.empty:
        return
    whole = dim == "channel" and (rows[dim] % 1 == 0).all()
    departures = rows[["innovation", "residual"]]
    departures -= departures.groupby([rows[dim], rows["type"]], observed=True).transform("mean")
    labels = rows[dim].astype(int if whole else float if dim == "channel" else object)
    rows = rows.assign(**departures, **{dim: labels})
    ob, oa = (rows.pivot(index="report", columns=dim, values=v) for v in ("innovation", "residual"))
    present = ob.notna().to_numpy(dtype=float)
    sets, label = connected_components(present.T @ present >= _FEWEST_OBSERVATIONS)
    for columns in (
        ob.columns[label == component]
        for component in range(sets)
        if (label == component).sum() > 1
    ):
        why = "with another at the same time and place, so left out of the matrices"
        notes.add(doubled.sum(), f"observations by {dim}", why)
        doubled = doubled[:0]
        seen = ob[columns].dropna(how="all")
        observations = rows.drop_duplicates("report").set_index("report").loc[seen.index]
        matrix = _matrix(seen, oa.loc[seen.index, columns], blocks_of(observations, geometry), dim)
        yield _repaired(matrix, dim, repair, notes) if "R_raw" in matrix else matrix


def _matrix(ob: pd.DataFrame, oa: pd.DataFrame, blocks: Blocks, dim: str) -> xr.Dataset:
    """Desroziers's covariances. Each entry uses the observations that have both of its labels."""
    present = ob.notna().to_numpy(dtype=float)
    b, a = ((d - d.mean()).fillna(0).to_numpy() for d in (ob, oa))

    def summed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        inside = (blocks.labels == label for label in range(blocks.size))
        parts = np.array([left[at].T @ right[at] for at in inside])
        return leaving_out(parts.sum(axis=0), parts)

    count = summed(present, present)

    def with_innovation(left: np.ndarray) -> np.ndarray:
        means = ratio(summed(left, present) * summed(present, b), count)
        return np.where(
            count[0] >= _FEWEST_OBSERVATIONS, ratio(summed(left, b) - means, count - 1), np.nan
        )

    covariances = {"innovation_covariance": with_innovation(b)}
    if oa.notna().any(axis=None):
        covariances["R_raw"] = with_innovation(a)
        covariances["HBH"] = covariances["innovation_covariance"] - covariances["R_raw"]
    dims = (dim, f"{dim}_")
    arrays = with_intervals(covariances) | {"count": count[0].astype(int)}
    return xr.Dataset(
        {name: (dims, values) for name, values in arrays.items()},
        dict.fromkeys(dims, ob.columns.to_numpy()),
    )


def _repaired(matrix: xr.Dataset, dim: str, repair: Repair, notes: Notes) -> xr.Dataset:
    sound = matrix["R_raw"].values.diagonal() > 0
    why = f"without a positive R, so left out of the repair: {listing(matrix[dim].values[~sound])}"
    notes.add((~sound).sum(), f"{dim}s", why)
    if not sound.any():
        return matrix
    raw = matrix["R_raw"].values[np.ix_(sound, sound)]
    R = np.full(matrix["R_raw"].shape, np.nan)
    notes.add(
        np.isnan(raw).sum() // 2, f"pairs of {dim}s", "seldom together, so taken as uncorrelated"
    )
    R[np.ix_(sound, sound)], measures = repair(np.nan_to_num(raw))
    return matrix.assign(R=(matrix["R_raw"].dims, R)).assign_attrs(measures)
