"""What a fit consists of, whatever its model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import xarray as xr

from bayes_reperr.archive.notes import Notes
from bayes_reperr.inference.summary import Summary


class Storable(Protocol):
    def to_tree(self) -> xr.DataTree:
        """The contents of model.nc."""


@dataclass(frozen=True, eq=False)
class FitRecord:
    """One field for each file of a result folder."""

    operators: xr.Dataset
    posterior: xr.DataTree
    held_out: xr.Dataset
    summary: Summary
    estimate: Storable


@dataclass(frozen=True)
class Provenance:
    """What the summary records of how a fit was asked for."""

    model: str
    inputs: dict[str, Any]
    settings: dict[str, Any]
    notes: Notes
    seed: int
    approximations: Sequence[str] = ()
    choice: str = ""
    static: dict[str, dict[str, float]] = field(default_factory=dict)
    """How much the predictors that do not change in time matter."""

    @classmethod
    def continuing(cls, summary: Summary, inputs: dict[str, Any], notes: Notes) -> "Provenance":
        """For an update of the fit with this summary."""
        return cls(summary.model, inputs, summary.settings, notes, summary.seed)
