"""Options that several commands share, and the parsing of their text."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayes_reperr.errors import InputError

_TAKING_MANY = ("--truth", "--obs", "--forecast", "--background", "--ensemble", "--predictors")

Folder = Annotated[Path, Argument(metavar="DIR", help="A result folder.")]
Forecast = Annotated[
    list[Path], Option(metavar="FILE...", help="The coarse fields: NetCDF, GRIB or Zarr.")
]
ForecastToFit = Annotated[
    list[Path] | None, Option(metavar="FILE...", help="The coarse fields, or a table at sites.")
]
Obs = Annotated[
    list[Path] | None, Option(metavar="FILE...", help="Observations, in place of --truth.")
]
Truth = Annotated[list[Path] | None, Option(metavar="FILE...", help="The fine fields.")]
Model = Annotated[
    str | None,
    Option(metavar="NAME|FILE.py", help="grid, sites, anywhere, spectral, dense or yours."),
]
Family = Annotated[
    str,
    Option(
        metavar="NAME",
        help="gaussian, student, gross, lognormal, censored or auto; or as pr=censored.",
    ),
]
Sites = Annotated[
    Path | None, Option(metavar="CSV", help="A table of site, lat, lon and perhaps instrument_sd.")
]
Var = Annotated[str | None, Option(metavar="NAME", help="The variable, if a file has several.")]
Variables = Annotated[
    str | None, Option(metavar="A,B", help="The variable, or several to fit jointly.")
]
Pair = Annotated[
    list[str] | None,
    Option(metavar="OBSERVED=FORECAST", help="For a variable that the model does not carry."),
]
Predictors = Annotated[
    list[Path] | None, Option(metavar="FILE...", help="More fields that inform the bias.")
]
Operator = Annotated[
    Path | None, Option(metavar="FILE.py", help="Your functions from the state to observations.")
]
OwnVar = Annotated[str | None, Option(metavar="NAME", help="Overrides --var.")]
Level = Annotated[float | None, Option(metavar="X", help="One vertical level, by value.")]
Select = Annotated[
    list[str] | None, Option(metavar="DIM=VALUE", help="Choose along any other dimension.")
]
Start = Annotated[str | None, Option(metavar="DATE", help="The first date, such as 1996-02.")]
End = Annotated[str | None, Option(metavar="DATE", help="The last date, included in full.")]
InstrumentSd = Annotated[
    float | None, Option(metavar="X", help="The instrument error, where the table gives none.")
]
InstrumentSds = Annotated[
    str | None,
    Option(metavar="X", help="The instrument error, where the table gives none; or as u=1,t=0.2."),
]
TruthNoiseSd = Annotated[float, Option(metavar="X", help="The noise in the truth's own values.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Column = Annotated[
    list[str] | None, Option(metavar="COLUMN=NAME", help="The table's own name for a column.")
]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The table's text encoding.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The table's decimal mark: . or ,")]
ForecastColumns = Annotated[str, Option(metavar="A,B", help="Columns whose mean is the forecast.")]
DateOrder = Annotated[str | None, Option(metavar="dmy|mdy|ymd", help="The table's date order.")]
Timezone = Annotated[str | None, Option(metavar="NAME", help="Of its times. [default: UTC]")]
MatchDays = Annotated[bool, Option("--match-days", help="Pair daily values by their day.")]
TimeTolerance = Annotated[
    float | None,
    Option(metavar="MINUTES", help="How far apart paired times may be. [default: 15 at most]"),
]
Periodic = Annotated[bool, Option("--periodic", help="Wrap the x and y axes.")]
Cycles = Annotated[str, Option(metavar="daily,seasonal", help="Cycles that the mean must have.")]
QcPass = Annotated[str, Option(metavar="A,B", help="The quality flags to keep. [default: 0]")]
Covariates = Annotated[
    str | None, Option(metavar="A,B", help="Columns that inform the bias. [default: elevation]")
]
ObsUnits = Annotated[
    str | None,
    Option(metavar="UNITS", help="Those of the observations; or by variable, as tas=degC,pr=mm."),
]
Seed = Annotated[int, Option(metavar="N", min=0, help="The same seed gives the same result.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress bars.")]


def repeat_file_options(arguments: Sequence[str]) -> list[str]:
    """Turn `--truth A B`, which a shell's wildcards produce, into `--truth A --truth B`."""
    result: list[str] = []
    option = ""
    for argument in arguments:
        if argument.startswith("-"):
            option = argument.partition("=")[0]
        elif option in _TAKING_MANY and result[-1] != option:
            is_result_folder = option == "--obs" and Path(argument).is_dir()
            if not is_result_folder:
                result.append(option)
        result.append(argument)
    return result


def arguments(options: Mapping[str, Any], *but: str) -> dict[str, Any]:
    """A command's options as the arguments of its function, `but` for some."""
    parsers: dict[str, Callable[[Any], object]] = {
        "by": lambda text: [word for word in words(text) if word != "none"],
        "column": lambda items: pairs(items, "--column"),
        "pair": lambda items: pairs([entry for item in items for entry in names(item)], "--pair"),
        "instrument_sd": _deviations,
        "select": lambda items: pairs(items, "--select"),
        "layers": lambda text: numbers(text, "--layers") or None,
        "quantiles": lambda text: numbers(text, "--quantiles"),
        "quiet": lambda quiet: not quiet,
        "state_variables": _ranges,
        **dict.fromkeys(("cycles", "variance"), words),
        **dict.fromkeys(("covariates", "forecast_columns", "qc_pass"), names),
    }
    renamed = {"column": "columns", "quiet": "progress"}
    return {
        renamed.get(name, name): parsers[name](value) if name in parsers else value
        for name, value in options.items()
        if name not in (*but, "json") and value not in (None, [], ())
    }


def _deviations(given: str | float) -> float | dict[str, float]:
    """Parse --instrument-sd: one standard deviation for all variables, or one for each."""
    try:
        if "=" not in str(given):
            return float(given)
        return {key: float(sd) for key, sd in pairs(names(str(given)), "--instrument-sd").items()}
    except ValueError:
        raise InputError(f"--instrument-sd takes X or VARIABLE=X,..., not '{given}'.") from None


def _ranges(items: list[str]) -> dict[str, str]:
    """Parse --state-variables. A name that is given twice has both its ranges."""
    named = [pairs([item], "--state-variables").popitem() for item in items]
    return {name: ",".join(span for key, span in named if key == name) for name, _ in named}


def pairs(items: list[str] | None, option: str) -> dict[str, str]:
    for item in items or ():
        if "=" not in item:
            raise InputError(f"{option} takes NAME=VALUE, not '{item}'.")
    return dict(item.split("=", 1) for item in items or ())


def words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def names(text: str) -> list[str]:
    """Names of columns, which may hold spaces."""
    return [name.strip() for name in text.split(",") if name.strip()]


def numbers(text: str, option: str) -> list[float]:
    try:
        return [float(word) for word in words(text)]
    except ValueError:
        raise InputError(f"{option} takes numbers joined by commas, not '{text}'.") from None
