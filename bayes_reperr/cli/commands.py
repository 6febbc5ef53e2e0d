"""Each command passes its options to the function of the same name, and prints the outcome."""

import textwrap
from json import dumps, loads
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import bayes_reperr
from bayes_reperr.cli import options as o

app = Typer(
    help="Bayesian estimates of representation error for data assimilation.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


@app.command()
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The result folder.")] = Path("demo"),
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Fit a simulated archive, and compare with the known answers."""
    from bayes_reperr.inference.exact import against_exact

    result = bayes_reperr.demo(out=out, seed=seed, overwrite=overwrite, progress=not quiet)
    print("Each quantity's largest entry, then its error and 90% cover over all entries:")
    print(against_exact(result.operators).to_string(float_format="{:.3f}".format), end="\n\n")
    _close(result, out)


@app.command()
def fit(
    out: Annotated[Path, Option(metavar="DIR", help="The result folder.")],
    forecast: Annotated[
        list[Path] | None, Option(metavar="FILE...", help="The coarse fields, or a table at sites.")
    ] = None,
    obs: Annotated[
        Path | None, Option(metavar="FILE", help="Reports, in place of --truth.")
    ] = None,
    truth: Annotated[list[Path] | None, Option(metavar="FILE...", help="The fine fields.")] = None,
    sites: o.Sites = None,
    model: Annotated[
        str | None, Option(metavar="NAME|FILE.py", help="grid, sites, spectral, dense or yours.")
    ] = None,
    form: Annotated[
        str | None, Option(metavar="NAME", help="For spectral: gaussian, power or bands.")
    ] = None,
    family: Annotated[
        str, Option(metavar="NAME", help="gaussian, student, gross, lognormal or censored.")
    ] = "gaussian",
    variance: Annotated[
        str, Option(metavar="gradient,level", help="What the error's size depends on.")
    ] = "",
    regimes: Annotated[int | None, Option(metavar="K", help="The truth's most regimes.")] = None,
    map: Annotated[
        str | None, Option(metavar="NAME|FILE.py", help="linear, flexible or your own.")
    ] = None,
    var: o.Var = None,
    truth_var: Annotated[str | None, Option(metavar="NAME", help="Overrides --var.")] = None,
    forecast_var: Annotated[str | None, Option(metavar="NAME", help="Overrides --var.")] = None,
    level: o.Level = None,
    select: o.Select = None,
    start: o.Start = None,
    end: o.End = None,
    match_days: o.MatchDays = False,
    periodic: Annotated[bool, Option("--periodic", help="Wrap the x and y axes.")] = False,
    cycles: Annotated[str, Option(metavar="daily,seasonal", help="Cycles in the mean.")] = "",
    forecast_columns: o.ForecastColumns = "",
    obs_units: o.ObsUnits = None,
    covariates: Annotated[
        str | None, Option(metavar="A,B", help="Columns that inform the bias. [default: elevation]")
    ] = None,
    date_order: o.DateOrder = None,
    timezone: o.Timezone = None,
    truth_noise_sd: o.TruthNoiseSd = 0.0,
    instrument_sd: o.InstrumentSd = None,
    column: o.Column = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Infer the map, the representation error and the bias."""
    result = bayes_reperr.fit(
        forecast=forecast or None,
        truth=truth or None,
        obs=obs,
        forecast_columns=o.names(forecast_columns),
        obs_units=obs_units,
        covariates=None if covariates is None else o.names(covariates),
        date_order=date_order,
        timezone=timezone,
        sites=sites,
        out=out,
        model=model,
        form=form,
        family=family,
        variance=o.words(variance),
        regimes=regimes,
        map=map,
        truth_noise_sd=truth_noise_sd,
        var=var,
        truth_var=truth_var,
        forecast_var=forecast_var,
        level=level,
        select=o.pairs(select, "--select"),
        start=start,
        end=end,
        match_days=match_days,
        periodic=periodic,
        cycles=o.words(cycles),
        instrument_sd=instrument_sd,
        columns=o.pairs(column, "--column"),
        encoding=encoding,
        decimal=decimal,
        seed=seed,
        overwrite=overwrite,
        progress=not quiet,
    )
    _close(result, out)


@app.command()
def predict(
    folder: o.Folder,
    forecast: o.Forecast,
    out: Annotated[Path, Option(metavar="FILE.nc", help="The file to write.")],
    quantiles: Annotated[str, Option(metavar="P,P,...", help="Their levels.")] = "0.05,0.5,0.95",
    covariance: Annotated[bool, Option("--covariance", help="Add R at each date.")] = False,
    sites: o.Sites = None,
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
    overwrite: o.Overwrite = False,
) -> None:
    """Predict the observations from new forecasts."""
    prediction = bayes_reperr.predict(
        _at_sites(folder, sites, instrument_sd, column, encoding, decimal),
        forecast,
        out=out,
        quantiles=o.numbers(quantiles, "--quantiles"),
        covariance=covariance,
        var=var,
        level=level,
        select=o.pairs(select, "--select"),
        start=start,
        end=end,
        forecast_columns=o.names(forecast_columns),
        columns=o.pairs(column, "--column"),
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        timezone=timezone,
        overwrite=overwrite,
    )
    print(f"Wrote {prediction.sizes['time']} dates at {prediction.sizes['site']} sites to {out}.")


@app.command()
def assimilate(
    folder: o.Folder,
    background: Annotated[list[Path], Option(metavar="FILE...", help="On the forecast's grid.")],
    obs: Annotated[Path, Option(metavar="FILE", help="A table of time, site and value.")],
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
    match_days: o.MatchDays = False,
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
    """Analyse reports, with the fit's operator and error covariance."""
    found = bayes_reperr.assimilate(
        _at_sites(folder, sites, instrument_sd if sites else None, column, encoding, decimal),
        background,
        obs,
        out=out,
        background_error=background_error,
        ensemble=ensemble or None,
        localisation=localisation,
        true_state=true_state,
        instrument_sd=None if sites else instrument_sd,
        obs_units=obs_units,
        match_days=match_days,
        var=var,
        level=level,
        select=o.pairs(select, "--select"),
        start=start,
        end=end,
        forecast_columns=o.names(forecast_columns),
        columns=o.pairs(column, "--column"),
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        timezone=timezone,
        overwrite=overwrite,
    )
    reports = found["innovation"].count().item()
    print(f"Wrote the analyses of {found.sizes['time']} dates, from {reports} reports, to {out}.")


@app.command()
def export(
    folder: o.Folder,
    to: Annotated[str, Option(metavar="FORMAT", help="The format: csv.")],
    out: Annotated[Path, Option(metavar="PATH", help="A folder, or FILE.csv for R_predictive.")],
    sites: o.Sites = None,
    instrument_sd: o.InstrumentSd = None,
    column: o.Column = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write a fit's operators for another program."""
    source = _at_sites(folder, sites, instrument_sd, column, encoding, decimal)
    bayes_reperr.export(source, to=to, out=out, overwrite=overwrite)
    print(f"Wrote {out}.")


@app.command()
def compare(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="Fits of the same data.")],
    json: o.Json = False,
) -> None:
    """Rank fits by their scores on held-out dates, beside today's practice."""
    table = bayes_reperr.compare(*folders)
    if json:
        fits = table.reset_index().astype(object).where(lambda cells: cells.notna(), None)
        print(dumps({**table.attrs, "fits": fits.to_dict("records")}, indent=2))
        return
    shown = table[[]].rename_axis(None)
    for score, title in {
        "log_score": "log score",
        "crps": "CRPS",
        "rmse": "RMSE",
        "cover": "90% cover",
    }.items():
        values = table[[score, f"{score}_difference", f"{score}_error"]].to_numpy()
        shown[title] = [f"{x:.4g}" + f" ({d:+.2g} +/- {e:.1g})" * bool(e > 0) for x, d, e in values]
    print(shown.replace("nan", "none").to_string())
    if table.attrs["ranked_by"] == "crps":
        print("\nRanked by CRPS, since only a censored fit gives the zeros a probability.")
    print(
        f"\nOver {table.attrs['dates']} held-out dates. Lower scores are better; the cover should "
        "be 0.9.\nIn brackets: the difference from the first row, and its standard error."
    )


@app.command()
def validate(seed: o.Seed = 0, json: o.Json = False, quiet: o.Quiet = False) -> None:
    """Hold sampled posteriors against BLUE, G2 and the other closed forms."""
    table = bayes_reperr.validate(seed=seed, progress=not quiet)
    if json:
        checks = loads(table.to_json(orient="records", double_precision=15))
        print(dumps({**table.attrs, "checks": checks}, indent=2))
    else:
        for group, rows in table.groupby("group", sort=False):
            shown = rows.set_index("check").rename_axis(None).drop(columns=["group", "expect"])
            print(group, shown.to_string(float_format="{:.4g}".format), sep="\n", end="\n\n")
        print(
            f"{(table['verdict'] != 'FAIL').sum()} of {len(table)} checks passed. Agreement means "
            f"within {table.attrs['tolerance']:.2f} Monte Carlo errors."
        )
    if not table.attrs["passed"]:
        raise Exit(3)


@app.command()
def simulate(
    system: Annotated[str, Argument(help="example-a, example-b, example-c or terrain.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.")],
    dates: Annotated[int, Option(metavar="N", help="The length of the archive.")] = 2000,
    lag_one: Annotated[float, Option(metavar="X", help="The serial correlation.")] = 0.0,
    truth_noise_sd: o.TruthNoiseSd = 0.0,
    map_noise_sd: Annotated[float | None, Option(metavar="X", help="The map's noise.")] = None,
    coarse: Annotated[int | None, Option(metavar="M", help="Example C's coarse points.")] = None,
    fine: Annotated[int | None, Option(metavar="N", help="Example C's fine points.")] = None,
    alpha: Annotated[float | None, Option(metavar="X", help="Example C's spectrum.")] = None,
    beta: Annotated[float | None, Option(metavar="X", help="Example C's smoothing.")] = None,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
) -> None:
    """Write an example archive, in the files that fit reads."""
    periodic = bayes_reperr.simulate(**locals()).system.periodic
    print(
        f"Wrote {out}. Fit it with:\n  bayes-reperr fit --truth {out / 'truth.nc'} --forecast "
        f"{out / 'forecast.nc'} --sites {out / 'sites.csv'}{' --periodic' * periodic} --out result"
    )


def _at_sites(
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


def _close(result: "bayes_reperr.Fit", out: Path) -> None:
    for paragraph in repr(result).splitlines():
        print(textwrap.fill(paragraph, 100, subsequent_indent="  "))
    print(f"The report is {out / 'report.html'}")
