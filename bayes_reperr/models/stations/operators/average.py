"""The posterior's centre, and each draw resized about it for the errors' persistence."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.predictive.gaussian import GaussianPredictive
from bayes_reperr.inference.sampling.target import Parameters
from bayes_reperr.inference.temporal.modes import Among, Modes, tiled
from bayes_reperr.inference.temporal.persistence import Persistence
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.gaussian import PredictiveSum
from bayes_reperr.models.stations.protocol import Draw
from bayes_reperr.theory import ObservationLaw

_MOST_KEPT = 2**25


@dataclass(frozen=True, eq=False)
class Average:
    """The latent distribution of the archive's own values at the sites, noise and all."""

    network: SiteNetwork
    predictive: GaussianPredictive
    error: GaussianPredictive
    """`predictive` with R_f's posterior mean, and so without the operator's uncertainty."""
    laws: Sequence[ObservationLaw] = ()
    """The distributions of the first draws, which then need not be drawn again."""
    archived: np.ndarray | None = None
    """The archive's errors at these sites, if they are known, with their gaps drawn."""
    shown: np.ndarray | slice = field(default_factory=lambda: slice(None))
    """The sites whose operators are wanted. They are resized as part of the whole network."""

    @classmethod
    def of(
        cls, estimate: Estimate, parameters: Sequence[Parameters], network: SiteNetwork, seed: int
    ) -> "Average":
        H = network.truth_operator
        total = PredictiveSum(estimate, network)
        known = estimate.known_noise(network)

        def evaluate(draw: Draw) -> tuple[ObservationLaw, np.ndarray]:
            distribution = draw.observed_by(H)
            inferred = draw.inferred_noise
            noise = known if inferred is None else known + H @ inferred @ H.T
            return distribution, distribution.representation_error + noise

        distributions = list[ObservationLaw]()
        room = _MOST_KEPT // sum(network.forecast_operator.shape) ** 2
        for distribution, error in estimate.map_draws(evaluate, parameters, seed):
            total.add(distribution, error)
            if len(distributions) < room:
                distributions.append(distribution)
        predictive = total.observations()
        return cls(
            network, predictive, replace(predictive, covariance=total.mean_error), distributions
        )

    @cached_property
    def tiles(self) -> list[Modes]:
        return tiled(self.network.sites.points, self.error.among)

    @cached_property
    def _blocks(self) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """For each tile, R_f and the covariance of the archive's errors."""

        def found(sites: np.ndarray) -> np.ndarray | None:
            return (
                None if self.archived is None else np.atleast_2d(np.cov(self.archived[:, sites].T))
            )

        return [(self.error.among(tile.sites), found(tile.sites)) for tile in self.tiles]

    def resized_mean(
        self, centre: np.ndarray, operator: np.ndarray, persistence: Persistence, draw: int
    ) -> tuple[np.ndarray, np.ndarray]:
        widths = persistence.widths.at(draw)
        usual = self.error
        return (
            usual.centre + widths.mean(centre - usual.centre, self.tiles),
            usual.operator + widths.slopes(operator - usual.operator, self.tiles, persistence),
        )

    def resizing(
        self, among: Among, persistence: Persistence, draw: int
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each tile's sites, its block of a draw R of R_f, and B, for which B R B' is resized."""
        widths = persistence.widths.at(draw)
        parts = []
        rng = np.random.default_rng([16, draw])
        for tile, (usual, empirical) in zip(self.tiles, self._blocks, strict=True):
            block = among(tile.sites)
            parts.append((tile.sites, block, widths.change(block - usual, tile, empirical, rng)))
        return parts
