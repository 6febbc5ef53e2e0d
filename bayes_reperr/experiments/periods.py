"""Divide an experiment's input into what a fit has seen, and what is scored."""

from typing import NamedTuple

import numpy as np

from bayes_reperr.archive import memory
from bayes_reperr.archive.dates import Dates, nearest_among
from bayes_reperr.archive.forecasts.protocol import Forecast
from bayes_reperr.archive.matching.times import usual_step
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.series.gaps import from_neighbours, mean_where_present
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError
from bayes_reperr.models.base import ObservationModel
from bayes_reperr.models.linear import Period
from bayes_reperr.results.fit import Fit

LARGEST = 5000
"""Cells of the state, and observations of one time. The filter's matrices are dense."""
_FEWEST_DATES = 2


class Periods(NamedTuple):
    cells: Points
    dates: Dates
    states: np.ndarray
    """These two are for the dynamics to be learnt from."""
    earlier: Period | None
    """The period that the baselines are tuned on."""
    scored: Period


def divide(
    fit: Fit, model: ObservationModel, observations: Observations, forecast: Forecast, notes: Notes
) -> Periods:
    """The `model`, which may stand in for the fit's own, has matched the observations.

    One that keeps no forecasts needs those of its archive again.
    """
    state = model.state(forecast)
    _check_size(len(state.cells), len(model.typical(observations)))
    date = nearest_among(state.dates.days, observations["window"])
    is_observed = np.isin(np.arange(len(state.dates)), date)
    is_new = _new(fit, state.dates, is_observed, notes)
    is_earlier = (state.dates.days < state.dates.days[is_new][0]) | _seen(fit, state.dates)

    def period(is_chosen: np.ndarray) -> Period:
        return model.period(observations.where(is_chosen[date]), forecast, is_earlier)

    if archive := model.archived_states():
        earlier = model.archived_period()
        return Periods(state.cells.points, archive.dates, archive.values, earlier, period(is_new))
    if not is_earlier.any():
        raise InputError(
            "This fit keeps no forecasts to learn the dynamics from. Give those of its own dates "
            f"too: {fit.summary.period}."
        )
    mean = mean_where_present(state.values[is_earlier])
    used = np.flatnonzero(np.isfinite(mean))
    cells = state.cells.points[used]
    anomalies = (state.values[is_earlier] - mean)[:, used]
    filled = mean[used] + from_neighbours(anomalies, cells)
    earlier = period(is_earlier).on_cells(used) if is_observed[is_earlier].any() else None
    return Periods(cells, state.dates[is_earlier], filled, earlier, period(is_new).on_cells(used))


def _seen(fit: Fit, dates: Dates) -> np.ndarray:
    """Which dates the fit has seen: those within half a step of one of the archive's.

    If the fit does not keep all of its dates, every date in its period counts.
    """
    archived = Dates(fit.held_out["time"].values)
    if len(archived) < fit.summary.sizes.dates:
        return dates.within(*fit.summary.period.split(" to "))
    days = dates.days * (archived.year_length / dates.year_length)
    nearest = archived.days[nearest_among(archived.days, days)]
    return np.asarray(
        np.abs(days - nearest) <= np.fmin(usual_step(archived), usual_step(dates)) / 2
    )


def _new(fit: Fit, dates: Dates, is_observed: np.ndarray, notes: Notes) -> np.ndarray:
    seen = _seen(fit, dates)
    notes.add((seen & is_observed).sum(), "dates", "seen by the fit, and so not scored")
    new = is_observed & ~seen
    if new.sum() < _FEWEST_DATES:
        raise InputError(
            f"An experiment needs {_FEWEST_DATES} or more dates with observations that the fit has "
            f"not seen, and these have {new.sum()}. The fit's are {fit.summary.period}. Give later "
            "ones, or fit again with --end."
        )
    return np.asarray(new)


def _check_size(cells: int, observations: int) -> None:
    if max(cells, observations) > LARGEST:
        raise InputError(
            f"An experiment takes up to {LARGEST} cells, and as many observations at a time. These "
            f"have {cells} and {observations}. Fit and test a smaller region, or fewer variables "
            "and levels."
        )
    memory.require(24 * max(cells, observations) ** 2, "This filter", "Use a smaller region.")
