"""A layer is one variable at one level. A joint fit stacks several of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bayes_reperr.archive.units import convert, convertible

Role: TypeAlias = Literal["observed", "forecast", "derived", "spread", "predictor", "static"]
"""A "derived" layer is what the user's operator makes of the forecast, and a "static" one is a
predictor that does not change in time."""

_SAME_LEVEL = 1e-6
"""As a share of the gap between two levels, as single precision requires."""


@dataclass(frozen=True)
class Layer:
    """One variable at one level. Whatever is not stated is empty."""

    variable: str
    role: Role = "observed"
    level: float | None = None
    level_units: str = ""
    units: str = ""
    source: str = ""
    """For an observed layer, the forecast's variable that it is held against."""
    native_units: str = ""
    """The units that the forecast's files had, in which the user's operator sees it."""

    @property
    def label(self) -> str:
        return self.variable if self.level is None else f"{self.variable}:{self.level:.10g}"

    @property
    def field(self) -> str:
        """A name that all the levels of a variable share, and no other layer."""
        return f"{self.role} {self.variable}"

    @property
    def informs(self) -> bool:
        """Whether it only informs the errors, and is no part of the forecast. Such come last."""
        return self.role in ("spread", "predictor")

    def is_at(self, other: "Layer") -> bool:
        """Whether both have one level, in whatever units."""
        if self.level is None or other.level is None:
            return self.level == other.level
        level = in_level_units(np.array([self.level]), self.level_units, other.level_units)
        return bool(np.isclose(level[0], other.level, rtol=1e-6, atol=0))


def describing(layers: Sequence[Layer], observed: Layer, *, spread: bool = False) -> list[int]:
    """The positions of the layers that hold what is observed, or its ensemble's spread."""
    wanted = (
        [f"spread {observed.source}"]
        if spread
        else [observed.field, f"forecast {observed.source}", f"derived {observed.source}"]
    )
    return [index for index, layer in enumerate(layers) if layer.field in wanted]


def common_units(layers: Sequence[Layer]) -> str:
    """The units that all the layers share, or nothing if they differ."""
    units = {layer.units for layer in layers}
    return units.pop() if len(units) == 1 else ""


def in_level_units(levels: np.ndarray, units: str, target: str) -> np.ndarray:
    """Convert levels to `target`. If either unit is unstated, it is taken to be the other."""
    return convert(levels, units, target, "the levels") if units and target else levels


def vertical_coordinate(levels: np.ndarray, units: str) -> np.ndarray:
    """The coordinate for interpolation: the log of a pressure, or else the level itself."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(levels) if convertible(units, "Pa") else levels


def vertical_weights(column: Sequence[Layer], levels: np.ndarray, units: str) -> np.ndarray:
    """Linear weights from one variable's layers to these levels, (levels, layers).

    A row is NaN if its level lies above or below every layer. A variable without levels serves any.
    """
    if column[0].level is None:
        return np.ones((len(levels), 1))
    if len(column) == 1:
        there = in_level_units(levels, units, column[0].level_units)
        return np.where(np.isclose(there, column[0].level, _SAME_LEVEL, 0), 1, np.nan)[:, None]
    model_units = column[0].level_units
    axis = vertical_coordinate(
        np.array([layer.level for layer in column], dtype=float), model_units
    )
    at = vertical_coordinate(in_level_units(levels, units, model_units), model_units)
    order = np.argsort(axis)
    lower = (np.searchsorted(axis[order], at) - 1).clip(0, len(axis) - 2)
    below = order[lower]
    above = order[lower + 1]
    share = (at - axis[below]) / (axis[above] - axis[below])
    share = np.where(np.abs(share - share.round()) < _SAME_LEVEL, share.round(), share)
    weights = np.zeros((len(at), len(axis)))
    rows = np.arange(len(at))
    weights[rows, below] = 1 - share
    weights[rows, above] = share
    return np.where(((share >= 0) & (share <= 1))[:, None], weights, np.nan)


def weights_at(column: Sequence[Layer], observed: Layer) -> np.ndarray:
    """`vertical_weights` for one layer."""
    return vertical_weights(column, np.array([observed.level], dtype=float), observed.level_units)[
        0
    ]
