"""Work out the advice for a fit, with a background error that is given or stands in."""

import numpy as np

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.experiments.advice import Advice, Background
from bayes_reperr.experiments.dynamics import FEWEST_PAIRS, Dynamics, consecutive
from bayes_reperr.inference.analysis import backgrounds
from bayes_reperr.models.base import ObservationModel
from bayes_reperr.models.linear import (
    Linearisation,
    ObservingSystem,
    central_patch,
    dense,
    weights_of_cells,
)
from bayes_reperr.theory import kalman

_SETTLING = 10
"""Cycles, after which the background's error has all but stopped changing."""


def advice_for(
    model: ObservationModel,
    network: Observations,
    matrix: backgrounds.MatrixSource | None,
    sd: float | None,
    notes: Notes,
) -> Advice:
    """Advise on one time's observations. `matrix` is the background's error, and `sd` its size."""
    linearised = model.linearise(central_patch(network))
    background = _resized(_background(model, linearised, matrix, notes), sd)
    return Advice.of(linearised.system, background, linearised.groups)


def _background(
    model: ObservationModel,
    linearised: Linearisation,
    matrix: backgrounds.MatrixSource | None,
    notes: Notes,
) -> Background:
    cells = linearised.cells
    climate = linearised.climate
    weights, _ = weights_of_cells(cells.points, climate.diagonal())
    if matrix is not None:
        root = backgrounds.matrix_root(
            matrix, cells, linearised.layers, linearised.cell_names, notes
        )
        root = backgrounds.with_derived_layers(root, cells, climate)
        return Background(root @ root.T, weights, "the one that you gave")
    archive = model.archived_states()
    if archive is None or len(consecutive(archive.dates)) < FEWEST_PAIRS:
        return Background(climate, weights, "that of climatology")
    dynamics = Dynamics.learnt(archive.dates, archive.values, cells.points, archive.dates, None)
    origin = "that of a filter which cycles an autoregression of the archive's forecasts"
    return Background(_settled(dynamics, linearised.system), weights, origin)


def _settled(dynamics: Dynamics, system: ObservingSystem) -> np.ndarray:
    B = dynamics.climate
    H = dense(system.operator)
    for _ in range(_SETTLING):
        cross = H @ B
        analysed = B - kalman.update(cross, cross @ H.T + system.error).covariance_reduction
        B = dynamics.forecast(dynamics.centre, analysed, 1, np.array(2 * [dynamics.centre]))[1]
    return (B + B.T) / 2


def _resized(background: Background, sd: float | None) -> Background:
    B, weights, origin = background
    if sd is None:
        return Background(B, weights, f"{origin}, {np.sqrt(weights @ B.diagonal()):.3g} in all")
    return Background(B * sd**2 / (weights @ B.diagonal()), weights, f"{origin}, scaled to {sd:g}")
