"""Orthonormal Fourier and cosine modes of two regular grids over one domain.

Along a periodic axis the order is constant, cos 1, sin 1, cos 2, ..., with phases counted from the
first coarse point. Along any other it is that of the cosine transform. Either way, the coarse
grid's modes are the leading ones of the fine grid.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse import csr_array

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.streams import columns
from bayes_reperr.archive.space.geometry import EARTH_RADIUS_KM
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.errors import InputError

_REMEDY = "Use the grid model, which takes any layout."


class Axis(NamedTuple):
    size: int
    length: float
    periodic: bool
    shift: float
    """The distance from the origin of the phases to the first point."""

    @property
    def wavenumbers(self) -> np.ndarray:
        column = np.arange(self.size)
        return np.pi / self.length * (2 * ((column + 1) // 2) if self.periodic else column)

    def analyse(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        if not self.periodic:
            return fft.dct(values, axis=axis, norm="ortho")
        # Views with the axis last, over memory that keeps the order in which it is quick to walk.
        waves = fft.rfft(values, axis=axis, norm="ortho").swapaxes(axis, -1)
        amplitudes = np.empty_like(values, float).swapaxes(axis, -1)
        waves *= _factors(self)
        amplitudes[..., 0] = waves[..., 0].real
        amplitudes[..., 1::2] = waves[..., 1:].real
        np.negative(waves[..., 1 : (self.size + 1) // 2].imag, out=amplitudes[..., 2::2])
        return amplitudes.swapaxes(axis, -1)

    def synthesise(self, amplitudes: np.ndarray, axis: int = -1) -> np.ndarray:
        """The values along this axis, from all the amplitudes or from the leading ones."""
        if not self.periodic:
            return fft.idct(amplitudes, n=self.size, axis=axis, norm="ortho")
        amplitudes, count = amplitudes.swapaxes(axis, -1), amplitudes.shape[axis]
        waves = np.zeros_like(amplitudes[..., : count // 2 + 1], complex)
        waves.real[..., 0] = amplitudes[..., 0]
        waves.real[..., 1:] = amplitudes[..., 1::2]
        np.negative(amplitudes[..., 2::2], out=waves.imag[..., 1 : (count + 1) // 2])
        waves *= 1 / _factors(self)[: count // 2 + 1]
        return fft.irfft(waves.swapaxes(axis, -1), self.size, axis, norm="ortho")

    def by_lag(self, variances: np.ndarray, axis: int) -> np.ndarray:
        """The covariance at each of `lags`, where a wave's cosine and sine have one variance."""
        if self.periodic:
            variances = variances.take(np.r_[0, 1 : self.size : 2], axis)
        period = self.size if self.periodic else 2 * self.size
        return fft.irfft(variances, period, axis).take(np.arange(period // 2 + 1), axis)

    def lags(self, points: np.ndarray) -> list[np.ndarray]:
        """The lags whose covariances add up to each pair's. A wall adds the mirror image's."""
        direct = abs(points[:, None] - points)
        mirrored = points[:, None] + points + 1
        lags, period = (
            ([direct], self.size) if self.periodic else ([direct, mirrored], 2 * self.size)
        )
        return [np.minimum(lag, period - lag) for lag in lags]


@lru_cache
def _factors(axis: Axis) -> np.ndarray:
    """The constant and the Nyquist wave have no sine, so they are neither scaled nor turned."""
    n = np.arange(axis.size // 2 + 1)
    turned = np.sqrt(2) * np.exp(-2j * np.pi * n * axis.shift / axis.length)
    return np.where((n == 0) | (2 * n == axis.size), 1, turned)


@lru_cache(maxsize=8)
def _leading_modes(axis: Axis, count: int) -> np.ndarray:
    """The first `count` modes, (points, modes). Every draw asks for the same ones."""
    return axis.synthesise(np.eye(count)).T


@dataclass(frozen=True)
class FourierModes:
    """An orthonormal transform of flattened fields, (..., cells), to (..., modes) and back."""

    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @cached_property
    def wavenumbers(self) -> np.ndarray:
        """The magnitude of each mode's wavenumber, in radians per unit of distance."""
        components = np.meshgrid(*(axis.wavenumbers for axis in self.axes), indexing="ij")
        return np.linalg.norm(components, axis=0).ravel()

    def analyse(self, values: np.ndarray) -> np.ndarray:
        return self._along_axes(Axis.analyse, values, self.shape)

    def synthesise(self, amplitudes: np.ndarray, leading: tuple[int, ...] = ()) -> np.ndarray:
        """The fields, from all the amplitudes or from so many leading ones along each axis."""
        return self._along_axes(Axis.synthesise, amplitudes, leading or self.shape)

    def holding(self, modes: np.ndarray) -> "FourierModes":
        """The coarsest grid's modes that include these, with a sine for each cosine."""
        counts = (int(index.max() + 1) | 1 for index in np.unravel_index(modes, self.shape))
        pairs = zip(self.axes, counts, strict=True)
        return FourierModes(tuple(axis._replace(size=min(n, axis.size)) for axis, n in pairs))

    def split(self, rows: np.ndarray, long: "FourierModes") -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes of the long waves that `holding` gave, and the energy of the others.

        The energy has a column for each of `carriers`. This is twice as quick as `analyse` squared.
        """
        if not self.axes[0].periodic:
            amplitudes = self.analyse(rows)
            long_modes = long.among(self)
            energy = amplitudes**2
            energy[:, long_modes] = 0
            return amplitudes[:, long_modes], energy
        axes = range(1, len(self.axes) + 1)
        waves = fft.rfftn(rows.reshape(-1, *self.shape), axes=axes, norm="ortho")
        box = (slice(None), *np.ix_(*long._frequencies))
        smooth = fft.irfftn(waves[box], long.shape, axes, norm="ortho")
        waves[box] = 0
        energy = waves.real**2 + waves.imag**2
        energy[..., 1 : (self.shape[-1] + 1) // 2] *= 2  # For the conjugates that are left out.
        return long.analyse(smooth.reshape(len(rows), -1)), energy.reshape(len(rows), -1)

    @property
    def carriers(self) -> np.ndarray:
        """For each column of the energy from `split`, a mode with its wavenumber."""
        if not self.axes[0].periodic:
            return np.arange(prod(self.shape))
        cosines = np.ix_(*((2 * abs(n) - 1).clip(0) for n in self._frequencies))
        return np.ravel_multi_index(cosines, self.shape).ravel()

    def among(self, fine: "FourierModes") -> np.ndarray:
        """Where these modes are among those of a finer grid."""
        return np.ravel_multi_index(tuple(np.indices(self.shape)), fine.shape).ravel()

    def basis(self, cells: np.ndarray, leading: tuple[int, ...]) -> np.ndarray:
        """So many leading modes along each axis, at these cells: (cells, modes)."""
        values = np.ones((len(cells), 1))
        points = np.unravel_index(cells, self.shape)
        for axis, at, count in zip(self.axes, points, leading, strict=True):
            along_axis = _leading_modes(axis, count)[at]
            values = (values[:, :, None] * along_axis[:, None]).reshape(len(cells), -1)
        return values

    def covariance(
        self, variances: np.ndarray, H: csr_array, cells: np.ndarray, leading: tuple[int, ...]
    ) -> np.ndarray:
        """The covariance of H x, for x at these cells, if its modes have independent amplitudes.

        Past the `leading` ones, each wave's cosine and sine must have one variance. Their part
        then depends on the lag alone, and one transform gives it for all pairs.
        """
        leading = tuple(min(n | 1, size) for n, size in zip(leading, self.shape, strict=True))
        box = tuple(map(slice, leading))
        table = variances.reshape(self.shape).copy()
        rows = H @ self.basis(cells, leading)
        long_waves = (rows * table[box].ravel()) @ rows.T
        table[box] = 0
        for position, axis in reversed(list(enumerate(self.axes))):
            table = axis.by_lag(table, position)
        lags = map(Axis.lags, self.axes, np.unravel_index(cells, self.shape))
        return long_waves + H @ (H @ sum(table[lag] for lag in product(*lags))).T

    @property
    def _frequencies(self) -> list[np.ndarray]:
        """The frequencies along each axis of `rfftn`, in waves to the period."""
        signed = [fft.ifftshift(np.arange(size) - size // 2) for size in self.shape[:-1]]
        return [*signed, np.arange(self.shape[-1] // 2 + 1)]

    def _along_axes(
        self, transform: Callable[..., np.ndarray], flat: np.ndarray, shape: tuple[int, ...]
    ) -> np.ndarray:
        if len(shape) == 1:
            return transform(self.axes[0], flat)
        # The padding spares the other axes a stride of a power of two, which defeats the cache.
        array = np.pad(flat.reshape(-1, *shape), [(0, 0)] * len(shape) + [(0, 8)])
        for position, axis in enumerate(self.axes[:-1], start=1):
            array = transform(axis, array, position)
        array = transform(self.axes[-1], array[..., :-8])
        return array.reshape(*flat.shape[:-1], prod(self.shape))


def modes_of(fine: Cells, coarse: Cells) -> tuple[FourierModes, FourierModes]:
    """The modes of both grids, which must be regular and cover the same domain."""
    geometry, fine_axes, coarse_axes = fine.grid.geometry, *_axes(fine, coarse)
    stretch = np.ones(len(fine_axes))
    if geometry.spherical:
        stretch[1] = np.cos(np.radians(fine_axes[0].mean()))
        stretch *= np.radians(EARTH_RADIUS_KM)
    pairs = []
    for name, x, X, factor in zip(geometry.names, fine_axes, coarse_axes, stretch, strict=True):
        step = _step(x, name)
        periodic = bool(geometry.periods)
        edges = np.abs(np.subtract(_edges(x, name), _edges(X, name)))
        if len(X) > len(x) or (not periodic and edges.max() > 0.51 * step):
            raise InputError(
                f"The spectral model needs a finer truth with the same edges as the forecast, but "
                f"they differ along {name}. Add --periodic if the domain wraps. {_REMEDY}"
            )
        length = factor * step * len(x)
        shift = factor * (x[0] - X[0])
        pairs.append((Axis(len(x), length, periodic, shift), Axis(len(X), length, periodic, 0.0)))
    of_fine, of_coarse = zip(*pairs, strict=True)
    return FourierModes(of_fine), FourierModes(of_coarse)


def cropped(archive: Archive, notes: Notes) -> Archive:
    """The coarse cells that the truth covers, and the fine cells within them."""
    fine = archive.fine
    coarse = archive.coarse
    geometry = archive.fine.grid.geometry
    if geometry.periods:
        return archive
    in_fine = []
    in_coarse = []
    for name, x, X in zip(geometry.names, *_axes(fine, coarse), strict=True):
        low, high = _edges(x, name)
        half = _step(X, name) / 2
        slack = 0.51 * _step(x, name)
        covered = (low - slack <= X - half) & (X + half <= high + slack)
        if not covered.any():
            raise InputError(f"The truth covers no whole coarse cell along {name}. {_REMEDY}")
        in_coarse.append(covered)
        in_fine.append((X[covered][0] - half <= x) & (x < X[covered][-1] + half))
    kept, coarse_kept = (
        np.all(np.meshgrid(*masks, indexing="ij"), axis=0).ravel() for masks in (in_fine, in_coarse)
    )
    for role, mask in ("truth", kept), ("forecast", coarse_kept):
        notes.add((~mask).sum(), f"{role} cells", "outside the rectangle that both fields cover")
    return replace(
        archive,
        series=columns(archive.series, np.flatnonzero(kept)),
        forecast=archive.forecast[:, coarse_kept],
        fine=Cells(fine.grid, fine.index[kept]),
        coarse=Cells(coarse.grid, coarse.index[coarse_kept]),
        noise_sd=archive.noise_sd[kept],
    )


def _axes(fine: Cells, coarse: Cells) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The axes of the usable cells, with both sets of longitudes in one convention."""
    both = []
    for role, cells in ("truth", fine), ("forecast", coarse):
        grid = cells.grid
        used = [np.unique(index) for index in np.unravel_index(cells.index, grid.shape)]
        needed = len(grid.points) if grid.geometry.periods else np.prod([len(i) for i in used])
        if not grid.rectilinear or len(cells) != needed:
            raise InputError(
                f"The spectral model needs a full rectangle of cells, but the {role} is "
                f"curvilinear or has masked, constant or gappy cells. {_REMEDY}"
            )
        both.append([axis[index] for axis, index in zip(grid.axes, used, strict=True)])
    if fine.grid.geometry.spherical:
        both[1][1] += 360 * np.round((both[0][1].mean() - both[1][1].mean()) / 360)
    return both[0], both[1]


def _step(axis: np.ndarray, name: str) -> float:
    steps = np.diff(axis)
    if not len(steps) or np.ptp(steps) > 0.01 * steps.mean():
        raise InputError(
            f"The spectral model needs two or more evenly spaced points along {name}. {_REMEDY}"
        )
    return float(steps.mean())


def _edges(axis: np.ndarray, name: str) -> tuple[float, float]:
    return axis[0] - _step(axis, name) / 2, axis[-1] + _step(axis, name) / 2
