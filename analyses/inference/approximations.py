"""What two approximations cost, in worlds with known answers.

python -m analyses.inference.approximations
"""

import numpy as np

from bayes_reperr.inference.sampling.approximate import draws_near
from bayes_reperr.inference.sampling.draws import for_means, thin
from bayes_reperr.inference.sampling.sampler import sample
from bayes_reperr.inference.sampling.tree import to_tree
from bayes_reperr.models.stations.held_out import Predictor, of_archive
from bayes_reperr.models.stations.operators.at_sites import site_operators
from bayes_reperr.systems.worlds import World
from bayes_reperr.validation.worlds import default_problem

WORLD = World(sites=20, dates=400, correlation_length=1, site_spread=0.3)
WORLDS = 10


def cost_of_the_mode(seed: int) -> float:
    """The held-out log score with draws about the mode, less that with NUTS, per observation."""
    problem = default_problem(WORLD.simulate(seed), seed)
    train, test = np.split(np.arange(WORLD.dates), 2)
    estimate = problem.estimate((), train)
    samples = [sample(target, seed=seed) for target in estimate.model.targets]
    scores = []
    for parameters in (
        draws_near(estimate.model.targets, samples, 40, seed),
        for_means(thin(to_tree(samples))[0]),
    ):
        predictor = Predictor(of_archive(problem, estimate, parameters, seed))
        scores.append(predictor.score(problem.at_sites.on(test))["log_score"].mean().item())
    return (scores[0] - scores[1]) / WORLD.sites


def at_the_bound(seed: int) -> tuple[float, float]:
    """R_f over its true value, and the cover of the representation error.

    The instrument error is all of the white part, so the bound is reached in many directions.
    """
    simulated = WORLD.simulate(seed)
    sd = np.sqrt(simulated.Rf.diagonal())
    site = simulated.obs["site"].factorize()[0]
    obs = simulated.obs.assign(instrument_sd=np.sqrt(0.2) * sd[site])
    problem = default_problem(simulated._replace(obs=obs), seed)
    estimate = problem.estimate()
    parameters = draws_near(estimate.model.targets, None, 200, seed)
    operators, _ = site_operators(estimate, parameters, problem.network, seed)
    lower = operators["representation_sd_lower"].values
    upper = operators["representation_sd_upper"].values
    known = np.sqrt(0.8) * sd
    ratio = np.mean(operators["Rf"].values.diagonal() / sd**2)
    return ratio, np.mean((lower <= known) & (known <= upper))


if __name__ == "__main__":
    costs = list(map(cost_of_the_mode, range(WORLDS)))
    print(f"Draws about the mode cost {np.mean(costs):.4f} nats, and at most {max(costs):.4f}.")
    ratio, cover = np.mean(list(map(at_the_bound, range(WORLDS))), axis=0)
    print(f"At the bound, R_f is {ratio:.3f} of its true value, and the cover is {cover:.0%}.")
