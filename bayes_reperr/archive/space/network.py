"""Tie sites to the two grids."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import qr
from scipy.sparse import csr_array, eye_array

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.interpolation import to_points
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.errors import InputError, listing

_LEAST_NEW_WEIGHT = 1e-3
_LONGEST_MOVE = 1.5
"""In spacings, how far a site among unusable cells may be from the cell that stands in."""


@dataclass(frozen=True, eq=False)
class SiteNetwork:
    sites: Sites
    truth_operator: csr_array
    """H, (sites, fine cells)."""
    forecast_operator: csr_array
    """H_f, (sites, coarse cells): the baseline operator."""
    independent: np.ndarray
    """The sites whose values are not combinations of the others', as a joint density requires."""

    @classmethod
    def direct(cls, sites: Sites, forecast_operator: csr_array) -> "SiteNetwork":
        """For an archive whose fine cells are the sites themselves."""
        identity = eye_array(len(sites), format="csr")
        return cls(sites, identity, forecast_operator, np.arange(len(sites)))


def connect(sites: Sites, fine: Cells, coarse: Cells, notes: Notes) -> SiteNetwork:
    """Interpolate both fields to the sites, which must lie within the truth's domain."""
    H = operator_within(sites, fine, "truth", notes)
    Hf, inside, _ = to_points(coarse, sites.points)
    beyond = sites.names[~inside]
    why = f"interpolation holds its edge value there: {listing(beyond)}"
    notes.add(len(beyond), "sites past the forecast grid", why)
    places = pd.DataFrame(sites.points.positions).assign(layer=sites.points.layer)
    shared = sites.names[places.duplicated().to_numpy()]
    why = f"at another site's position, so they share its representation error: {listing(shared)}"
    notes.add(len(shared), "duplicate sites", why)
    return SiteNetwork(sites, H, Hf, _independent(H, sites))


def at_every_layer(
    stations: Sites, fine: Cells, instrument_sd: Sequence[float | None], notes: Notes
) -> Sites:
    """Each layer of a field at each station, but where only other layers have values there.

    `instrument_sd` is by layer, and serves the stations that state none.
    """
    moves = [
        to_points(part, stations.points).displacement / part.grid.spacing for part in fine.parts
    ]
    far = np.array(moves) > _LONGEST_MOVE
    parts = []
    for layer, lost, sd in zip(fine.layers, far & ~far.all(axis=0), instrument_sd, strict=True):
        with notes.about(layer.label) as layer_notes:
            if lost.all():
                raise InputError("The truth has no values near any site. Leave that layer out.")
            layer_notes.add(
                lost.sum(), "sites", f"without values near them: {listing(stations.names[lost])}"
            )
        known = np.where(stations.instrument_sd > 0, stations.instrument_sd, sd or 0.0)
        parts.append(replace(stations, instrument_sd=known)[np.flatnonzero(~lost)])
    return Sites.stacked(parts, fine.layers)


def operator_within(sites: Sites, cells: Cells, role: str, notes: Notes) -> csr_array:
    """Interpolation to sites that must all have usable cells nearby."""
    weights, inside, displacement = to_points(cells, sites.points)
    if not inside.all():
        raise InputError(
            f"These sites are outside the {role}'s domain ({cells.grid.points.extent}): "
            f"{listing(sites.names[~inside])}. Remove them, or check their coordinates."
        )
    stranded = displacement > _LONGEST_MOVE * cells.grid.spacing
    if stranded.any():
        raise InputError(
            f"These sites are outside the usable domain, with no data in the {role} near them: "
            f"{listing(sites.names[stranded])}. Remove them, or check their coordinates."
        )
    moved = sites.names[displacement > 0]
    notes.add(len(moved), "sites among unusable cells", f"given the nearest one: {listing(moved)}")
    return weights


def _independent(H: csr_array, sites: Sites) -> np.ndarray:
    if (H != 0).sum(axis=0).max() == 1:
        return np.arange(H.shape[0])
    kept = []
    for rows in sites.points.by_layer.values():
        block = H[rows]
        triangle, order = qr(
            block[:, np.unique(block.indices)].toarray().T, mode="r", pivoting=True
        )
        kept.append(rows[order[: (np.abs(triangle.diagonal()) > _LEAST_NEW_WEIGHT).sum()]])
    return np.sort(np.concatenate(kept))
