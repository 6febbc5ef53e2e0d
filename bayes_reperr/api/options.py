"""What the commands that take a fit are given, as typed records that are checked once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any, Self

from bayes_reperr.archive.by_variable import as_text
from bayes_reperr.archive.forecasts.user_operators import OperatorSource
from bayes_reperr.archive.io.files import Source, expand
from bayes_reperr.archive.io.tables.table import TableOptions, TableSource
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.analysis.backgrounds import MatrixSource
from bayes_reperr.input_files import InputFiles
from bayes_reperr.output import Location
from bayes_reperr.results.fit import Fit

FORMATS = ("csv", "dart", "dapper", "gsi", "jedi")


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """Each field is the public argument of the same name."""

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From those of a function's arguments that this record has. None takes the default."""
        values = {field.name: arguments.get(field.name) for field in fields(cls)}
        return cls(**{name: value for name, value in values.items() if value is not None})


@dataclass(frozen=True, kw_only=True, eq=False)
class CommandInput(Options):
    """The sources that are read against a fit, and how. What is not given is as for the fit."""

    forecast: Source | TableSource = ()
    obs: TableSource | None = None
    truth: Source | None = None
    sites: TableSource | None = None
    at: TableSource | None = None
    predictors: Source | None = None
    operator: OperatorSource | None = None

    var: str | None = None
    truth_var: str | None = None
    level: float | None = None
    select: Mapping[str, object] | None = None
    start: str | None = None
    end: str | None = None
    match_days: bool = False
    time_tolerance: float | None = None
    instrument_sd: float | None = None

    forecast_columns: Sequence[str] = ()
    columns: Mapping[str, str] | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    obs_units: str | Mapping[str, str] | None = None
    qc_pass: Sequence[str] = ()

    @property
    def has_forecast(self) -> bool:
        return not isinstance(self.forecast, list | tuple) or bool(self.forecast)

    def files(self, *others: object) -> InputFiles:
        """The files of its sources, and of any others."""
        tables = self.obs, self.sites, self.at
        return InputFiles.of(
            self.forecast, self.truth, self.predictors, self.operator, tables, others
        )

    def read_options(self, settings: Mapping[str, Any]) -> ReadOptions:
        """What is not given is as in the fit's `settings`."""
        fitted = settings["table"]
        table = TableOptions(
            columns=self.columns or fitted["columns"],
            encoding=self.encoding,
            decimal=self.decimal or (None if self.obs is None else fitted["decimal"]),
            date_order=self.date_order or fitted["date_order"],
            timezone=self.timezone or fitted["timezone"],
        )
        tolerance = (
            settings["time_tolerance"] if self.time_tolerance is None else self.time_tolerance
        )
        return ReadOptions(
            truth_var=self.truth_var,
            forecast_var=self.var,
            level=settings["level"] if self.level is None else self.level,
            select={**settings["select"], **(self.select or {})},
            start=self.start,
            end=self.end,
            match_days=self.match_days or settings["match_days"],
            time_tolerance=tolerance,
            periodic=settings["periodic"],
            instrument_sd=self.instrument_sd,
            forecast_columns=self.forecast_columns or settings["forecast_columns"],
            obs_units=as_text(self.obs_units or "") or None,
            qc_pass=self.qc_pass or settings["qc_pass"],
            table=table,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class BackgroundOptions(Options):
    """What `assimilate` is told of the background's error."""

    background_error: MatrixSource | None = None
    ensemble: Source | None = None
    localisation: float | None = None

    def __post_init__(self) -> None:
        if self.background_error is not None and self.ensemble is not None:
            raise InputError("Give --background-error or --ensemble, but not both.")
        if self.localisation is not None and not 0 < self.localisation < math.inf:
            raise InputError(
                f"--localisation must be a positive distance, not {self.localisation}."
            )
        if isinstance(self.background_error, str | PathLike):
            expand(Path(self.background_error).expanduser())


@dataclass(frozen=True, kw_only=True, eq=False)
class AdviceOptions(Options):
    """The background's error that a diagonal R is chosen for."""

    background_sd: float | None = None
    background_error: MatrixSource | None = None

    def __post_init__(self) -> None:
        if self.background_sd is not None and not 0 < self.background_sd < math.inf:
            raise InputError(
                f"--background-sd must be a positive number, not {self.background_sd}."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class ExportOptions(AdviceOptions):
    to: str
    out: Location
    overwrite: bool = False
    matrix: str | None = None
    obs_type: str | Mapping[str, str] | None = None
    system_units: str | Mapping[str, str] | None = None
    between_places: bool = False
    channels: int | None = None

    def __post_init__(self) -> None:
        if self.to not in FORMATS:
            raise InputError(
                f"Nothing can be exported to '{self.to}'. Choose from: {listing(FORMATS)}."
            )
        super().__post_init__()


def require_linear(fit: Fit, what: str) -> None:
    if scale := fit.operators.attrs.get("scale"):
        raise InputError(
            f"{what} needs errors that add to the observations, and this fit's are those of "
            f"{scale}. Use predict, or fit again without that --family."
        )
