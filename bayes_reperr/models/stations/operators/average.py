"""The distribution of an archive's own values, averaged over the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.predictive.gaussian import GaussianPredictive
from bayes_reperr.inference.sampling.target import Parameters
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.gaussian import PredictiveSum
from bayes_reperr.models.stations.protocol import Draw
from bayes_reperr.theory import ObservationLaw


@dataclass(frozen=True, eq=False)
class Average:
    """The latent distribution of the archive's own values at the sites, noise and all."""

    predictive: GaussianPredictive
    error: GaussianPredictive
    """`predictive` with R_f's posterior mean, and so without the operator's uncertainty."""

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

        for distribution, error in estimate.map_draws(evaluate, parameters, seed):
            total.add(distribution, error)
        predictive = total.observations()
        return cls(predictive, replace(predictive, covariance=total.mean_error))
