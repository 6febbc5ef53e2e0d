"""Add new dates and new sites to a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayes_reperr.api.additions import AdditionReader, Additions
from bayes_reperr.api.folders import opened, outline, save
from bayes_reperr.api.forecasts import read_forecasts, reading_for
from bayes_reperr.api.reports import for_reports
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.table import TableOptions, TableSource
from bayes_reperr.archive.joint.operators import OperatorSource
from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.network import SiteNetwork, connect, operator_within
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.results.outline import MARKER, Outline
from bayes_reperr.inference.spec import ModelSpec
from bayes_reperr.output import Location, check_folder
from bayes_reperr.progress import showing

if TYPE_CHECKING:
    from bayes_reperr.inference.results.fit import Fit


def update(
    fit: "Fit | Location",
    *,
    forecast: Source | TableSource | None = None,
    truth: Source | None = None,
    obs: TableSource | None = None,
    sites: TableSource | None = None,
    predictors: Source | None = None,
    operator: OperatorSource | None = None,
    out: Location | None = None,
    var: str | None = None,
    truth_var: str | None = None,
    level: float | None = None,
    select: Mapping[str, object] | None = None,
    start: str | None = None,
    end: str | None = None,
    match_days: bool = False,
    time_tolerance: float | None = None,
    instrument_sd: float | None = None,
    forecast_columns: Sequence[str] = (),
    obs_units: str | Mapping[str, str] | None = None,
    qc_pass: Sequence[str] = (),
    date_order: str | None = None,
    timezone: str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> "Fit":
    """The fit of its own archive and of these dates, for which its old files are not needed.

    Args:
        truth: New fine fields, for a fit that was made with them. `obs` takes new reports.
        sites: A table of further sites. With `obs`, the reports' own rows can place them instead.
        out: A folder for the new result. It cannot be the fit's own.
        instrument_sd: That of new sites which have none in the table.

    The other arguments are as for `fit`, and default to the fit's own. Dates that the fit has
    already are left as they were, so that giving them again changes nothing.

    Raises:
        InputError: If the input cannot be used, or the fit is from an earlier release.
    """
    if out is not None:
        _check_apart(fit, check_folder(out, MARKER, overwrite=True))
        check_folder(out, MARKER, overwrite=overwrite)
    known, notes = outline(fit), Notes()
    known.require_time("update")
    if (forecast := obs if forecast is None else forecast) is None:
        raise InputError("Give the coarse fields with --forecast.")
    wanted = "obs" if known.kind in ("reports", "columns") else "truth"
    if (obs is not None, truth is not None) != (wanted == "obs", wanted == "truth"):
        raise InputError(f"This fit was made with --{wanted}. Give its new dates in the same way.")
    settings, table = (
        known.settings,
        TableOptions(columns or {}, encoding, decimal, date_order, timezone),
    )
    reading = reading_for(known, var, level, select, (start, end), forecast_columns, table)
    reading = replace(
        for_reports(known, reading, obs_units, qc_pass, match_days, time_tolerance),
        truth_var=truth_var or settings["truth_var"] or settings["var"],
        periodic=settings["periodic"],
        instrument_sd=instrument_sd,
    )
    given = read_forecasts(
        known, forecast, reading, "forecast", notes, predictors=predictors, operator=operator
    )
    found = AdditionReader(known, reading, notes).read(given, truth, obs, sites)
    _check_supported(known, found)

    with showing(progress):
        result = opened(fit)
        if len(found.dates):
            notes.warn(only_cautions=True)
            result = _updated(result, found, notes)
        else:
            notes.caution("There is no new date to add, so the fit stays as it was.")
            notes.warn()
    if out is not None:
        save(result, out, overwrite=overwrite)
    result.warn_if_failed()
    return result


def _check_apart(fit: "Fit | Location", out: Path) -> None:
    if isinstance(fit, str | PathLike) and out.is_relative_to(Path(fit).expanduser().resolve()):
        raise InputError(f"An update leaves {fit} as it is. Name a folder outside it with --out.")


def _check_supported(fit: Outline, found: Additions) -> None:
    spec = ModelSpec("sites", family=fit.settings["family"], variance=fit.settings["variance"])
    new = found.sites.names[len(fit.sites) :]
    if fit.moved:
        raise InputError("This fit was moved to other sites. Update the original, with --sites.")
    if spec.of_errors and (fit.kind == "field" or len(new)):
        what = f"new sites ({listing(new, 3)})" if len(new) else "a whole fine field"
        raise InputError(
            f"The law of this fit's errors is known at its own sites alone, so it cannot take "
            f"{what}. Fit the whole archive again."
        )


def _updated(fit: "Fit", found: Additions, notes: Notes) -> "Fit":
    from bayes_reperr.inference.fitting import Provenance  # These load JAX.
    from bayes_reperr.inference.models.registry import without_instrument_error
    from bayes_reperr.inference.updating import updated

    estimate, summary, sites = fit._estimate, fit.summary, found.sites
    old, fine, noise_sd = fit._network, estimate.fine, estimate.noise_sd
    new, network = sites[np.arange(len(old.sites), len(sites))], old
    notes.add(len(new), "sites", f"new to the fit: {listing(new.names)}")
    if len(new) and estimate.kind == "field":
        network = connect(sites, fine, estimate.coarse, notes)
    elif len(new):
        Hf, fine = operator_within(sites, estimate.coarse, "forecast", Notes()), sites.as_cells()
        network = SiteNetwork.direct(sites, Hf)
    network = without_instrument_error(network, estimate.errors.family, Notes())
    if count := len(fine) - len(noise_sd):
        stated = network.sites.instrument_sd[-count:]
        noise_sd = np.r_[
            noise_sd, stated if estimate.kind == "reports" else [noise_sd.mean()] * count
        ]
    covariates = found.covariates
    archive = Archive(
        found.values,
        found.forecast,
        found.dates,
        fine,
        estimate.coarse,
        estimate.units,
        noise_sd,
        estimate.kind,
        None if covariates is None else np.pad(covariates, [(len(old.sites), 0), (0, 0)]),
    )
    inputs = dict(summary.inputs)
    for role, one in found.inputs.items():
        sources = dict.fromkeys([*inputs[role]["sources"], *(one or {})["sources"]])
        inputs[role] = inputs[role] | {"sources": list(sources)}
    return updated(
        fit,
        archive,
        network,
        Provenance(summary.model, inputs, summary.settings, notes, summary.seed),
    )
