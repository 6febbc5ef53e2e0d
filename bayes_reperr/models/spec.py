"""Which model is asked for, and what it needs of an archive.

Nothing here imports JAX, which takes seconds, so bad input is refused before that wait.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeAlias

from bayes_reperr.archive.by_variable import as_text, assignments, for_variable
from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import REGRESSOR, Observations
from bayes_reperr.archive.reading.needs import Needs
from bayes_reperr.archive.series.cycles import check_cycles
from bayes_reperr.archive.space.layers import Layer, describing
from bayes_reperr.archive.space.modes import cropped
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.families import ranges
from bayes_reperr.inference.families.registry import AUTO, FAMILIES, FEATURES, SPREAD


class ModelEntry(NamedTuple):
    module: str
    """Under `models.stations`. It defines `reducer` and `from_tree`: see `registry`."""
    field: bool = False
    """Whether it needs a fine field without gaps, which may then stay on disk."""
    exact: bool = False
    """Whether it takes that field to be free of noise."""
    modes: bool = False
    """Whether it works mode by mode, on a rectangle."""
    at_sites: bool = False
    """Whether it sees the truth at the sites alone."""
    layers: bool = False
    """Whether it takes several variables and levels, and predictors."""
    own_errors: bool = False
    """Whether it may give its errors a shape of its own, so that no family is advised for it."""
    in_time: bool = False
    """Whether it finds its own cycles and drift, and the spectrum of its errors."""


ANYWHERE = "anywhere"
"""The model of observations that need not return to a place. `models.anywhere` has it."""
MODELS = {
    "grid": ModelEntry("grid", field=True, exact=True, layers=True, in_time=True),
    "sites": ModelEntry("sites.reducer", at_sites=True, layers=True, in_time=True),
    "spectral": ModelEntry("spectral.reducer", field=True, modes=True),
    "dense": ModelEntry("dense", own_errors=True),
    ANYWHERE: ModelEntry("", layers=True),
}
OWN_MODEL = ModelEntry("user", layers=True, own_errors=True)
FORMS = ("gaussian", "power", "bands")
FLEXIBLE = "flexible"

Function: TypeAlias = Callable | Path
"""The user's own, or the Python file that defines it."""
_GROSS_WIDTH = "its gross errors have one size in every state"
_CENSORED_CYCLES = "taking out a cycle would move the zeros"


@dataclass(frozen=True)
class ModelSpec:
    """The fields after `name` are the arguments of `fit` with the same names."""

    name: str
    form: str | None = None
    family: str = "gaussian"
    """Or one for each of some variables, as in "pr=censored". The others are then Gaussian."""
    variance: Sequence[str] = ()
    regimes: int | None = None
    map: Function | str | None = None
    cycles: Sequence[str] = ()
    sparse: bool = False
    function: Function | None = None
    """The model that goes by the name "user"."""

    @classmethod
    def of(
        cls,
        model: str | PathLike[str] | Callable | None = None,
        *,
        of_observations: bool = False,
        form: str | None = None,
        family: str | Mapping[str, str] = "gaussian",
        variance: Sequence[str] = (),
        regimes: int | None = None,
        map: str | PathLike[str] | Callable | None = None,
        cycles: Sequence[str] = (),
        sparse: bool = False,
    ) -> "ModelSpec":
        """By default, the model is the one that takes the data and the other options."""
        map = _function_or_name(map or "linear", "map", ("linear", FLEXIBLE))
        family = as_text(family)
        options = form, family, variance, regimes, None if map == "linear" else map, cycles, sparse
        asked = cls("", *options)
        usual = (
            "sites"
            if of_observations or (asked.of_errors and AUTO not in asked.families)
            else "grid"
        )
        model = model or ("dense" if asked.of_attractors else usual)
        chosen = _function_or_name(model, "model", list(MODELS))
        if form is not None and (chosen != "spectral" or form not in FORMS):
            raise InputError(f"--form goes with --model spectral, and is one of: {listing(FORMS)}.")
        return cls(chosen, *options) if isinstance(chosen, str) else cls("user", *options, chosen)

    def __post_init__(self) -> None:
        if unknown := sorted(self.families - {*FAMILIES, AUTO}):
            raise InputError(
                f"There is no family '{unknown[0]}'. Choose from: {listing([*FAMILIES, AUTO], 9)}."
            )
        if unknown := [name for name in self.variance if name not in (*FEATURES, SPREAD)]:
            raise InputError(
                f"--variance cannot depend on '{unknown[0]}'. Choose from: "
                f"{listing([*FEATURES, SPREAD])}."
            )
        if self.regimes is not None and self.regimes not in range(1, 9):
            raise InputError(f"--regimes must be a whole number from 1 to 8, not {self.regimes}.")

    @property
    def entry(self) -> ModelEntry:
        return MODELS.get(self.name, OWN_MODEL)

    @property
    def families(self) -> set[str]:
        """The families that were named."""
        return set(assignments(self.family).values() or [self.family])

    def family_of(self, variable: str) -> str:
        return for_variable(self.family, variable) or "gaussian"

    @property
    def of_errors(self) -> bool:
        """Whether something about the errors is to be inferred along with the model."""
        return bool(self.families - {"gaussian", "lognormal"} or self.variance)

    @property
    def of_attractors(self) -> bool:
        return self.regimes is not None or self.map is not None

    @property
    def needs(self) -> Needs:
        """What it asks of the reading."""
        refusal_of_layers = (
            f"The {self.name} model takes one variable on one level, and no predictors, operator "
            "or spread. For those, use --model grid or sites."
        )
        return Needs(
            is_joint=bool(assignments(self.family)),
            with_spread=SPREAD in self.variance,
            refusal_of_layers="" if self.entry.layers else refusal_of_layers,
            takes_gaps=not self.entry.field and not self.of_attractors,
            takes_streams=self.entry.field and self.family == "gaussian" and not self.variance,
            has_outliers=lambda variable: self.family_of(variable) in ("gross", AUTO),
        )

    def check_options(self, *, of_observations: bool, noisy: bool) -> None:
        """Refuse options that do not go together. `noisy` says that the truth is not exact."""
        family = f"--family {self.family}"
        mixture = "--map" if self.map else "--regimes"
        errors = "--variance" if self.variance else family
        model = f"the {self.name} model"
        gaussian = self.family == "gaussian" and not self.variance
        entry = self.entry
        transforms = any(map(_check_of, self.families))
        of_mixture = {
            errors: (not gaussian, "it gives the errors a shape of its own"),
            "--obs": (of_observations, "it needs the whole truth, from --truth"),
            model: (self.name != "dense", "it is part of the dense model"),
            "--truth-noise-sd": (noisy, "it takes the truth as exact; start from models/ instead"),
            "--cycles": (self.cycles, "its states are whole values, and not anomalies"),
        }
        conflicts = [
            *((self.of_attractors and on, mixture, k, why) for k, (on, why) in of_mixture.items()),
            (self.of_errors and self.function, errors, "your model", "that states its own errors"),
            ("gross" in self.families and self.variance, family, "--variance", _GROSS_WIDTH),
            ("censored" in self.families and self.cycles, family, "--cycles", _CENSORED_CYCLES),
            (transforms and noisy, family, "--truth-noise-sd", "it changes the values' scale"),
            (entry.exact and noisy, "--truth-noise-sd", model, "that takes the truth as exact"),
        ]
        for applies, option, other, reason in conflicts:
            if applies:
                raise InputError(f"{option} is not supported with {other}, since {reason}.")
        if entry.field and of_observations:
            raise InputError(
                f"The {self.name} model needs a fine field, with --truth. Use --model sites."
            )
        if self.name == ANYWHERE and not of_observations:
            raise InputError(
                f"The {ANYWHERE} model needs observations, with --obs. Use --model grid."
            )
        if self.sparse and not (entry.at_sites or self.name == ANYWHERE):
            raise InputError(
                "--sparse needs --model sites. In the others, R_f is a difference of covariances, "
                "which has no sparse factor."
            )

    def prepare(self, archive: Archive, notes: Notes) -> Archive:
        """The part of an archive that the model can take."""
        if archive.kind == "columns" and not self.entry.at_sites:
            raise InputError(f"The {self.name} model needs a gridded forecast. Use --model sites.")
        check_cycles(self.cycles, archive.dates)
        archive = cropped(archive, notes) if self.entry.modes else archive
        self.check_values(archive)
        return archive

    def check_values(self, archive: Archive) -> None:
        """Refuse an archive that the distribution of the errors cannot describe."""
        if "gradient" in self.variance and len(archive.coarse) < 2:
            raise InputError("A forecast of one cell has no gradient. Use --variance level.")
        fine = archive.fine
        cells = archive.coarse.points.by_layer
        self._check_names(fine.layers)
        if not fine.layers and (check := _check_of(self.family)):
            check(archive.truth, archive.role, archive.truth)
            check(archive.forecast, "forecast", archive.truth)
        for layer, members in zip(fine.layers, fine.points.by_layer.values(), strict=False):
            if check := _check_of(self.family_of(layer.variable)):
                truth = archive.truth[:, members]
                sources = describing(archive.coarse.layers, layer)
                with Notes().about(layer.label):
                    check(truth, archive.role, truth)
                    for source in sources:
                        check(archive.forecast[:, cells[source]], "forecast", truth)

    def check_observations(self, observations: Observations) -> None:
        """Refuse observations that the distribution of the errors cannot describe."""
        check_cycles(self.cycles, observations.dates)
        if "gradient" in self.variance and not observations.named(REGRESSOR):
            raise InputError("--variance gradient needs a gridded forecast. Use --variance level.")
        self._check_names(observations.variables)
        for layer, members in zip(observations.variables, observations.by_variable, strict=True):
            if check := _check_of(self.family_of(layer.variable)):
                with Notes().about(layer.variable or "the observations"):
                    values = observations["value"][members]
                    check(values, "observations", values)
                    check(observations["forecast"][members], "forecast", values)

    def _check_names(self, layers: Sequence[Layer]) -> None:
        variables = dict.fromkeys(layer.variable for layer in layers)
        if unknown := [name for name in assignments(self.family) if name not in variables]:
            raise InputError(
                f"--family names {listing(unknown)}, but the fit is of {listing(variables)}."
            )


def _check_of(family: str) -> ranges.Check | None:
    return None if family == AUTO else FAMILIES[family].check


def _function_or_name(choice: object, what: str, names: Sequence[str]) -> Function | str:
    if callable(choice):
        return choice
    if str(choice).endswith(".py"):
        path = Path(str(choice)).expanduser()
        if not path.is_file():
            raise InputError(f"{path} does not exist. Check the path.")
        return path
    if choice not in names:
        raise InputError(f"There is no {what} '{choice}'. Choose {listing(names)} or a FILE.py.")
    return str(choice)
