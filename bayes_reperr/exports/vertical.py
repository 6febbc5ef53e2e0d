"""From a fit's levels to the vertical coordinates that systems read, and back.

A system's heights are above the sea, and its depths are positive. A forecast's levels in metres may
count from the ground instead, so each needs its datum.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_reperr.archive.quantity import Datum
from bayes_reperr.archive.units import convert, convertible
from bayes_reperr.errors import InputError, listing

COORDINATES = ("pressure", "altitude", "depth", "model_level")
"""In Pa, in metres above the sea, in metres below the surface, and as a number."""
_SURFACE_LAYER = 10.0
"""In metres. A variable's nearest level to the surface counts as the surface, within this."""
_LEAST_ON_LAND = 50_000.0
"""In Pa. Hardly any station stands high enough to measure less."""
_MOST_MODEL_LEVELS = 200


@dataclass(frozen=True)
class VerticalAxis:
    """The levels of one variable. A variable that states none is at the surface."""

    levels: tuple[float, ...] = ()
    units: str = ""
    datum: Datum = ""

    @property
    def surface_level(self) -> float | None:
        """The level that stands for the surface, if one does."""
        if not (self.levels and is_length(self.units)):
            return None
        distances = np.abs(convert(np.array(self.levels), self.units, "m", "the levels"))
        return self.levels[distances.argmin()] if distances.min() <= _SURFACE_LAYER else None

    @property
    def describes_surface(self) -> bool:
        """Whether it is the like of sigma 0.995, which only describes a surface field."""
        return not (is_length(self.units) or is_pressure(self.units)) and self.may_be_at_surface

    @property
    def may_be_at_surface(self) -> bool:
        """Whether stations on the ground could have all these levels, as heights or pressures."""
        levels = np.abs(self.levels)
        if is_pressure(self.units):
            return bool(convert(levels, self.units, "Pa", "the levels").min() > _LEAST_ON_LAND)
        if is_length(self.units):
            levels = convert(levels, self.units, "m", "the levels")
        return bool(levels.max() <= _SURFACE_LAYER)

    def is_at(self, other: "VerticalAxis") -> bool:
        """Whether both begin at one level. Units that are not stated are the other's."""
        first_level = np.array(self.levels[:1])
        if self.units and other.units and convertible(self.units, other.units):
            first_level = convert(first_level, self.units, other.units, "the levels")
        return bool(np.isclose(first_level[0], other.levels[0], rtol=1e-5))

    def __str__(self) -> str:
        return f"{listing(f'{level:g}' for level in self.levels)} {self.units}".strip()


def is_length(units: str) -> bool:
    return bool(units) and convertible(units, "m")


def is_pressure(units: str) -> bool:
    return bool(units) and convertible(units, "Pa")


def coordinates(rows: pd.DataFrame, axis: VerticalAxis, medium: str, name: str) -> pd.DataFrame:
    """The `COORDINATES` of one type's rows, with NaN for those that do not apply.

    `at_surface` marks the rows that a system should hold against its surface fields.
    """
    levels = rows["level"].to_numpy(dtype=float)
    units = rows["level_units"].iloc[0]
    placed = pd.DataFrame(np.nan, rows.index, list(COORDINATES)).assign(at_surface=False)
    if np.isnan(levels).all():
        return placed.assign(at_surface=True)
    if is_length(units):
        metres = convert(levels, units, "m", "the levels")
        if medium == "water" or (axis.datum == "depth" and not medium):
            return placed.assign(depth=np.abs(metres))
        return placed.assign(**_in_the_air(metres, rows, axis, name))
    if is_pressure(units) and medium != "water":
        return placed.assign(pressure=convert(levels, units, "Pa", "the levels"))
    if _count_model_levels(levels, units) and not axis.datum:
        return placed.assign(model_level=levels)
    wanted = "depths" if medium == "water" else "pressures or heights"
    raise InputError(
        f"The levels of {name} ({listing(np.unique(levels))}, in {units or 'no stated units'}) "
        f"are not {wanted}, so the system could not place them. State their units in the "
        "forecast and fit again, or use --to csv."
    )


def levels_on(axis: VerticalAxis, placed: pd.DataFrame, medium: str) -> np.ndarray:
    """The inverse of `coordinates`: each row's level on an axis, or NaN if it has none there."""
    if is_pressure(axis.units):
        return convert(placed["pressure"].to_numpy(), "Pa", axis.units, "the levels")
    if not is_length(axis.units):
        return np.asarray(placed["model_level"])

    metres = placed["altitude"].to_numpy()  # DART holds a depth under the same code.
    at_surface = placed["at_surface"].to_numpy()
    if medium == "water" or axis.datum == "depth":
        near_surface = np.abs(metres) <= _SURFACE_LAYER
        metres = np.copysign(metres, sum(axis.levels))
    elif axis.datum == "sea":
        near_surface = np.zeros(len(metres), bool)
    else:  # Without the ground's elevation, an altitude gives no height above it.
        near_surface = np.isfinite(metres)
        metres = np.full(len(metres), np.nan)
    levels = convert(metres, "m", axis.units, "the levels")
    if axis.surface_level is None:
        return levels
    if len(axis.levels) == 1:
        at_surface = at_surface | near_surface
    return np.where(at_surface, axis.surface_level, levels)


def _in_the_air(
    metres: np.ndarray, rows: pd.DataFrame, axis: VerticalAxis, name: str
) -> dict[str, np.ndarray]:
    if axis.datum == "depth" or (axis.datum != "sea" and (metres < 0).any()):
        raise InputError(
            f"{name} is observed in the air, but the forecast's levels are depths. Give a type "
            "of the sea's with --obs-type."
        )
    at_surface = np.zeros(len(metres), bool)
    if axis.surface_level is not None:
        surface = convert(np.array([axis.surface_level]), axis.units, "m", "the levels")
        at_surface = np.isclose(metres, surface)
    if axis.datum == "sea":
        return {"altitude": metres}
    if not axis.datum and not at_surface.all():
        raise InputError(
            f"Nothing says whether the levels of {name} ({listing(np.unique(metres))} m) are above "
            "the ground or above the sea. Give the forecast's vertical coordinate the "
            "standard_name 'height' for the first, or 'altitude' for the second."
        )
    altitude = metres + rows["elevation"].to_numpy(dtype=float)
    unplaced = np.isnan(altitude) & ~at_surface
    if unplaced.any():
        raise InputError(
            f"The levels of {name} are above the ground, and the system's heights are above the "
            f"sea. Add a column 'elevation', which {listing(rows['site'][unplaced].unique(), 3)} "
            "lacks. If the levels are above the sea, give them the standard_name 'altitude'."
        )
    return {"altitude": altitude, "at_surface": at_surface}


def _count_model_levels(levels: np.ndarray, units: str) -> bool:
    is_whole = (levels % 1 == 0) & (levels >= 1) & (levels <= _MOST_MODEL_LEVELS)
    return units.lower() in ("", "1", "level", "layer") and bool(is_whole.all())
