"""Cycle filters over real dates, to show what a fit is worth."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bayes_reperr.api import new_input
from bayes_reperr.api.folders import files_of, opened
from bayes_reperr.api.options import (
    CommandInput,
    require_linear,
)
from bayes_reperr.archive.forecasts.user_operators import OperatorSource, load_operators
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableSource
from bayes_reperr.archive.notes import OUTSIDE_PERIOD, Notes
from bayes_reperr.errors import InputError, listing
from bayes_reperr.experiments.advising import advice_for
from bayes_reperr.experiments.dynamics import FEWEST_PAIRS, Dynamics, consecutive
from bayes_reperr.experiments.periods import Periods, divide
from bayes_reperr.experiments.result import Experiment
from bayes_reperr.experiments.study import Study, Trial, affordable
from bayes_reperr.models.linear import weights_of_cells
from bayes_reperr.output import Location, OutputFolder, has_json_keys
from bayes_reperr.progress import showing
from bayes_reperr.results.fit import Fit

_MARKER = "experiment.json"
_FILES = (_MARKER, "report.html", "methods.csv", "by_date.csv")


def experiment(
    fit: Fit | Location,
    *,
    forecast: Source | TableSource,
    obs: TableSource,
    out: Location | None = None,
    dynamics: Callable[[np.ndarray], Any] | Location | None = None,
    predictors: Source | None = None,
    operator: OperatorSource | None = None,
    var: str | None = None,
    level: float | None = None,
    select: Mapping[str, object] | None = None,
    start: str | None = None,
    end: str | None = None,
    forecast_columns: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    obs_units: str | Mapping[str, str] | None = None,
    qc_pass: Sequence[str] = (),
    match_days: bool = False,
    time_tolerance: float | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Experiment:
    """Assimilate observations in ten ways, and score the analyses against the forecast's fields.

    Args:
        forecast: The fields that the analyses should recover. The filter never sees those of the
            scored dates. A fit to observations anywhere needs those of its own dates too.
        obs: The observations. Dates that the fit has seen are not scored.
        out: A folder for the report and the numbers.
        dynamics: A function from one state to the next, or a Python file that defines one. The
            state runs over the fit's `coarse_cell`, and a step is the archive's usual one. By
            default, it is an autoregression of the archive's forecasts.

    The other arguments are as for `predict`.
    """
    inputs = CommandInput.among(locals())
    files = inputs.files(files_of(fit), dynamics)
    destination = None
    if out is not None:
        destination = OutputFolder(out, _own_files, overwrite=overwrite, inputs=files.paths)
    models = load_operators(dynamics)
    if len(models) > 1:
        raise InputError(
            f"{dynamics} defines several functions: {listing(models)}. Begin the names of all but "
            "the model's with an underscore."
        )
    with showing(progress):
        result = _run(opened(fit), inputs, next(iter(models.values()), None), seed)
    result = replace(result, notes=files.without_folders(result.notes))
    if destination:
        from bayes_reperr.report import experiment as report  # Matplotlib is slow to import.

        with destination.writing() as folder:
            (folder / _MARKER).write_text(result.to_json() + "\n", encoding="utf-8")
            report.write(result, folder)
    return result


def _own_files(folder: Path) -> tuple[str, ...]:
    return _FILES if has_json_keys(folder / _MARKER, ("methods", "climatology_rmse")) else ()


def _run(fit: Fit, inputs: CommandInput, model: Callable | None, seed: int) -> Experiment:
    require_linear(fit, "An experiment")
    notes = Notes()
    new = new_input.read_covered(fit, inputs, notes)
    observations = new.model.match(new.observed, new.forecast, notes)
    periods = divide(fit, new.model, observations, new.forecast, notes)
    advice = advice_for(new.model, new.model.typical(observations), None, None, notes)
    notes.warn()
    cells, dates, states, earlier, period = periods
    scored = Trial(Dynamics.learnt(dates, states, cells, period.dates, model), period)
    weights, mixed = weights_of_cells(cells, scored.dynamics.climate.diagonal())
    tuning = Trial(scored.dynamics, affordable(period))
    in_hindsight = True
    if earlier:  # Dynamics that knew these dates would undervalue the observations.
        earlier = affordable(earlier.last(len(earlier.dates) // 2))
        before = dates.days < earlier.dates.days[0]
        if len(consecutive(dates[before])) >= FEWEST_PAIRS:
            dynamics = Dynamics.learnt(dates[before], states[before], cells, earlier.dates, model)
            tuning = Trial(dynamics, earlier)
            in_hindsight = False
    study = Study(scored, tuning, weights, mixed, advice, seed)
    units = cells.each("units")[weights > 0][0] if cells.layers else fit.summary.units
    said = [*notes.cautions, *(str(note) for note in notes if note.why != OUTSIDE_PERIOD)]
    limits = list(_limits(fit, periods, model is not None, in_hindsight, mixed))
    return Experiment(study.run(), advice, units * (not mixed), limits, said, study.seed)


def _limits(
    fit: Fit, split: Periods, own_model: bool, in_hindsight: bool, mixed: bool
) -> Iterator[str]:
    if own_model:
        yield (
            "The filter is an extended Kalman filter of your function, with the model error that "
            f"it makes on {len(split.dates)} other dates."
        )
    else:
        yield (
            f"The dynamics are an autoregression of the fields of {len(split.dates)} other dates. "
            "It forecasts far worse than a real model, so these analyses lean on the observations "
            "more than yours do. That can show which treatment draws the most from the "
            "observations. It cannot show how much your own system will gain, nor what happens to "
            "its forecasts."
        )
    yield (
        "The given fields stand for the true state of the forecast attractor. If they are analyses "
        "that took in these observations, that favours plain interpolation."
    )
    if in_hindsight:
        yield "With too few earlier observations, the baselines were tuned on the scored dates."
    else:
        yield "The baselines were tuned on the fit's last dates, with dynamics from those before."
    if not split.scored.carried:
        yield "This fit's errors are not carried between times, so the last two methods agree."
    if fit.summary.settings["family"] != "gaussian" or "H" in fit.operators:
        yield "Every filter here is Gaussian and linear, and takes only those moments of the fit."
    if mixed:
        yield "The variables differ in their units, so each error counts over its usual size."
