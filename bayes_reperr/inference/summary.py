"""The record of a fit that summary.json holds."""

import math
import platform
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from typing import Any

from bayes_reperr.archive.notes import Note
from bayes_reperr.inference.evaluation.cautions import Caution, code_of
from bayes_reperr.inference.evaluation.scores import Scores
from bayes_reperr.inference.evaluation.shape_checks import ShapeCheck
from bayes_reperr.inference.sampling.diagnostics import Diagnostics
from bayes_reperr.records import strict_json

FORMAT_VERSION = 8
"""docs/results.md says what each format added."""
_LIBRARIES = ("bayes-reperr", "numpyro", "jax", "arviz", "numpy", "scipy", "xarray")


@dataclass(frozen=True)
class Sizes:
    dates: int
    effective_dates: float
    """What the dates are worth once serial correlation is allowed for."""
    fine_cells: int
    coarse_cells: int
    sites: int
    reports: int = 0
    """For a fit to observations anywhere, whose `sites` are only its fixed stations."""


@dataclass(frozen=True)
class Summary:
    model: str
    description: str
    units: str
    period: str
    sizes: Sizes
    inputs: dict[str, Any]
    settings: dict[str, Any]
    seed: int
    versions: dict[str, str]
    dropped: list[Note]
    diagnostics: Diagnostics
    held_out: dict[str, Scores]
    """For "fit" and for "practice"."""
    failures: list[str]
    """Reasons not to use the fit."""
    cautions: list[str]
    """What to bear in mind when using it."""
    drift: dict[str, float]
    """The p-value of each kind of trend in the residuals; empty for a short archive."""
    family: str = "gaussian"
    gaussian: bool = True
    """Whether the observations are Gaussian given the forecast, with one covariance."""
    checks: dict[str, ShapeCheck] = field(default_factory=dict)
    """The posterior predictive checks of a Gaussian fit."""
    sparse: bool = False
    """Whether covariances between the sites are kept as sparse factors."""
    derived: Diagnostics | None = None
    """Diagnostics of R_f and the bias, over the draws that the operators rest on."""
    approximations: list[str] = field(default_factory=list)
    """Each way in which the result is not the exact posterior of its model."""
    forward: dict[str, Scores] = field(default_factory=dict)
    """Scores on dates after the training. "with_reports" conditions on past observations."""
    breaks: dict[str, str] = field(default_factory=dict)
    """The sites whose error jumps, each with the first date after the jump."""
    choice: str = ""
    """What `--family auto` found."""
    predictors: dict[str, dict[str, float]] = field(default_factory=dict)
    """What `Fit.predictors` gives, by predictor and then by observed variable."""
    format_version: int = FORMAT_VERSION
    """A fit that was opened from a folder keeps that folder's."""

    @property
    def converged(self) -> bool:
        return not self.failures

    def to_content(self) -> dict[str, Any]:
        return {
            "format_version": self.format_version,
            "converged": self.converged,
            **asdict(self),
            "caution_codes": [code_of(caution) for caution in self.cautions],
        }

    def to_json(self) -> str:
        """Strict JSON, in which NaN is null."""
        return strict_json(self.to_content(), ensure_ascii=False) + "\n"

    @classmethod
    def from_content(cls, content: dict[str, Any]) -> "Summary":
        """From parsed JSON that has been upgraded."""
        plain = {name: content[name] for name in cls.__dataclass_fields__ if name in content}
        coded = zip(content["caution_codes"], content["cautions"], strict=True)
        records: dict[str, Any] = {
            "sizes": Sizes(**plain["sizes"]),
            "cautions": [Caution(code, text) for code, text in coded],
            "dropped": [Note(**note) for note in plain["dropped"]],
            "diagnostics": Diagnostics(**_numbers(plain["diagnostics"])),
            "derived": plain.get("derived") and Diagnostics(**_numbers(plain["derived"])),
            "checks": {k: ShapeCheck(**_numbers(c)) for k, c in plain.get("checks", {}).items()},
        }
        for scores in ("held_out", "forward"):
            records[scores] = {k: Scores(**_numbers(s)) for k, s in plain.get(scores, {}).items()}
        return cls(**plain | records)


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


def _numbers(content: dict[str, Any]) -> dict[str, Any]:
    return {name: math.nan if value is None else value for name, value in content.items()}
