"""The temporal model of the errors: fitted to an archive's, and used to predict any dates'."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.series.cycles import Cycles, resolved_cycles
from bayes_reperr.inference.sampling.records import evenly
from bayes_reperr.inference.temporal.archived import Archived
from bayes_reperr.inference.temporal.clock import Clock
from bayes_reperr.inference.temporal.kalman import ErrorDynamics
from bayes_reperr.inference.temporal.modes import Modes, relative_to
from bayes_reperr.inference.temporal.moments import ErrorMoments
from bayes_reperr.inference.temporal.running import present_variance
from bayes_reperr.inference.temporal.seasons import Regressors, SeasonalMean, SeasonalSize
from bayes_reperr.inference.temporal.spectrum import Spectra
from bayes_reperr.inference.temporal.tile import STEP_SLACK, Series, Step, Tile

_FILTER_BUDGET, _FILTERED_DATES = 1e5, (100, 2500)
"""The dates times the sites that the filter takes of an archive, within these bounds on dates."""
_LEAST_SIZE = 0.3
"""The least size of a mode in the training archive, as a share of its size on new dates."""
_LAPSE = 30
"""Without observations, the archive's last errors count as so many steps older. That keeps the
present bias, and leaves out the last days' weather."""
_MOST_AT_ONCE = 2**23
"""The most entries of the tiles' covariances that are held in memory."""


@dataclass(frozen=True, eq=False)
class TemporalModel:
    """error = seasonal mean + seasonal size x the modes of each tile, which a filter follows."""

    clock: Clock
    cycles: Cycles
    regressors: Regressors
    size: SeasonalSize
    tiles: Sequence[Tile]
    noise: np.ndarray
    """The variance of any instrument error that the archive lacked, (sites,)."""
    present: np.ndarray
    """Each tile's variance at the archive's end, over its mean."""
    wandering: float
    """As `Archived.wandering`."""

    @classmethod
    def of(
        cls, archive: Archived, noise: np.ndarray, seed: int, *, remembering: bool = True
    ) -> "TemporalModel":
        """Fit the seasons and the spectra, and with `remembering`, filter the archive.

        That is most of the cost, and is needed only for later dates and earlier observations.
        """
        dates, anomalies, errors, present, modes, posterior, *_ = archive
        clock = Clock.of(dates)
        cycles = Cycles.over(resolved_cycles(dates), dates)
        harmonics = cycles.terms(dates)
        rng = np.random.default_rng([seed, 12])
        regressors = Regressors.over(archive, harmonics)
        seasonal = regressors.seasonal(anomalies, harmonics)
        groups = regressors.groups(len(cycles))

        # A slow error can pass for a season, and a season for a slow error, so the two take turns.
        rest = errors
        spectra = posterior.central(archive.evidence, rng)
        for _ in range(2 if len(cycles) else 1):
            frequencies = posterior.frequencies
            steady = 1 - spectra.drifting_share(archive.wandering)
            power = steady[:, None] * frequencies.power(spectra)
            means = []
            for tile_modes in modes:
                left = power[tile_modes.bands] * _sizes(tile_modes, rest)[:, None].clip(1e-3) ** 2
                means.append(
                    SeasonalMean.of(seasonal, groups, errors, tile_modes, frequencies, left)
                )
            rest = errors - _seasonal_mean(seasonal, modes, means)
            size = SeasonalSize.of(harmonics, rest)
            rest /= size(harmonics)
            adjusted = [_without_seasons(tile_modes, errors, rest) for tile_modes in modes]
            held_out = archive._replace(errors=rest, tiles=adjusted).as_if_held_out()
            drifting = held_out._replace(errors=held_out.errors + archive.drift)
            spectra = posterior.central(held_out.evidence, rng, drifting.evidence)

        patterns = anomalies @ regressors.patterns
        observed = np.where(present, rest, np.nan)
        series = Series(clock.times(dates), patterns, seasonal, observed)
        series = series.on(_filtered_dates(*errors.shape))
        tiles = []
        for tile_modes, mean in zip(adjusted, means, strict=True):
            dynamics = ErrorDynamics.of(spectra.at(tile_modes.bands), archive.wandering)
            tile = Tile.unseen(tile_modes, dynamics, archive.wandering, series.times[-1])
            tile = tile._replace(seasons=mean)
            sizes = _sizes(tile_modes, rest).clip(_LEAST_SIZE, 1)
            tiles.append(tile.through(series, sizes) if remembering else tile)
        now = np.array([present_variance(tile_modes.amplitudes(rest)) for tile_modes in adjusted])
        return cls(clock, cycles, regressors, size, tiles, noise, now, archive.wandering)

    @classmethod
    def unseen(
        cls, known: "TemporalModel", spectra: Spectra, modes: Sequence[Modes], noise: np.ndarray
    ) -> "TemporalModel":
        """For sites of which the archive's errors are not known: no seasons, and no memory.

        The model at other sites is `known`.
        """
        none = np.zeros((0, len(noise)))
        span = known.wandering
        tiles = [
            Tile.unseen(
                tile_modes, ErrorDynamics.of(spectra.at(tile_modes.bands), span), span, known.end
            )
            for tile_modes in modes
        ]
        return cls(
            known.clock,
            Cycles((), np.zeros(0), np.zeros((0, 0))),
            Regressors(known.regressors.patterns[:, :0], np.zeros((1, 0))),
            SeasonalSize(none, np.zeros((2, len(noise))), 0 * noise),
            tiles,
            noise,
            np.ones(len(tiles)),
            span,
        )

    @property
    def end(self) -> float:
        """The archive's last time."""
        return float(self.tiles[0].memory.latest.time)

    def seasons(self, dates: Dates, anomalies: np.ndarray) -> tuple[np.ndarray, ...]:
        """The regressors of the seasonal mean, that mean, and the seasonal size."""
        harmonics = self.cycles.terms(dates)
        seasonal = self.regressors.seasonal(anomalies, harmonics)
        modes, means = zip(*((tile.modes, tile.seasons) for tile in self.tiles), strict=True)
        return seasonal, _seasonal_mean(seasonal, modes, means), self.size(harmonics)

    def moments(
        self, dates: Dates, anomalies: np.ndarray, errors: np.ndarray | None = None
    ) -> Iterator[tuple[slice, ErrorMoments]]:
        """The errors' moments, in runs of dates. Each date is given the `errors` before it."""
        seasonal, mean, size = self.seasons(dates, anomalies)
        modes = [tile.modes for tile in self.tiles]
        rest = np.full_like(mean, np.nan) if errors is None else (errors - mean) / size
        series = Series(
            self.clock.times(dates), anomalies @ self.regressors.patterns, seasonal, rest
        )

        runs = [self._steps(index, series, aided=errors is not None) for index in range(len(modes))]
        length = max(1, _MOST_AT_ONCE // sum(tile_modes.root.size for tile_modes in modes))
        for start in range(0, len(dates), length):
            rows = slice(start, start + length)
            parts = [list(islice(run, length)) for run in runs]
            moments = ErrorMoments.of([tile_modes.sites for tile_modes in modes], parts)
            yield rows, moments.within(mean[rows], size[rows])

    def _steps(self, index: int, series: Series, *, aided: bool) -> Iterator[Step]:
        """Later dates go on from the archive's end. Others must not, and start from climatology."""
        tile = self.tiles[index]
        later = series.times > self.end + STEP_SLACK
        noise = self.noise[tile.modes.sites]
        if aided:
            yield from tile.steps(series.on(~later), tile.afresh(series, self.wandering), noise)
            yield from tile.steps(series.on(later), tile.memory, noise)
            return
        for date in np.flatnonzero(~later)[:, None]:
            on_date = series.on(date)
            yield from tile.unaided(
                on_date, tile.afresh(on_date, self.wandering), noise, np.eye(len(noise))
            )
        lapsed = tile.memory._replace(belief=tile.memory.belief.after(_LAPSE, tile.dynamics))
        shape = self.present[index] * lapsed.running.change
        yield from tile.unaided(series.on(later), lapsed, noise, shape)


def _seasonal_mean(
    regressors: np.ndarray, modes: Sequence[Modes], means: Sequence[SeasonalMean]
) -> np.ndarray:
    order = np.argsort(np.concatenate([tile.sites for tile in modes]))
    return regressors @ np.hstack([mean.coefficients for mean in means])[:, order]


def _without_seasons(modes: Modes, before: np.ndarray, after: np.ndarray) -> Modes:
    """The covariance changes as the archive's sums of products do, once a prior is added."""
    prior = len(modes.sites) / 2 * np.eye(len(modes.sites))
    sums = [(u := modes.amplitudes(errors)).T @ u + prior for errors in (before, after)]
    return Modes.of(modes.sites, modes.root @ relative_to(*sums) @ modes.root.T)


def _sizes(modes: Modes, errors: np.ndarray) -> np.ndarray:
    """The root mean square of each mode's band."""
    squares = (modes.amplitudes(errors) ** 2).mean(axis=0)
    return np.sqrt(np.bincount(modes.bands, squares) / np.bincount(modes.bands))[modes.bands]


def _filtered_dates(dates: int, sites: int) -> np.ndarray:
    """As many as the budget allows: the latest, and a quarter spread over those before."""
    count = int(np.clip(_FILTER_BUDGET / sites, *_FILTERED_DATES))
    older = max(dates - 3 * count // 4, 1)
    return np.r_[evenly(count // 4, older), older:dates]
