"""Several layers of a forecast that is given at the sites, in a table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import Table, TableSource
from bayes_reperr.archive.joint.stacking import Piece
from bayes_reperr.archive.joint.state import State
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading import Reading
from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.errors import InputError


def levels_in(table: Table, layer: Layer, reading: Reading) -> list[Layer]:
    """A variable's layers. Levels that differ only between its sites make one."""
    if reading.level is not None or not (table.has("level") and table.has("site")):
        return [layer]
    if table.text("level").groupby(table.text("site")).nunique().max() == 1:
        return [layer]
    levels, units = np.unique(table.numbers("level").dropna()), table.annotation("level")
    return [replace(layer, level=float(level), level_units=units) for level in levels]


def reading_of(layer: Layer, reading: Reading) -> Reading:
    level = reading.level if layer.level is None else layer.level
    return replace(reading.of_variable(layer.variable), var=layer.variable, level=level)


def read_layer(
    layer: Layer, stations: np.ndarray, source: Source | TableSource, reading: Reading, notes: Notes
) -> tuple[Dates, np.ndarray]:
    """The forecast or its spread, (dates, stations), with NaN in gaps."""
    rows = reading_of(layer, reading).forecasts(source, layer.units, notes)
    if layer.role == "spread" and "spread" not in rows.rows:
        raise InputError("--variance spread needs two or more --forecast-columns.")
    return rows.dates, rows.arranged(stations, "spread" if layer.role == "spread" else "value")


def on_common_dates(parts: Sequence[tuple[Dates, np.ndarray]]) -> tuple[Dates, np.ndarray]:
    """Side by side on the dates that any has, with NaN on the others."""
    dates, blocks = Dates(np.unique(np.concatenate([own.values for own, _ in parts]))), []
    for own, values in parts:
        blocks.append(np.full((len(dates), values.shape[1]), np.nan))
        blocks[-1][np.searchsorted(dates.values, own.values)] = values
    return dates, np.hstack(blocks)


def state_of(
    pieces: Sequence[Piece], source: Source | TableSource, reading: Reading, *, spread: bool
) -> State:
    """A layer takes its mean on the dates when only others have a forecast."""
    layers = [replace(piece.layer, role="forecast") for piece in pieces]
    parts = [(piece.archive.dates, piece.archive.forecast) for piece in pieces]
    for piece in pieces if spread else ():
        assert piece.stations
        layers.append(layer := replace(piece.layer, role="spread"))
        dates, values = read_layer(layer, piece.stations.names, source, reading, Notes())
        own, rows = reading.matching.fields(piece.archive.dates, dates, Notes())
        parts.append((piece.archive.dates[own], values[rows]))
    dates, values = on_common_dates(parts)
    cells = Cells.stacked([piece.archive.fine for piece in pieces] * (1 + spread), layers)
    for members in cells.points.by_layer.values():
        own = values[:, members]
        values[:, members] = np.where(np.isnan(own), mean_of_present(own), own)
    return State(dates, values, cells)
