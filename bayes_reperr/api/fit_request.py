"""Read and pair the sources of a fit. `fit` and `check` share every step."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

from bayes_reperr.archive.by_variable import as_text
from bayes_reperr.archive.forecasts.user_operators import OperatorSource, load_operators
from bayes_reperr.archive.io.files import Source, or_none
from bayes_reperr.archive.io.tables.table import TableOptions, TableSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.errors import InputError
from bayes_reperr.input_files import InputFiles
from bayes_reperr.models import training
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.training import TrainingData, TrainingSources

_OF_THE_MODEL = ("form", "family", "variance", "regimes", "map", "cycles", "sparse")
_LISTS = ("variance", "cycles", "forecast_columns", "covariates", "qc_pass")
_MAPPINGS = ("select", "columns", "pair")
_ONLY_WITH = {
    "truth": ("truth_noise_sd", "truth_var"),
    "obs": ("forecast_columns", "obs_units", "qc_pass", "covariates"),
}


@dataclass(frozen=True, eq=False)
class FitRequest:
    """The arguments of `fit`, gathered and checked."""

    forecast: Source | TableSource
    truth: Source | None
    obs: TableSource | None
    sites: TableSource | None
    options: ReadOptions
    spec: ModelSpec
    predictors: Source | None = None
    operator: OperatorSource | None = None
    by_default: bool = False
    """Whether the user left the model open."""

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "FitRequest":
        """From the arguments by name. Any that are absent or None take their defaults."""
        given = {name: value for name, value in arguments.items() if value is not None}
        given |= {name: _distinct(given[name]) for name in _LISTS if name in given}
        given |= {name: dict(given[name]) for name in _MAPPINGS if name in given}
        given = _by_variable(given)
        if ("truth" in given) == ("obs" in given):
            raise InputError(
                "Give either the fine fields with --truth, or observations with --obs."
            )
        for role in _ONLY_WITH.keys() - given.keys():
            if misplaced := [name for name in _ONLY_WITH[role] if given.get(name)]:
                option = misplaced[0].replace("_", "-")
                raise InputError(f"--{option} goes with --{role}. Leave it out.")
        forecast = given.get("forecast", given.get("obs"))
        if forecast is None:
            raise InputError("Give the coarse fields with --forecast.")

        def among(names: Sequence[str]) -> dict[str, Any]:
            return {name: given[name] for name in names if name in given}

        table = TableOptions(**among([field.name for field in fields(TableOptions)]))
        options = ReadOptions(**among([field.name for field in fields(ReadOptions)]), table=table)
        spec = ModelSpec.of(given.get("model"), reports="obs" in given, **among(_OF_THE_MODEL))
        spec.check_options(reports="obs" in given, noisy=options.truth_noise_sd > 0)
        truth, obs, sites = map(given.get, ("truth", "obs", "sites"))
        predictors = or_none(given.get("predictors"))
        others = predictors, given.get("operator"), "model" not in given
        return cls(forecast, truth, obs, sites, options, spec, *others)

    @property
    def files(self) -> InputFiles:
        code = [
            source for source in (self.spec.function, self.spec.map) if isinstance(source, Path)
        ]
        data = self.forecast, self.truth, self.obs, self.sites, self.predictors
        return InputFiles.of(data, self.operator, code)

    @property
    def settings(self) -> dict[str, Any]:
        """What a summary records."""
        of_model = {name: getattr(self.spec, name) for name in _OF_THE_MODEL if name != "sparse"}
        map = self.spec.map
        of_reading = asdict(replace(self.options, around=None))
        del of_reading["around"], of_reading["table"]["limits_sites"]
        return of_reading | of_model | {"map": getattr(map, "__name__", map and str(map))}

    def read(self, notes: Notes) -> TrainingData:
        operators = load_operators(self.operator)
        forecast = ForecastSources(self.forecast, self.options, self.predictors, operators)
        sources = TrainingSources(forecast, self.truth, self.obs, self.sites)
        return training.read(self.spec, sources, notes, by_default=self.by_default)


def _by_variable(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that may list variables, in the form that `ReadOptions` has them.

    A single pair needs no joint fit: it names the variable of each source.
    """
    given = dict(given)
    for name in given.keys() & {"var", "truth_var", "forecast_var"}:
        given[name] = given[name] if isinstance(given[name], str) else ",".join(given[name])
    if "obs_units" in given:
        given["obs_units"] = as_text(given["obs_units"])
    if isinstance(given.get("instrument_sd"), Mapping):
        given["instrument_sds"] = dict(given.pop("instrument_sd"))
    pair = given.get("pair", {})
    if len(pair) == 1 and given.get("var") in (None, *pair):
        ((given["var"], given["forecast_var"]),) = pair.items()
    return given


def _distinct(names: Sequence[object]) -> list[str]:
    return list(dict.fromkeys(map(str, [names] if isinstance(names, str | int) else names)))
