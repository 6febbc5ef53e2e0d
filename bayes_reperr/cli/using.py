"""Commands that use a saved result."""

from pathlib import Path
from typing import Annotated

from typer import Option

import bayes_reperr
from bayes_reperr.cli import options as o
from bayes_reperr.errors import so_many


def predict(
    folder: o.Folder,
    forecast: o.Forecast,
    out: Annotated[Path, Option(metavar="FILE.nc", help="The file to write.")],
    at: Annotated[
        Path | None, Option(metavar="TABLE", help="Rows of time, lat and lon to predict at.")
    ] = None,
    obs: Annotated[
        list[Path] | None,
        Option(metavar="FILE...", help="Observations, to inform the dates after them."),
    ] = None,
    quantiles: Annotated[str, Option(metavar="P,P,...", help="Their levels.")] = "0.05,0.5,0.95",
    covariance: Annotated[bool, Option("--covariance", help="Add R at each date.")] = False,
    sites: o.Sites = None,
    predictors: o.Predictors = None,
    operator: o.Operator = None,
    var: o.Var = None,
    level: o.Level = None,
    select: o.Select = None,
    start: o.Start = None,
    end: o.End = None,
    instrument_sd: o.InstrumentSd = None,
    column: o.Column = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    forecast_columns: o.ForecastColumns = "",
    date_order: o.DateOrder = None,
    timezone: o.Timezone = None,
    obs_units: o.ObsUnits = None,
    qc_pass: o.QcPass = "",
    match_days: o.MatchDays = False,
    time_tolerance: o.TimeTolerance = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Predict the observations from new forecasts."""
    arguments = o.arguments(locals(), "folder", "sites", "instrument_sd")
    fit = at_sites(folder, sites, instrument_sd, column, encoding, decimal)
    prediction = bayes_reperr.predict(fit, **arguments)
    sizes = prediction.sizes
    parts = {"row": "report"} if at else {"date": "time", "site": "site"}
    what = " at ".join(so_many(sizes[dim], noun) for noun, dim in parts.items())
    print(f"Wrote {what} to {out}.")


def assimilate(
    folder: o.Folder,
    background: Annotated[list[Path], Option(metavar="FILE...", help="On the forecast's grid.")],
    obs: Annotated[list[Path], Option(metavar="FILE...", help="Tables of time, site and value.")],
    out: Annotated[Path, Option(metavar="FILE.nc", help="The file to write.")],
    background_error: Annotated[
        Path | None, Option(metavar="FILE", help="A covariance. [default: the fit's P_f]")
    ] = None,
    ensemble: Annotated[
        list[Path] | None, Option(metavar="FILE...", help="Members, in place of a covariance.")
    ] = None,
    localisation: Annotated[
        float | None, Option(metavar="X", help="Where correlations reach zero; km on a sphere.")
    ] = None,
    true_state: Annotated[bool, Option("--true-state", help="Analyse the truth too.")] = False,
    sites: o.Sites = None,
    instrument_sd: o.InstrumentSd = None,
    obs_units: o.ObsUnits = None,
    qc_pass: o.QcPass = "",
    match_days: o.MatchDays = False,
    time_tolerance: o.TimeTolerance = None,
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
    overwrite: o.Overwrite = False,
) -> None:
    """Analyse observations, with the fit's operator and error covariance."""
    arguments = o.arguments(locals(), "folder", "sites", *(["instrument_sd"] if sites else []))
    fit = at_sites(folder, sites, instrument_sd if sites else None, column, encoding, decimal)
    result = bayes_reperr.assimilate(fit, **arguments)
    dates = result.sizes["time"]
    observations = result["innovation"].count().item()
    what = f"{so_many(dates, 'date')}, from {so_many(observations, 'observation')}"
    print(f"Wrote the analyses of {what}, to {out}.")


def at_sites(
    folder: Path,
    sites: Path | None,
    instrument_sd: float | None,
    column: list[str] | None,
    encoding: str | None,
    decimal: str | None,
) -> "bayes_reperr.Fit | Path":
    if sites is None:
        if instrument_sd is not None:
            raise bayes_reperr.InputError("--instrument-sd applies to new sites. Add --sites.")
        return folder
    return bayes_reperr.load(folder).at_sites(
        sites,
        instrument_sd=instrument_sd,
        columns=o.pairs(column, "--column"),
        encoding=encoding,
        decimal=decimal,
    )
