"""Commands that make a fit, or an archive to fit."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import bayes_reperr
from bayes_reperr.cli import options as o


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
    sparse: Annotated[bool, Option("--sparse", help="For thousands of sites.")] = False,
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
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.")] = None,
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
        sparse=sparse,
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
        scheduler=scheduler,
        seed=seed,
        overwrite=overwrite,
        progress=not quiet,
    )
    _close(result, out)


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


def _close(result: "bayes_reperr.Fit", out: Path) -> None:
    print(result)
    print(f"The report is {out / 'report.html'}")
