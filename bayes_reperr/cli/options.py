"""Options that several commands share, and the parsing of their text."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bayes_reperr.errors import InputError

_TAKING_MANY = ("--truth", "--forecast", "--background", "--ensemble")

Folder = Annotated[Path, Argument(metavar="DIR", help="A result folder.")]
Forecast = Annotated[
    list[Path], Option(metavar="FILE...", help="The coarse fields: NetCDF, GRIB or Zarr.")
]
Sites = Annotated[
    Path | None, Option(metavar="CSV", help="A table of site, lat, lon and perhaps instrument_sd.")
]
Var = Annotated[str | None, Option(metavar="NAME", help="The variable, if a file has several.")]
Level = Annotated[float | None, Option(metavar="X", help="The vertical level, by value.")]
Select = Annotated[
    list[str] | None, Option(metavar="DIM=VALUE", help="Choose along any other dimension.")
]
Start = Annotated[str | None, Option(metavar="DATE", help="The first date, such as 1996-02.")]
End = Annotated[str | None, Option(metavar="DATE", help="The last date, included in full.")]
InstrumentSd = Annotated[
    float | None, Option(metavar="X", help="The instrument error, where the table gives none.")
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
ObsUnits = Annotated[str | None, Option(metavar="UNITS", help="Those of the reports.")]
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
            result.append(option)
        result.append(argument)
    return result


def pairs(items: list[str] | None, option: str) -> dict[str, str]:
    for item in (item for item in items or () if "=" not in item):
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
