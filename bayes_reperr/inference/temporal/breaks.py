"""Find the sites whose error jumps, as it does when a station is moved or its sensor replaced.

Each site is held against the others, which takes out the weather that they share. Its means over
blocks of dates are then searched for the step with the largest t (after Alexandersson 1986).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from bayes_reperr.inference.temporal.modes import Modes

_BLOCKS = 40
_FEWEST_BLOCKS = 16
_FEWEST_DATES = 4
_EDGE = 3
"""The fewest blocks on either side of a break."""
_FALSE_ALARMS = 0.01
_MATERIAL = 0.5
"""The least jump worth naming, in standard deviations of the site's error."""


class Break(NamedTuple):
    site: int
    date: int
    """The position of the first date after the break."""
    jump: float
    strength: float


def breaks(errors: np.ndarray, present: np.ndarray, tiles: Sequence[Modes]) -> list[Break]:
    """At most one break for each site, the clearest first. The errors have their gaps drawn."""
    detected = [step for tile in tiles for step in _in_tile(errors, present, tile)]
    return sorted(detected, key=lambda step: -step.strength)


def _in_tile(errors: np.ndarray, present: np.ndarray, tile: Modes) -> Iterator[Break]:
    """A jump shows at the neighbours too, so each is taken out before the next is sought."""
    level = _FALSE_ALARMS / errors.shape[1]
    precision = tile.inverse.T @ tile.inverse
    tile_errors = errors[:, tile.sites]
    present = present[:, tile.sites]
    least = _MATERIAL * tile_errors.std(axis=0)
    left = list(range(len(precision)))
    while left:
        apart = tile_errors @ precision / precision.diagonal()
        candidates = []
        for site in left:
            dates = np.flatnonzero(present[:, site])
            after, jump, strength = _largest_step(apart[dates, site], level)
            if strength > 1 and abs(jump) > least[site]:
                candidates.append(Break(site, int(dates[after]), jump, strength))
        if not candidates:
            return
        clearest = max(candidates, key=lambda step: step.strength)
        tile_errors[clearest.date :, clearest.site] -= clearest.jump
        left = [step.site for step in candidates if step is not clearest]
        yield clearest._replace(site=int(tile.sites[clearest.site]))


def _largest_step(series: np.ndarray, level: float) -> tuple[int, float, float]:
    """The likeliest step's position and size, and its t over the critical value at this level."""
    dates = len(series)
    blocks = min(_BLOCKS, dates // _FEWEST_DATES)
    if blocks < _FEWEST_BLOCKS:
        return 0, 0.0, 0.0
    before = np.arange(dates * _EDGE // blocks, dates - dates * _EDGE // blocks)
    sums = (series - series.mean()).cumsum()[before - 1]
    worth = before * (1 - before / dates)
    best = (sums**2 / worth).argmax()
    line = np.arange(dates) - (dates - 1) / 2
    if (line @ series) ** 2 / (line @ line) > sums[best] ** 2 / worth[best]:  # It is a drift.
        return 0, 0.0, 0.0
    after = int(before[best])
    jump = float(-sums[best] / worth[best])

    rest = series - jump * (np.arange(dates) >= after)
    starts = np.arange(blocks) * dates // blocks
    means = np.add.reduceat(rest - rest.mean(), starts) / np.diff(starts, append=dates)
    squares = means @ means + 1e-300
    r = np.clip(means[1:] @ means[:-1] / squares + 3 / blocks, 0, 0.9)  # Centring lowered it.
    variance = squares / (blocks - 2) * (1 + r) / (1 - r) * dates / blocks / worth[best]
    freedom = (blocks - 2) * (1 - r) / (1 + r)
    return after, jump, abs(jump) / np.sqrt(variance) / -stdtrit(freedom, level / blocks)
