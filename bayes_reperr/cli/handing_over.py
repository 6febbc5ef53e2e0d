"""Commands that show what a fit is worth, and hand it to an assimilation system."""

from pathlib import Path
from typing import Annotated

from typer import Option

import bayes_reperr
from bayes_reperr.cli import options as o
from bayes_reperr.cli.using import at_sites

BackgroundSd = Annotated[float | None, Option(metavar="X", help="Your background's usual error.")]
BackgroundError = Annotated[Path | None, Option(metavar="FILE", help="Or its whole covariance.")]


def experiment(
    folder: o.Folder,
    forecast: o.Forecast,
    obs: Annotated[list[Path], Option(metavar="FILE...", help="Observations of new dates.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="A folder for the report.")] = None,
    json: o.Json = False,
    dynamics: Annotated[
        Path | None, Option(metavar="FILE.py", help="Your function from one state to the next.")
    ] = None,
    predictors: o.Predictors = None,
    operator: o.Operator = None,
    var: o.Var = None,
    level: o.Level = None,
    select: o.Select = None,
    start: o.Start = None,
    end: o.End = None,
    forecast_columns: o.ForecastColumns = "",
    column: o.Column = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    date_order: o.DateOrder = None,
    timezone: o.Timezone = None,
    obs_units: o.ObsUnits = None,
    qc_pass: o.QcPass = "",
    match_days: o.MatchDays = False,
    time_tolerance: o.TimeTolerance = None,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Cycle filters on new dates, with the fit and with today's practice."""
    result = bayes_reperr.experiment(folder, **o.arguments(locals(), "folder"))
    print(result.to_json() if json else result)
    if out and not json:
        print(f"The report is {out / 'report.html'}")


def advise(
    folder: o.Folder,
    background_sd: BackgroundSd = None,
    background_error: BackgroundError = None,
    at: Annotated[
        Path | None,
        Option(metavar="TABLE", help="Typical times and places of moving observations."),
    ] = None,
    sites: o.Sites = None,
    instrument_sd: o.InstrumentSd = None,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="For the variances.")] = None,
    json: o.Json = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Find the best variances, thinning and superobs for a diagonal R."""
    arguments = o.arguments(locals(), "folder", "sites", "instrument_sd")
    result = bayes_reperr.advise(
        at_sites(folder, sites, instrument_sd, None, None, None), **arguments
    )
    print(result.to_json() if json else result)


def export(
    folder: o.Folder,
    to: Annotated[str, Option(metavar="FORMAT", help="dart, jedi, gsi, dapper or csv.")],
    out: Annotated[Path, Option(metavar="PATH", help="The file or the folder to write.")],
    forecast: Annotated[
        list[Path] | None,
        Option(metavar="FILE...", help="The background to correct observations at."),
    ] = None,
    obs: Annotated[
        list[Path] | None, Option(metavar="FILE...", help="A table, or a DART sequence.")
    ] = None,
    obs_type: Annotated[
        str | None,
        Option(metavar="NAME", help="The system's name for the observations; or as u=A,v=B."),
    ] = None,
    system_units: Annotated[
        str | None, Option(metavar="UNITS", help="Your system's, for a type of your own.")
    ] = None,
    between_places: Annotated[
        bool, Option("--between-places", help="Add JEDI's correlation function.")
    ] = False,
    background_sd: BackgroundSd = None,
    background_error: BackgroundError = None,
    matrix: Annotated[str | None, Option(metavar="NAME", help="Which of a diagnosis's.")] = None,
    channels: Annotated[int | None, Option(metavar="N", help="The instrument's, in GSI.")] = None,
    sites: o.Sites = None,
    instrument_sd: o.InstrumentSd = None,
    predictors: o.Predictors = None,
    operator: o.Operator = None,
    var: o.Var = None,
    level: o.Level = None,
    select: o.Select = None,
    start: o.Start = None,
    end: o.End = None,
    forecast_columns: o.ForecastColumns = "",
    column: o.Column = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    date_order: o.DateOrder = None,
    timezone: o.Timezone = None,
    obs_units: o.ObsUnits = None,
    qc_pass: o.QcPass = "",
    match_days: o.MatchDays = False,
    time_tolerance: o.TimeTolerance = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write corrected observations, operators or a diagnosed R for another program."""
    arguments = o.arguments(locals(), "folder", "sites", "instrument_sd")
    source = at_sites(folder, sites, instrument_sd, column, encoding, decimal)
    statements = bayes_reperr.export(source, **arguments)
    from bayes_reperr.display import as_text  # Pandas is slow to import.

    print(f"Wrote {out}.", as_text(statements, {}), sep="\n")
