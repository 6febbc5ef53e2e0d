"""Which model is asked for, and what it needs of an archive.

Nothing here imports JAX, which takes seconds, so bad input is refused before that wait.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.cycles import check_cycles
from bayes_reperr.archive.space.modes import cropped
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.families import ranges

MODELS = ("grid", "sites", "spectral", "dense")
FORMS = ("gaussian", "power", "bands")
FAMILIES = ("gaussian", "student", "gross", "lognormal", "censored")
FEATURES = ("gradient", "level")
FLEXIBLE = "flexible"

Function: TypeAlias = Callable | Path
"""The user's own, or the Python file that defines it."""

_WHAT_WORKS = """These work:
  --family gaussian or lognormal       with any model
  --family student, gross or censored  with --model sites
  --variance                           with --model sites, and any family but gross
  --regimes and --map                  with --model dense, an exact --truth and --family gaussian
  --cycles                             with all but --family censored, --regimes and --map"""


@dataclass(frozen=True)
class ModelSpec:
    """The fields after `name` are the arguments of `fit` with the same names."""

    name: str
    form: str | None = None
    family: str = "gaussian"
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
        reports: bool = False,
        form: str | None = None,
        family: str = "gaussian",
        variance: Sequence[str] = (),
        regimes: int | None = None,
        map: str | PathLike[str] | Callable | None = None,
        cycles: Sequence[str] = (),
        sparse: bool = False,
    ) -> "ModelSpec":
        """By default, the model is the one that takes the data and the other options."""
        map = _function_or_name(map or "linear", "map", ("linear", FLEXIBLE))
        options = form, family, variance, regimes, None if map == "linear" else map, cycles, sparse
        asked = cls("", *options)
        usual = "sites" if reports or asked.of_errors else "grid"
        model = model or ("dense" if asked.of_attractors else usual)
        chosen = _function_or_name(model, "model", MODELS)
        if form is not None and (chosen != "spectral" or form not in FORMS):
            raise InputError(f"--form goes with --model spectral, and is one of: {listing(FORMS)}.")
        return cls(chosen, *options) if isinstance(chosen, str) else cls("user", *options, chosen)

    def __post_init__(self) -> None:
        if self.family not in FAMILIES:
            raise InputError(
                f"There is no family '{self.family}'. Choose from: {listing(FAMILIES)}."
            )
        for name in (name for name in self.variance if name not in FEATURES):
            raise InputError(
                f"--variance cannot depend on '{name}'. Choose from: {listing(FEATURES)}."
            )
        if self.regimes is not None and self.regimes not in range(1, 9):
            raise InputError(f"--regimes must be a whole number from 1 to 8, not {self.regimes}.")

    @property
    def of_errors(self) -> bool:
        """Whether something about the errors is to be inferred along with the `sites` model."""
        return self._samples_family or bool(self.variance)

    @property
    def of_attractors(self) -> bool:
        return self.regimes is not None or self.map is not None

    @property
    def takes_gaps(self) -> bool:
        return self.name not in ("grid", "spectral") and not self.of_attractors

    @property
    def takes_streams(self) -> bool:
        return self.name in ("grid", "spectral") and self.family == "gaussian"

    def check_options(self, *, reports: bool, noisy: bool) -> None:
        """Refuse options that do not go together. `noisy` says that the truth is not exact."""
        family, mixture = f"--family {self.family}", "--map" if self.map else "--regimes"
        errors, model = family if self._samples_family else "--variance", f"the {self.name} model"
        conflicts = [
            (self.of_attractors and self.family != "gaussian", mixture, family),
            (self.of_attractors and self.variance, mixture, "--variance"),
            (self.of_attractors and reports, mixture, "--obs"),
            (self.of_attractors and self.name != "dense", mixture, model),
            (self.of_attractors and noisy, mixture, "--truth-noise-sd"),
            (self.of_attractors and self.cycles, mixture, "--cycles"),
            (self.of_errors and self.name != "sites", errors, model),
            (self.family == "gross" and self.variance, family, "--variance"),
            (self.family == "censored" and self.cycles, family, "--cycles"),
            (self.family in ("lognormal", "censored") and noisy, family, "--truth-noise-sd"),
        ]
        for _, one, other in (conflict for conflict in conflicts if conflict[0]):
            raise InputError(f"{one} is not supported with {other}. {_WHAT_WORKS}")
        if self.name == "grid" and noisy:
            raise InputError(
                "The grid model takes the truth as exact. Leave out --truth-noise-sd, or use the "
                "sites, spectral or dense model."
            )
        if self.name in ("grid", "spectral") and reports:
            raise InputError(
                f"The {self.name} model needs a fine field, with --truth. Use --model sites."
            )
        if self.sparse and self.name != "sites":
            raise InputError("--sparse needs --model sites.")

    def prepare(self, archive: Archive, notes: Notes) -> Archive:
        """The part of an archive that the model can take."""
        if archive.kind == "columns" and self.name != "sites":
            raise InputError(f"The {self.name} model needs a gridded forecast. Use --model sites.")
        if "gradient" in self.variance and len(archive.coarse) < 2:
            raise InputError("A forecast of one cell has no gradient. Use --variance level.")
        check_cycles(self.cycles, archive.dates)
        archive = cropped(archive, notes) if self.name == "spectral" else archive
        if self.family in ("lognormal", "censored"):
            self._check_range(archive.truth, archive.forecast, archive.role)
        return archive

    @property
    def _samples_family(self) -> bool:
        return self.family in ("student", "gross", "censored")

    def _check_range(self, observed: np.ndarray, forecast: np.ndarray, role: str) -> None:
        for values, whose in ((observed, role), (forecast, "forecast")):
            if self.family == "lognormal":
                ranges.require_positive(values, whose)
            else:
                ranges.require_no_negatives(values, whose, ranges.mean_positive(observed))


def _function_or_name(given: object, what: str, names: Sequence[str]) -> Function | str:
    if callable(given):
        return given
    if str(given).endswith(".py"):
        if not (path := Path(str(given)).expanduser()).is_file():
            raise InputError(f"{path} does not exist. Check the path.")
        return path
    if given not in names:
        raise InputError(f"There is no {what} '{given}'. Choose {listing(names)} or a FILE.py.")
    return str(given)
