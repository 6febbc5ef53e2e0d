"""Run the Gibbs chain of the `sites` model: burn it in, and keep some of its states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.models.protocol import Parameters
from bayes_reperr.inference.models.sites.gibbs import State
from bayes_reperr.inference.models.sites.model import SitesModel, target_of
from bayes_reperr.inference.regression.blocks import Block
from bayes_reperr.inference.sampling.approximate import ModeTracker
from bayes_reperr.inference.sampling.diagnostics import rhat

_STATES = 12, 48
"""How many are kept: the fewest for a large network, and the most for a small one."""
_LARGEST_RHAT, _UNSETTLED_SHARE = 1.1, 0.05


class Hidden(NamedTuple):
    """Reports that may hide their latent values, (dates, sites). See `Family.observe`."""

    family: Family
    seen: np.ndarray
    doubt: np.ndarray

    def draw(
        self, sites: int | slice, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Latent values, with NaN in gaps."""
        seen, doubt = self.seen[:, sites], self.doubt[:, sites]
        drawn, _ = self.family.observe(np.nan_to_num(seen), np.nan_to_num(doubt), mean, sd, rng)
        return np.where(np.isnan(seen), np.nan, drawn)


@dataclass(eq=False)
class SiteRun:
    first: SitesModel
    """The model in the chain's first state."""
    reduce: Callable[[State], Block]
    tracker: ModeTracker
    rng: np.random.Generator
    latent: np.ndarray
    """The present latent values, in the archive's order and units."""
    hidden: Hidden | None = None
    shared: Parameters = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.state, self._block = self.first.states[0], self.first.block
        self._hides = bool(self.hidden and self.hidden.family.hides)
        self.moves = self._hides or bool(np.isnan(self.latent).any())
        self.hidden_share = np.zeros_like(self.latent)
        self.latent, self._sites = self.latent.copy(), self.latent.shape[1]

    def settle(self) -> None:
        """One round of burn-in, which begins by moving the shared parameters to their mode."""
        self._block = self._block_of(self.state)
        self.shared = self.tracker.mode(target_of(self._block))
        for _ in range(self.moves * (np.clip(2500 // self._sites, 6, 25) if self._hides else 6)):
            self._sweep()

    def finish(self) -> SitesModel:
        """With hidden values, the chain doubles in length until its halves agree."""
        if not self.moves:
            return self.first
        count = np.clip(1200 // self._sites, *_STATES)
        kept, trace = self._keep(count, 4 if self._hides else 2)
        while (unsettled := _unsettled(trace)) and len(trace) * self._sites < 12_000:
            more, later = self._keep(count // 2, 2 * len(trace) // count)
            kept, trace = kept[1::2] + more, trace + later
        if trace:
            self.hidden_share = np.where(
                np.isnan(self.latent), np.nan, self.hidden_share / len(trace)
            )
        model = self.model(kept, self._block_of(kept[-1]))
        remark = (
            f"The Gibbs chain of the latent values had not settled after {len(trace)} sweeps, so "
            "the intervals may be too narrow. Leave out sites with very few positive reports."
        )
        return replace(model, remarks=[*model.remarks, *[remark] * unsettled])

    def model(self, states: Sequence[State], block: Block | None = None) -> SitesModel:
        return replace(self.first, states=states, block=block or self._block)

    def _block_of(self, state: State) -> Block:
        return self.first.block if state is self.first.states[0] else self.reduce(state)

    def _keep(self, count: int, thinning: int) -> tuple[list[State], list[np.ndarray]]:
        """States, and each site's sum of latent values and of their squares after every sweep."""
        kept, trace = [], []
        for _ in range(count):
            for _ in range(thinning):
                self._sweep()
                if self.hidden and self._hides:
                    self.hidden_share += self.latent != self.hidden.seen
                    trace.append(np.nansum([self.latent, self.latent**2], axis=1).ravel())
            kept.append(self.state)
        return kept, trace

    def _sweep(self) -> None:
        move = self._move if self._hides else None
        self.state = self.first.series.sweep(self.state, self._block, self.shared, self.rng, move)

    def _move(self, position: int, pull: np.ndarray, sd: np.ndarray) -> np.ndarray:
        assert self.hidden
        site, scale = self.first.order[position], self.first.series.scale[position]
        old = np.nan_to_num(self.latent[:, site])
        self.latent[:, site] = self.hidden.draw(site, old + scale * pull, scale * sd, self.rng)
        return np.nan_to_num(self.latent[:, site] - old) / scale


def _unsettled(trace: Sequence[np.ndarray]) -> bool:
    if not trace:
        return False
    values = np.array(trace)
    with np.errstate(divide="ignore", invalid="ignore"):
        halves = rhat(values[: len(values) // 2 * 2].reshape(2, -1, values.shape[1]))
    return bool((halves > _LARGEST_RHAT).mean() > _UNSETTLED_SHARE)
