"""Tie sites to the two grids."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import qr
from scipy.sparse import csr_array

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.interpolation import interpolate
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
    """H_f, (sites, coarse cells): today's practice."""
    independent: np.ndarray
    """The sites whose values are not combinations of the others', as a joint density requires."""


def connect(sites: Sites, fine: Cells, coarse: Cells, notes: Notes) -> SiteNetwork:
    """Interpolate both fields to the sites, which must lie within the truth's domain."""
    H = operator_within(sites, fine, "truth", notes)
    Hf, inside, _ = interpolate(coarse.grid, coarse.index, sites.points)
    beyond = sites.names[~inside]
    why = f"interpolation holds its edge value there: {listing(beyond)}"
    notes.add(len(beyond), "sites past the forecast grid", why)
    shared = sites.names[pd.DataFrame(sites.points.positions).duplicated().to_numpy()]
    why = f"at another site's position, so they share its representation error: {listing(shared)}"
    notes.add(len(shared), "duplicate sites", why)
    return SiteNetwork(sites, H, Hf, _independent(H))


def operator_within(sites: Sites, cells: Cells, role: str, notes: Notes) -> csr_array:
    """Interpolation to sites that must all have usable cells nearby."""
    weights, inside, displacement = interpolate(cells.grid, cells.index, sites.points)
    if not inside.all():
        raise InputError(
            f"These sites are outside the {role}'s domain ({cells.grid.points.extent}): "
            f"{listing(sites.names[~inside])}. Remove them, or check their coordinates."
        )
    if (stranded := displacement > _LONGEST_MOVE * cells.grid.spacing).any():
        raise InputError(
            f"These sites are outside the usable domain, with no data in the {role} near them: "
            f"{listing(sites.names[stranded])}. Remove them, or check their coordinates."
        )
    moved = sites.names[displacement > 0]
    notes.add(len(moved), "sites among unusable cells", f"given the nearest one: {listing(moved)}")
    return weights


def _independent(H: csr_array) -> np.ndarray:
    if (H != 0).sum(axis=0).max() == 1:
        return np.arange(H.shape[0])
    triangle, order = qr(H[:, np.unique(H.indices)].toarray().T, mode="r", pivoting=True)
    return np.sort(order[: (np.abs(triangle.diagonal()) > _LEAST_NEW_WEIGHT).sum()])
