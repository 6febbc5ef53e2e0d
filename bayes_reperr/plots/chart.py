"""Where places fall on the page, with the coastlines and the graticule around them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bayes_reperr.archive.space.geometry import EARTH_RADIUS_KM, SPHERE
from bayes_reperr.archive.space.grid import Grid
from bayes_reperr.plots.style import DATA, labelled

_HEMISPHERE = 1.43 * EARTH_RADIUS_KM
"""Just over the chord from a pole to the equator."""
_NEAR_THE_ANTIPODE = 1.9 * EARTH_RADIUS_KM


@dataclass(frozen=True, eq=False)
class Chart:
    """A page for the domain of a grid. Its x comes before its y, and has no jump at the seam."""

    grid: Grid
    projected: bool = False
    """Otherwise, or off the sphere, the page's coordinates are the grid's own."""

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        places = self.grid.unwrapped(positions)[:, ::-1]
        return np.column_stack(self._projection(*places.T)) if self._bends else places

    @property
    def _bends(self) -> bool:
        return self.projected and self.grid.geometry.spherical

    @cached_property
    def azimuthal(self) -> bool:
        """Whether it is centred on a domain within one hemisphere, and so has no seam."""
        positions = self.grid.points.positions
        return self._bends and SPHERE.distance(positions, self._centre).max() < _HEMISPHERE

    @cached_property
    def _centre(self) -> np.ndarray:
        x, y, z = SPHERE.embed(self.grid.points.positions).mean(axis=0)
        lat, lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        return np.array([lat, lon * (abs(lat) < 89)])

    @cached_property
    def _meridian(self) -> float:
        """The longitude that runs straight up the middle of the page."""
        east = self.grid.unwrapped(self.grid.points.positions)[:, 1]
        return float(self._centre[1] if self.azimuthal else (east.min() + east.max()) / 2)

    @cached_property
    def _projection(self) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        """Lambert's azimuthal projection or Equal Earth, in kilometres. Both keep areas true."""
        from pyproj import Proj

        kind = f"laea +lat_0={self._centre[0]}" if self.azimuthal else "eqearth"
        return Proj(f"+proj={kind} +lon_0={self._meridian} +R={EARTH_RADIUS_KM} +over")

    @cached_property
    def coast(self) -> np.ndarray:
        """One line, which NaN breaks into pieces. It is empty off the sphere."""
        if not self.grid.geometry.spherical:
            return np.zeros((0, 2))
        line = self(_coastlines())
        if self.azimuthal:
            torn = ~(np.hypot(*line.T) < _NEAR_THE_ANTIPODE)
        else:
            torn = np.abs(np.diff(self.grid.unwrapped(_coastlines())[:, 1], prepend=0)) > 180
        return np.where(torn[:, None] | ~np.isfinite(line), np.nan, line)

    def frame(self, ax: Axes) -> None:
        """Label the axes and add the coast, once the data have set the limits."""
        geometry = self.grid.geometry
        ax.locator_params(nbins=5)
        if geometry.spherical:
            _widen(ax, 200.0 if self._bends else 2.0)
        ax.add_artist(Line2D(*self.coast.T, color="#222222", linewidth=0.5, zorder=1.5))
        if self._bends:
            ax.set(aspect=1, xlabel="longitude", ylabel="latitude")
            ax.spines[:].set_visible(True)
            self._graticule(ax)
        elif geometry.spherical:
            aspect = 1 / max(np.cos(np.radians(self.grid.points.positions[:, 0].mean())), 0.2)
            ax.set(aspect=aspect, xlabel="longitude (°E)", ylabel="latitude (°N)")
        else:
            ax.set(xlabel=labelled("x", geometry.units), ylabel=labelled("y", geometry.units))

    def _graticule(self, ax: Axes) -> None:
        """Meridians get a tick where they meet the bottom, and parallels at the left."""
        corner, size = np.array([ax.viewLim.min, ax.viewLim.size])
        lattice = corner + size * np.indices((41, 41)).reshape(2, -1).T / 40
        seen = np.column_stack(self._projection(*lattice.T, inverse=True))
        seen = seen[np.isfinite(seen).all(axis=1)]
        low = np.maximum(seen.min(axis=0), [self._meridian - 180, -90])
        high = np.minimum(seen.max(axis=0), [self._meridian + 180, 90])
        for dim, (axis, signs) in enumerate([(ax.xaxis, "WE"), (ax.yaxis, "SN")]):
            ticks = {}
            other = 1 - dim
            values = MaxNLocator(5, steps=[1, 2, 3, 5, 9, 10]).tick_values(low[dim], high[dim])
            for value in (value for value in values if low[dim] <= value <= high[dim]):
                places = np.linspace(low, high, 400)
                places[:, dim] = value
                line = np.column_stack(self._projection(*places.T))
                ax.add_artist(Line2D(*line.T, color=DATA, alpha=0.3, linewidth=0.4, zorder=1.5))
                inside = line[((line >= corner) & (line <= corner + size)).all(axis=1)]
                if not len(inside):
                    continue
                end = inside[inside[:, other].argmin()]
                text = _degrees(value, signs)
                if end[other] < corner[other] + 0.03 * size[other] or not self.azimuthal:
                    ticks[end[dim]] = text
                elif signs == "SN" and high[0] - low[0] > 180:  # It circles a pole.
                    ax.text(end[0], end[1], text, size=7, color=DATA)
            axis.set_ticks(list(ticks), list(ticks.values()), size=8)


def _widen(ax: Axes, about_one_place: float) -> None:
    """Sites in one row, or a single site, would leave the map no width."""
    left, bottom, width, height = ax.dataLim.bounds
    least = max(width, height) / 4 if max(width, height) > 1e-6 else about_one_place
    if width < least:
        ax.set_xlim(left + (width - least) / 2, left + (width + least) / 2)
    if height < least:
        ax.set_ylim(bottom + (height - least) / 2, bottom + (height + least) / 2)


def _degrees(value: float, signs: str) -> str:
    value = round(float(value + 180) % 360 - 180, 6)
    return f"{abs(value):g}°" + signs[value > 0] * (value % 180 != 0)


@cache
def _coastlines() -> np.ndarray:
    """Latitudes and longitudes of Natural Earth's shores, as analyses/coastlines.py packs them."""
    with files(__package__).joinpath("coastlines.npz").open("rb") as file, np.load(file) as packed:
        return np.insert(packed["steps"].cumsum(axis=1).T / 100, packed["starts"], np.nan, axis=0)
