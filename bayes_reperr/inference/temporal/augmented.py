"""The part of the observation error that a filter carries in its augmented state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import block_array, csr_array, diags_array, eye_array

from bayes_reperr.inference.temporal.model import TemporalModel
from bayes_reperr.inference.temporal.modes import Modes, matrix_function
from bayes_reperr.inference.temporal.tile import STEP_SLACK
from bayes_reperr.inference.temporal.window import ErrorProcess

_MOST_PARTS = 500
"""The smallest beyond these count as white."""


class LaggedRegression(NamedTuple):
    """What the forecast's patterns, now and a step before, say of the new part of the errors."""

    patterns: np.ndarray
    """From the state's anomalies, (cells, patterns)."""
    slopes: np.ndarray
    """(sites, 2 patterns)."""


@dataclass(frozen=True, eq=False)
class AugmentedErrors:
    """The state's extra entries: the patterns, the timing's regressors and the persistent parts.

    The timing is shared out between those parts and the white one, as any new error would be.
    """

    process: ErrorProcess
    timing: LaggedRegression
    usual: np.ndarray
    """The state that has no anomalies, (dates, cells)."""

    @classmethod
    def of(cls, temporal: TemporalModel, R: np.ndarray, usual: np.ndarray) -> Self:
        """As `predict --obs` has it, but the drift decays, and the covariance does not adapt.

        Between tiles, the modes are correlated as they are under R.
        """
        parts = zip(*(tile.dynamics for tile in temporal.tiles), strict=True)
        rates, variances, drift, white = (np.concatenate(by_tile, axis=-1) for by_tile in parts)
        new = white + (variances * (1 - np.exp(-2 * rates)) + drift).sum(axis=0)
        rates[0] = 3 / temporal.wandering  # These two are a walk's, over that time.
        variances[0] = drift[0] * temporal.wandering / 6
        timing = np.hstack([tile.timing.coefficients for tile in temporal.tiles])
        unexplained = 1 - np.concatenate([tile.timing.explained for tile in temporal.tiles])
        root, mixing = _roots([tile.modes for tile in temporal.tiles], R)
        slopes = root * np.sqrt(new) @ timing.T
        root = root @ mixing * np.sqrt(unexplained)

        loadings = np.hstack([root * np.sqrt(variance) for variance in variances])
        shares = (loadings**2 / R.diagonal()[:, None]).sum(axis=0)
        kept, rest = np.split(np.argsort(-shares)[: np.count_nonzero(shares)], [_MOST_PARTS])
        noise = (
            root * white @ root.T
            + loadings[:, rest] @ loadings[:, rest].T
            + np.diag(temporal.noise)
        )
        process = ErrorProcess(noise, loadings[:, kept], 1 / rates.ravel()[kept])
        return cls(process, LaggedRegression(temporal.regressors.patterns, slopes), usual)

    @cached_property
    def loadings(self) -> np.ndarray:
        """From all that is carried to the observations."""
        patterns, slopes = self.timing
        parts = self.process.loadings
        unused = np.zeros((len(slopes), patterns.shape[1]))
        return np.hstack([unused, slopes - parts @ self._forcing, parts])

    def after(
        self, state: np.ndarray, P: np.ndarray, steps: float, date: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Forecast the augmented state and P. The cells come first, and are forecast already."""
        follows = abs(steps - 1) < STEP_SLACK
        decay = np.exp(-steps / self.process.scales)
        kept = np.zeros(len(state))
        kept[: self.usual.shape[1]] = 1
        kept[len(state) - len(decay) :] = decay
        transition = self._links[bool(follows)] + diags_array(kept)
        usual, noise = np.zeros((2, len(state)))
        usual[: self.usual.shape[1]] = self.usual[date]
        noise[len(state) - len(decay) :] = 1 - decay**2
        P = transition @ (transition @ P).T + np.diag(noise)
        return usual + transition @ (state - usual), P

    @cached_property
    def _forcing(self) -> np.ndarray:
        """From the timing's regressors to the persistent parts."""
        white, loadings, scales = self.process
        new = loadings * (1 - np.exp(-2 / scales))
        return new.T @ np.linalg.lstsq(new @ loadings.T + white, self.timing.slopes)[0]

    @cached_property
    def _links(self) -> list[csr_array]:
        """What passes between the blocks of the state: after a gap, and after one step."""
        cells, count = self.timing.patterns.shape
        size = self.loadings.shape[1]
        now = eye_array(cells, cells + size).T @ csr_array(self.timing.patterns)
        regressors = block_array([[now, eye_array(cells + size, count, k=-cells)]]).T
        timing = csr_array(np.vstack([np.eye(2 * count), self._forcing])) @ regressors
        none = csr_array((cells, cells + size))
        return [block_array([[none], [now.T], [on * timing]], format="csr") for on in (0, 1)]


def _roots(tiles: Sequence[Modes], R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From all the modes to the sites, and a root of the modes' correlations."""
    order = np.argsort(np.concatenate([tile.sites for tile in tiles]))
    covariances = (
        tile.inverse @ R[np.ix_(tile.sites, tile.sites)] @ tile.inverse.T for tile in tiles
    )
    pairs = zip(covariances, tiles, strict=True)
    whiten = block_diag(
        *(matrix_function(lambda x: x.clip(1e-12) ** -0.5, x) @ tile.inverse for x, tile in pairs)
    )
    joint = whiten[:, order] @ R @ whiten[:, order].T
    root = block_diag(*(tile.root for tile in tiles))[order]
    return root, matrix_function(lambda values: np.sqrt(values.clip(0)), joint)
