"""Join archives of one layer each into one archive."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.protocol import State
from bayes_reperr.archive.matching.dependence import Values, independent
from bayes_reperr.archive.matching.pairing import Archive, check_length
from bayes_reperr.archive.matching.times import TimeMatching
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.interpolation import to_points
from bayes_reperr.archive.space.layers import Layer, common_units
from bayes_reperr.archive.space.sites import Sites


class Piece(NamedTuple):
    """One observed layer, as a fit of it alone would have it."""

    layer: Layer
    archive: Archive
    stations: Sites | None = None
    """None if the layer is a field."""
    covariates: Sequence[str] = ()
    """The names of the archive's covariates."""


def without_dependent(pieces: Sequence[Piece], notes: Notes) -> list[Piece]:
    """Drop any piece that is an exact function of the others."""
    levels = [piece.layer.level for piece in pieces]
    if len(set(levels)) == len(levels):
        return list(pieces)
    days = np.unique(np.concatenate([piece.archive.dates.days for piece in pieces]))
    where = [piece.archive.fine.points.positions.round(6) for piece in pieces]
    _, places = np.unique(np.concatenate(where), axis=0, return_inverse=True)
    layers = []
    for piece, place in zip(pieces, np.split(places, np.cumsum([*map(len, where)])), strict=False):
        archive = piece.archive
        keys = np.searchsorted(days, archive.dates.days)[:, None] * len(places) + place.ravel()
        series = pd.Series(archive.truth.ravel(), keys.ravel()).dropna()
        Hf = to_points(archive.coarse, archive.fine.points).weights
        spread = float(np.nanstd(archive.truth - archive.forecast @ Hf.T))
        layers.append(Values(piece.layer, series[~series.index.duplicated()], spread or 1.0))
    return [pieces[index] for index in independent(layers, notes)]


def stacked(pieces: Sequence[Piece], state: State, matching: TimeMatching) -> Archive:
    """One archive, on the dates that any layer of observations has, or every layer of a field."""
    first = pieces[0].archive
    layers = [piece.layer for piece in pieces]
    fine = Cells.stacked([piece.archive.fine for piece in pieces], layers)
    values = np.full((len(state.dates), len(fine)), np.nan)
    counts = np.zeros(len(state.dates), int)
    times = np.resize(first.dates.values, len(state.dates))
    for piece, columns in zip(pieces, fine.points.by_layer.values(), strict=True):
        in_piece, rows = matching.fields(piece.archive.dates, state.dates, Notes())
        values[np.ix_(rows, columns)] = piece.archive.truth[in_piece]
        times[rows] = piece.archive.dates.values[in_piece]
        counts[rows] += 1
    kept = counts >= (len(pieces) if first.kind == "field" else 1)
    check_length(int(kept.sum()))

    known = [pd.DataFrame(p.archive.covariates, columns=p.covariates) for p in pieces if p.stations]
    return replace(
        first,
        series=values[kept],
        forecast=state.values[kept],
        dates=Dates(times[kept]),
        fine=fine,
        coarse=state.cells,
        units=common_units(layers),
        noise_sd=np.concatenate([piece.archive.noise_sd for piece in pieces]),
        covariates=pd.concat(known).to_numpy(dtype=float) if known else None,
    )


def sites_of(pieces: Sequence[Piece]) -> Sites:
    stations = [piece.stations for piece in pieces if piece.stations]
    return Sites.stacked(stations, [piece.layer for piece in pieces])


def with_static(archive: Archive, fields: Mapping[str, np.ndarray]) -> Archive:
    """Predictors that do not change in time are covariates of the mean bias."""
    if not fields:
        return archive
    known = [] if archive.covariates is None else [archive.covariates]
    covariates = np.column_stack([*known, *fields.values()])
    return replace(archive, covariates=covariates, static=tuple(fields))
