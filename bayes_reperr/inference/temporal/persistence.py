"""How the errors about the fitted mean persist, mode by mode."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_reperr.inference.temporal.archived import Archived
from bayes_reperr.inference.temporal.clock import Clock
from bayes_reperr.inference.temporal.modes import Among, Modes, matrix_function
from bayes_reperr.inference.temporal.spectrum import Spectra
from bayes_reperr.inference.temporal.window import ErrorProcess


class Persistence(NamedTuple):
    """The posterior of the spectra of the errors' modes."""

    clock: Clock
    span: float
    """The time over which the errors' mean is left to wander, in steps."""
    spectra: Spectra
    """The central spectrum of each band."""
    draws: Spectra

    @classmethod
    def of(cls, archive: Archived, seed: int) -> "Persistence":
        posterior = archive.posterior
        evidence = archive.evidence
        rng = np.random.default_rng([seed, 11])
        draws = posterior.draws(evidence, rng)
        spectra = posterior.central(evidence, rng)
        return cls(Clock.of(archive.dates), archive.wandering, spectra, draws)

    def correlations(self, tiles: Sequence[Modes], lags: np.ndarray, draw: int) -> np.ndarray:
        """The autocorrelation of each site's error at these lags in steps, (lags, sites)."""
        shares, scales = self._parts(self.draws.at(draw))
        by_band = (shares * np.exp(-lags[:, None, None] / scales)).sum(axis=-1)
        by_site = np.zeros((len(lags), sum(len(tile.sites) for tile in tiles)))
        for tile in tiles:
            weights = tile.root**2 / (tile.root**2).sum(axis=1, keepdims=True)
            by_site[:, tile.sites] = by_band[:, tile.bands] @ weights.T
        return by_site

    def process(self, tiles: Sequence[Modes], among: Among, noise: np.ndarray) -> ErrorProcess:
        """For the sites of these tiles, in ascending order. `noise` is any further white variance.

        The modes of different tiles are correlated. Their symmetric root mixes them the least.
        """
        sites = np.concatenate([tile.sites for tile in tiles])
        root = block_diag(*(tile.root for tile in tiles))
        if len(tiles) > 1:
            inverse = block_diag(*(tile.inverse for tile in tiles))
            joint = inverse @ among(sites) @ inverse.T
            root = root @ matrix_function(lambda values: np.sqrt(values.clip(0)), joint)
        root = root[np.argsort(sites)]
        bands = np.concatenate([tile.bands for tile in tiles])
        shares, scales = self._parts(self.spectra.at(bands))
        white = root * (1 - shares.sum(axis=1)) @ root.T + np.diag(noise[np.sort(sites)])
        modes, parts = shares.nonzero()
        return ErrorProcess(
            white, root[:, modes] * np.sqrt(shares[modes, parts]), scales[modes, parts]
        )

    def _parts(self, spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
        """Shares and time scales, with the drift as a part that is as quick as the walk."""
        drifting = spectra.drifting_share(self.span)[..., None]
        return (
            np.concatenate([(1 - drifting) * spectra.shares, drifting], axis=-1),
            np.concatenate([spectra.scales, np.full_like(drifting, self.span / 3)], axis=-1),
        )
