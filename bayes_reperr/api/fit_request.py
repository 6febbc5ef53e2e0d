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
        stated = {name: value for name, value in arguments.items() if value is not None}
        stated |= {name: _distinct(stated[name]) for name in _LISTS if name in stated}
        stated |= {name: dict(stated[name]) for name in _MAPPINGS if name in stated}
        stated = _by_variable(stated)
        if ("truth" in stated) == ("obs" in stated):
            raise InputError(
                "Give either the fine fields with --truth, or observations with --obs."
            )
        for role in _ONLY_WITH.keys() - stated.keys():
            if misplaced := [name for name in _ONLY_WITH[role] if stated.get(name)]:
                option = misplaced[0].replace("_", "-")
                raise InputError(f"--{option} goes with --{role}. Leave it out.")
        forecast = stated.get("forecast", stated.get("obs"))
        if forecast is None:
            raise InputError("Give the coarse fields with --forecast.")

        def among(names: Sequence[str]) -> dict[str, Any]:
            return {name: stated[name] for name in names if name in stated}

        table = TableOptions(**among([field.name for field in fields(TableOptions)]))
        options = ReadOptions(**among([field.name for field in fields(ReadOptions)]), table=table)
        spec = ModelSpec.of(
            stated.get("model"), of_observations="obs" in stated, **among(_OF_THE_MODEL)
        )
        spec.check_options(of_observations="obs" in stated, noisy=options.truth_noise_sd > 0)
        truth, obs, sites = map(stated.get, ("truth", "obs", "sites"))
        predictors = or_none(stated.get("predictors"))
        others = predictors, stated.get("operator"), "model" not in stated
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


def _by_variable(stated: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that may list variables, in the form that `ReadOptions` has them.

    A single pair needs no joint fit: it names the variable of each source.
    """
    stated = dict(stated)
    for name in stated.keys() & {"var", "truth_var", "forecast_var"}:
        stated[name] = stated[name] if isinstance(stated[name], str) else ",".join(stated[name])
    if "obs_units" in stated:
        stated["obs_units"] = as_text(stated["obs_units"])
    if isinstance(stated.get("instrument_sd"), Mapping):
        stated["instrument_sds"] = dict(stated.pop("instrument_sd"))
    pair = stated.get("pair", {})
    if len(pair) == 1 and stated.get("var") in (None, *pair):
        ((stated["var"], stated["forecast_var"]),) = pair.items()
    return stated


def _distinct(names: Sequence[object]) -> list[str]:
    return list(dict.fromkeys(map(str, [names] if isinstance(names, str | int) else names)))
