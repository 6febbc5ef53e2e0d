"""Interpolate gridded fields to observations, in space, level and time, one date after another."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayes_reperr import cluster
from bayes_reperr.archive.dates import Dates, nearest_among
from bayes_reperr.archive.forecasts.climate import CellMoments, Climate
from bayes_reperr.archive.forecasts.stencil import PROBES, Stencil
from bayes_reperr.archive.io.dates import later
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.matching.times import USUAL_TOLERANCE, TimeMatching, usual_step
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import COVARIATE, REGRESSOR, USUAL, Observations, days_of
from bayes_reperr.archive.series.streams import rows_of
from bayes_reperr.archive.space.layers import Layer, describing, in_level_units, vertical_weights
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError

OWN = ("forecast", *(REGRESSOR + probe for probe in PROBES[1:]))
"""The columns that an observation takes from its own variable, one for each probe."""
_LONGEST_GAP = 1.5
"""In the forecast's usual steps. Nothing is interpolated across a longer one."""
_MINUTE = 1 / 1440
_SAME_TIME = 0.5 / 86400
_DATES_A_JOB = 8
_PLACES_AT_ONCE = 50_000

Shares = dict[str, tuple[int, np.ndarray]]
"""For one layer: each column that it adds to, with the probe and every row's weight."""


def in_windows(
    observations: Observations, dates: Dates, matching: TimeMatching, notes: Notes
) -> Observations:
    """Add the forecast's time that is nearest to each observation. `matching` may move it there."""
    days = days_of(observations["time"])
    known = dates.days
    if dates.timeless:
        return observations.assign(day=days, window=days)
    window = known[nearest_among(known, days)]
    near = np.abs(window - days) <= (matching.tolerance or 0) * _MINUTE + _SAME_TIME
    if matching.by_day:
        if (np.diff(np.floor(known)) == 0).any():
            raise InputError("--match-days needs at most one forecast a day. Leave it out.")
        window = known[np.searchsorted(np.floor(known), np.floor(days)).clip(max=len(known) - 1)]
        near = np.floor(window) == np.floor(days)
    moves = np.where(near & (dates.calendar != "steps"), window - days, 0)
    if moved := (np.abs(moves) > _SAME_TIME).sum():
        why = f"moved to the forecast's time, by up to {np.abs(moves).max() / _MINUTE:.3g} minutes"
        notes.add(moved, "observations", why)
        observations = observations.assign(time=later(observations["time"], 86400 * moves))
    return observations.assign(day=days + moves, window=window)


def time_weights(days: np.ndarray, dates: Dates) -> csr_array:
    """(dates, rows): linear interpolation. A row that the dates do not reach has no weights."""
    known = dates.days
    rows = np.arange(len(days))
    step = usual_step(dates)
    if dates.timeless:
        return csr_array(np.ones((1, len(days))))
    before = (np.searchsorted(known, days) - 1).clip(0)
    after = (before + 1).clip(max=len(known) - 1)
    gap = known[after] - known[before]
    share = (days - known[before]) / np.where(gap > 0, gap, np.inf)
    between = (share >= 0) & (share <= 1) & (gap > 0) & (gap <= _LONGEST_GAP * step)
    offset = np.abs(days - known[np.where(share > 0.5, after, before)])
    share = np.where(between & (offset > _SAME_TIME), share, share > 0.5)
    reach = 0 if dates.calendar == "steps" else np.fmin(USUAL_TOLERANCE * _MINUTE, step / 4)
    weights = (between | (offset <= reach + _SAME_TIME)) * np.array([1 - share, share])
    matrix = csr_array(
        (weights.ravel(), (np.r_[before, after], np.r_[rows, rows])), (len(known), len(days))
    )
    matrix.eliminate_zeros()
    return matrix


def shares_of(observations: Observations, layer_fields: Sequence[LayerField]) -> list[Shares]:
    """What each layer gives to the observations.

    A variable with levels is taken at the observation's own. For an observation without one, each
    of its levels is a regressor.
    """
    layers = [layer_field.layer for layer_field in layer_fields]
    columns = defaultdict[str, list[int]](list)
    shares = [dict[str, tuple[int, np.ndarray]]() for _ in layer_fields]
    for index, layer in enumerate(layers):
        columns[layer.field].append(index)

    def give(index: int, name: str, probe: int, rows: np.ndarray, weights: object) -> None:
        shares[index].setdefault(name, (probe, np.zeros(len(observations), "f4")))[1][rows] = (
            weights
        )

    for variable, rows in zip(observations.variables, observations.by_variable, strict=True):
        described = describing(layers, variable)
        spread = describing(layers, variable, spread=True)
        for column in columns.values():
            first = layers[column[0]]
            levels = [layers[index] for index in column]
            prefix = COVARIATE if first.role == "static" else REGRESSOR + f"{first.role} "
            if first.role == "spread" and column != spread:
                continue
            if column not in (described, spread) and not _share_levels(variable, first):
                for index in column:
                    give(index, prefix + layers[index].label, 0, rows, 1)
                continue
            weights = _at_levels(
                levels, observations["level"][rows], variable, hold=column != described
            )
            names = OWN if column == described else ["spread" if column == spread else ""]
            for index, level_weights in zip(column, weights.T, strict=True):
                for probe, name in enumerate(names):
                    give(index, name or prefix + first.variable, probe, rows, level_weights)
    return shares


def sampled(
    observations: Observations, layer_fields: Sequence[LayerField]
) -> tuple[Observations, list[CellMoments | None]]:
    """The observations with their forecast and regressors, and the moments of each layer's dates.

    The forecast is NaN if any part of that is unknown. Only the dates that are needed are read.
    """
    totals = defaultdict[str, np.ndarray](lambda: np.zeros(len(observations)))
    taken = defaultdict[str, np.ndarray](lambda: np.zeros(len(observations), bool))
    moments = []
    points = observations.points
    for (_, field), shares in zip(layer_fields, shares_of(observations, layer_fields), strict=True):
        rows = np.flatnonzero(np.any([weights != 0 for _, weights in shares.values()], axis=0))
        probes, of_dates = _at(field, points[rows], observations["day"][rows], OWN[0] in shares)
        moments.append(of_dates)
        for name, (probe, weights) in shares.items():
            totals[name][rows] += np.where(weights[rows] == 0, 0, weights[rows] * probes[probe])
            taken[name] |= weights != 0
    needed = [name for name in totals if not name.startswith(COVARIATE)]
    totals[OWN[0]][np.any([np.isnan(totals[name]) for name in needed], axis=0)] = np.nan
    columns = {name: np.where(taken[name], values, np.nan) for name, values in totals.items()}
    return observations.assign(**columns), moments


def with_usual(observations: Observations, climates: Sequence[Climate]) -> Observations:
    """Add what the mean fields give for the forecast and the predictors, or NaN outside them."""
    layer_fields = [climate.layer_field for climate in climates]
    usual = dict[str, np.ndarray]()
    for (_, field), shares in zip(layer_fields, shares_of(observations, layer_fields), strict=True):
        values = _at(field, observations.points, np.zeros(len(observations)), rings=False)[0][0]
        for name, (probe, weights) in shares.items():
            if not probe and (name == OWN[0] or name.startswith(REGRESSOR)):
                usual[USUAL + name] = usual.get(USUAL + name, 0) + np.where(
                    weights, weights * values, 0
                )
    return observations.assign(**usual)


def operators(
    observations: Observations,
    layer_fields: Sequence[LayerField],
    slopes: dict[str, np.ndarray],
    date: int,
) -> list[csr_array]:
    """For each layer, (observations, cells): the change of a sum of columns times their `slopes`.

    The fields' values on this date say which of their cells can be used.
    """
    matrices = []
    for (_, field), shares in zip(layer_fields, shares_of(observations, layer_fields), strict=True):
        stencil = Stencil.of(field.grid, observations.points, rings=OWN[0] in shares)
        probe_slopes = np.zeros((len(stencil.probes), len(observations)))
        for name in shares.keys() & slopes.keys():
            probe_slopes[shares[name][0]] += shares[name][1] * slopes[name]
        field_date = min(date, len(field.dates) - 1)
        matrices.append(
            stencil.operator(rows_of(field.series, np.array([field_date]))[0], probe_slopes)
        )
    return matrices


def _share_levels(variable: Layer, other: Layer) -> bool:
    return None not in (variable.level, other.level) and variable.level_units == other.level_units


def _at_levels(column: Sequence[Layer], levels: np.ndarray, of: Layer, *, hold: bool) -> np.ndarray:
    """Vertical weights, (observations, layers). With `hold`, the end levels serve those beyond."""
    if hold and column[0].level is not None:
        ends = np.array([column[0].level, column[-1].level])
        levels = levels.clip(*in_level_units(ends, column[0].level_units, of.level_units))
    return vertical_weights(column, levels, of.level_units)


class _Visit(NamedTuple):
    """A date of a field, with the observations that take a share of it."""

    date: int
    rows: np.ndarray
    shares: np.ndarray
    places: Points


def _at(
    field: Field, places: Points, days: np.ndarray, rings: bool
) -> tuple[np.ndarray, CellMoments | None]:
    weights = time_weights(days, field.dates)
    parts = (np.split(array, weights.indptr[1:-1]) for array in (weights.indices, weights.data))
    visits = [
        _Visit(date, rows, shares, places[rows])
        for date, (rows, shares) in enumerate(zip(*parts, strict=True))
        if len(rows)
    ]
    jobs = [visits[start : start + _DATES_A_JOB] for start in range(0, len(visits), _DATES_A_JOB)]
    total = np.zeros((len(PROBES) if rings else 1, len(days)))
    moments = None
    results = cluster.spread(partial(_probed, field, rings), jobs)
    for job, (job_probes, job_moments) in zip(jobs, results, strict=True):
        moments = job_moments if moments is None else moments + job_moments
        for visit, probes in zip(job, job_probes, strict=True):
            total[:, visit.rows] += visit.shares * probes
    return np.where(weights.sum(axis=0) > 0, total, np.nan), moments


def _probed(
    field: Field, rings: bool, job: Sequence[_Visit]
) -> tuple[list[np.ndarray], CellMoments]:
    probes = []
    moments = None
    for date, _, _, places in job:
        values = rows_of(field.series, np.array([date]))[0]
        starts = range(0, len(places), _PLACES_AT_ONCE)
        stencils = (
            Stencil.of(field.grid, places[i : i + _PLACES_AT_ONCE], rings=rings) for i in starts
        )
        probes.append(np.hstack([stencil.of_field(values) for stencil in stencils]))
        moments = CellMoments.of(values) if moments is None else moments + CellMoments.of(values)
    assert moments
    return probes, moments
