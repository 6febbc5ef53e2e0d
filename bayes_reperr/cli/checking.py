"""Commands that judge a system, a fit or the theory."""

from json import dumps, loads
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import bayes_reperr
from bayes_reperr.cli import options as o


def diagnose(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="DART, GSI, IODA, ODB or CSV.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="A folder for the report.")] = None,
    json: o.Json = False,
    by: Annotated[
        str | None, Option(metavar="A,B", help="type, channel, level, region, time, site or none.")
    ] = None,
    only: Annotated[str | None, Option(metavar="TEXT", help="Keep groups so named.")] = None,
    layers: Annotated[str, Option(metavar="X,X,...", help="The edges of layers of levels.")] = "",
    window: Annotated[float | None, Option(metavar="HOURS", help="A cycle's length.")] = None,
    state_variables: Annotated[
        list[str] | None, Option(metavar="NAME=I-J", help="Name a range of DART's state indices.")
    ] = None,
    max_distance: Annotated[float | None, Option(metavar="X", help="km on a sphere.")] = None,
    bins: Annotated[int, Option(metavar="N", help="Of distance.")] = 20,
    correlation: Annotated[
        str, Option(metavar="NAME", help="soar, gaussian or exponential.")
    ] = "soar",
    bias: Annotated[str, Option(metavar="NAME", help="To remove: site, mean or none.")] = "auto",
    outliers: Annotated[float, Option(metavar="X", help="In deviations; 0 keeps all.")] = 5.0,
    repair: Annotated[str, Option(metavar="NAME", help="ridge or minimum-eigenvalue.")] = "ridge",
    condition: Annotated[float, Option(metavar="X", help="The largest after repair.")] = 100.0,
    split: Annotated[bool, Option("--split", help="Sample the parts of the error.")] = False,
    fit: Annotated[Path | None, Option(metavar="DIR", help="Split with this fit's R_f.")] = None,
    forecast_columns: o.ForecastColumns = "",
    column: o.Column = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    date_order: o.DateOrder = None,
    timezone: o.Timezone = None,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Estimate a system's errors from its own innovations."""
    result = bayes_reperr.diagnose(**o.arguments(locals()))
    print(result.to_json() if json else result)
    if out and not json:
        print(f"The report is {out / 'report.html'}")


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
        shown[title] = [
            f"{x:.4g}" + (f" ({d:+.2g} +/- {e:.1g})" if e > 0 else "") for x, d, e in values
        ]
    print(shown.replace("nan", "none").to_string(), end="\n\n")
    print(*(f"{name}: {words}" for name, words in table["description"].items()), sep="\n")
    if table.attrs["ranked_by"] == "crps":
        print("\nRanked by CRPS, since only a censored fit gives the zeros a probability.")
    print(
        f"\nOver {table.attrs['dates']} held-out dates. Lower scores are better; the cover should "
        "be 0.9.\nIn brackets: the difference from the first row, and its standard error."
    )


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
