"""Analyse reports with a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_reperr.api.folders import opened
from bayes_reperr.api.forecasts import Forecasts, read_forecasts, reading_for
from bayes_reperr.archive.dates import Dates, match
from bayes_reperr.archive.io.codes import without_codes
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableOptions, TableSource, read_table
from bayes_reperr.archive.matching.known_sites import check_sites, stated_instrument_sd
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading import Reading
from bayes_reperr.archive.reports import at_known_sites, read_rows
from bayes_reperr.archive.units import convert, size_of_unit
from bayes_reperr.assimilation import backgrounds, from_fit
from bayes_reperr.assimilation.layout import to_dataset
from bayes_reperr.errors import InputError, listing, require_non_negative
from bayes_reperr.inference.families.predictor import FamilyPredictor
from bayes_reperr.inference.mixtures.predictor import MixturePredictor
from bayes_reperr.inference.prediction import usable_forecast
from bayes_reperr.inference.predictor import linear_predictor
from bayes_reperr.inference.predictors import from_stored
from bayes_reperr.inference.result import Fit
from bayes_reperr.output import Location, check_file, new_file
from bayes_reperr.records import write_dataset
from bayes_reperr.theory.linalg import square_root

_HELD = "This fit's error already holds the instrument's"
_SUSPECT, _ABSURD = 6, 20
"""Sizes of an innovation, in its expected standard deviations."""


def assimilate(
    fit: Fit | Location,
    background: Source | TableSource,
    obs: TableSource,
    *,
    out: Location | None = None,
    background_error: backgrounds.MatrixSource | None = None,
    ensemble: Source | None = None,
    localisation: float | None = None,
    true_state: bool = False,
    instrument_sd: float | None = None,
    obs_units: str | None = None,
    match_days: bool = False,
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
    overwrite: bool = False,
) -> xr.Dataset:
    """The `analysis` of each date on the background's grid, with its `analysis_sd`.

    Args:
        background: Forecast fields. One without a time serves every date of the reports.
        obs: A table of time, site and value, at sites of the fit. Any report may be missing.
        background_error: A covariance between the cells, as an array or a file, in the
            background's units unless it states its own. By default, the fit's P_f.
        ensemble: In its place, fields with a member dimension, whose covariance is used.
        localisation: The distance at which the background's correlations are tapered to zero.
        true_state: Add `true_analysis`, the estimate on the true attractor.
        instrument_sd: For a fit to a fine field, that of reports with none in the table.
        obs_units: By default, those of the fit.

    The other arguments are as for `fit` and `predict`.
    """
    if out is not None:
        check_file(out, overwrite=overwrite)
    if background_error is not None and ensemble is not None:
        raise InputError("Give --background-error or --ensemble, but not both.")
    if localisation is not None and not 0 < localisation < np.inf:
        raise InputError(f"--localisation must be a positive distance, not {localisation}.")
    require_non_negative(instrument_sd=instrument_sd)
    fit, notes = opened(fit), Notes()
    estimate, family = fit._estimate, fit._estimate.errors.family
    predictor = from_stored(estimate, fit.operators, fit.posterior)
    if true_state and (isinstance(predictor, FamilyPredictor) or fit.summary.sparse):
        raise InputError("--true-state needs a Gaussian fit to a fine field. Leave it out.")
    if family.scale and background_error is not None:
        raise InputError(
            f"This fit is of {family.scale}. Give --ensemble, and not --background-error."
        )
    notes.add(
        isinstance(predictor, MixturePredictor),
        "fits with regimes or a map",
        "used through their best linear operator",
    )

    table = TableOptions(columns or {}, encoding, decimal, date_order, timezone)
    reading = reading_for(fit, var, level, select, (start, end), forecast_columns, table)
    reading = replace(
        reading, instrument_sd=instrument_sd, obs_units=obs_units, match_days=match_days
    )
    given = read_forecasts(fit, background, reading, "background", notes, timeless=True)
    given, observed, noise = _reports(fit, obs, given, reading, notes)
    state, lacking = usable_forecast(fit, given.states, given.dates, notes)
    if lacking.any() and estimate.kind != "columns":
        dates = listing(given.dates.labels[lacking.any(axis=1)], 3)
        raise InputError(
            f"The background lacks values that the fit uses, at {dates}. Fill them in."
        )
    notes.add((lacking & np.isfinite(observed)).sum(), "reports", "without a background")
    observed = _screened(fit, np.where(lacking, np.nan, observed), state, given.dates, notes)

    cells, every = estimate.coarse, np.arange(len(state))
    if ensemble is not None:
        members = backgrounds.read_members(ensemble, reading, estimate.units, notes)
        values = family.checked(np.stack([one.at(cells) for one in members]), "ensemble", notes)
        roots = list(
            backgrounds.ensemble_roots(family.transform(values), members[0].dates, given.dates)
        )
    elif background_error is not None:
        roots = [(every, backgrounds.matrix_root(background_error, fit, given.unit, notes))]
    else:
        roots = [(every, square_root(fit.operators["Pf"].values))]

    parts = []
    for rows, root in roots:
        root = backgrounds.localised(root, cells, localisation)
        cases = from_fit.Cases(
            given.dates[rows], family.transform(state[rows]), root, observed[rows], noise[rows]
        )
        if isinstance(predictor, FamilyPredictor):
            parts.append(from_fit.sampled(fit, cases, predictor, notes))
        else:
            parts.append(
                from_fit.linear(fit, cases)
                | (from_fit.on_true_attractor(fit, cases) if true_state else {})
            )
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if lacking.any():
        notes.add(lacking.sum(), "values of the analysis", "NaN, since the background has gaps")
        found = {name: np.where(lacking, np.nan, values) for name, values in found.items()}
    result = to_dataset(found, fit, given.dates, given.field, notes)
    notes.warn()
    if out is not None:
        with new_file(out, overwrite=overwrite) as path:
            write_dataset(result, path)
    return result


def _reports(
    fit: Fit, obs: TableSource, given: Forecasts, reading: Reading, notes: Notes
) -> tuple[Forecasts, np.ndarray, np.ndarray]:
    """The background on the dates to analyse, the reports then, and their instrument errors."""
    estimate, sites = fit._estimate, fit.operators["site"]
    calendar = (
        Dates(fit.held_out["time"].values) if given.dates.timeless else given.dates
    ).calendar
    table = read_table(obs, ["time", "site", "value"], reading.table, notes)
    table, rows = read_rows(
        table, table.numbers("value"), calendar, (reading.start, reading.end), notes
    )
    check_sites(table, sites, estimate.coarse.grid.geometry, estimate.coarse.grid.spacing, notes)
    dates, values = at_known_sites(rows, sites.values, notes)
    units = reading.obs_units or estimate.units
    values = convert(values, units, estimate.units or units, "the reports")
    unit = size_of_unit(units, estimate.units)

    # With reports, R_f already holds the instrument error, whatever share of it that is.
    usual, stated = fit.operators["instrument_sd"].values, stated_instrument_sd(table, rows, sites)
    noise = np.broadcast_to(usual, values.shape)
    if (
        estimate.kind in ("field", "samples")
        and estimate.errors.gaussian
        and not fit.summary.sparse
    ):
        default = usual if reading.instrument_sd is None else unit * reading.instrument_sd
        noise = np.where(np.isnan(stated), default, unit * stated)
    elif reading.instrument_sd is not None:
        raise InputError(f"{_HELD}. Leave out --instrument-sd.")
    else:
        other = np.isfinite(stated) & ~np.isclose(unit * stated, usual, rtol=0.01, atol=0)
        notes.add(other.sum(), "instrument errors", f"not used. {_HELD}")

    if given.dates.timeless:
        return given.repeated(dates), values, noise
    in_reports, in_background = match(dates, given.dates, by_day=reading.match_days)
    notes.add(
        np.isfinite(np.delete(values, in_reports, axis=0)).sum(),
        "reports",
        "at times without a background",
    )
    notes.add(
        len(given.dates) - len(in_background), "dates", "without reports, left as the background"
    )
    observed, sd = np.full((2, len(given.dates), len(sites)), np.nan)
    observed[in_background], sd[in_background] = values[in_reports], noise[in_reports]
    return given, observed, np.nan_to_num(sd)


def _screened(
    fit: Fit, observed: np.ndarray, state: np.ndarray, dates: Dates, notes: Notes
) -> np.ndarray:
    """Judged against their spread from climatology, which no sound background should exceed."""
    family, spread = fit._estimate.errors.family, fit.held_out["observed"].std().item()
    linear = linear_predictor(fit.operators, fit._estimate.cycles)
    expected = linear.mean(family.transform(state), dates)
    far = np.abs(observed - family.restore(expected)) > _SUSPECT * spread
    observed = family.checked(without_codes(observed, far, notes), "reports", notes)

    H, Pf = linear.operator, fit.operators["Pf"].values
    sd = np.sqrt((H @ Pf * H).sum(axis=1) + linear.sd**2)
    sizes = np.abs(family.transform(observed) - expected) / sd
    wild = family.name in ("student", "gross")
    if np.isfinite(sizes).sum() > 4 * wild and np.nanmedian(sizes) > _ABSURD:
        raise InputError(
            "The reports differ from the background by about "
            f"{np.nanmedian(observed - family.restore(expected)):.4g} {fit.summary.units}. Give "
            "their units with --obs-units."
        )
    far = (sizes > _SUSPECT) & (not wild)
    where = listing(fit.operators["site"].values[far.any(axis=0)])
    why = f"over {_SUSPECT} deviations from the background, but used: {where}"
    notes.add(far.sum(), "reports", why)
    return observed
