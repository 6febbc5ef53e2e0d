"""Each way in which a result is not the exact posterior of its model. docs/models.md has more."""

from collections.abc import Sequence

from bayes_reperr.inference.predictive.family import MOST_JOINT
from bayes_reperr.inference.sampling.sampler import Samples
from bayes_reperr.inference.temporal.modes import LARGEST_TILE
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.problem import Problem


def approximations(problem: Problem, estimate: Estimate, samples: Sequence[Samples]) -> list[str]:
    """The approximations that this fit makes, as phrases to be listed in one sentence."""
    errors = estimate.errors
    adapted = estimate.adapted
    family = estimate.errors.family
    built_in = all(part.target.metric == "laplace" for part in samples)
    timed = estimate.persistence is not None
    rough = max(part.subsample_error for part in samples)
    between = (problem.network.truth_operator != 0).sum(axis=1).max() > 1
    applying = {
        "serial correlation is allowed for by a weight on the dates": built_in and not timed,
        "the terms in time are least-squares estimates, and one estimate of the errors' spectrum "
        "weights each regression's statistics": timed,
        "predictions hold the temporal model at one estimate": timed,
        f"the errors are followed through time in tiles of up to {LARGEST_TILE} sites": (
            timed and len(problem.network.sites) > LARGEST_TILE
        ),
        f"the temporal model takes the values that {family.name} errors hide as drawn within each "
        "date, which understates their persistence": timed and family.hides,
        "the priors take their scale and centre from the archive": built_in,
        "the cycles are least-squares estimates": estimate.cycles.names and not timed,
        "observations that are more likely gross than not are left out": problem.screening,
        f"NUTS ran on a subsample, whose log density errs by {rough:.2g}": rough,
        "the errors' distribution and the model were fitted in turn, in "
        f"{adapted and adapted.rounds} "
        "rounds, and each posterior holds the other at its estimate": adapted,
        f"the values that {family.name} errors hide were drawn once, by the sites model, so the "
        "intervals omit their uncertainty": adapted and adapted.hidden_share is not None,
        "sites between fine cells have the errors' distribution of a cell": adapted and between,
        "the sparse R_f has the latent values' correlations": problem.sparse and errors.stretches,
        f"held-out dates are scored {MOST_JOINT} sites at a time": (
            family.hides and len(problem.network.independent) > MOST_JOINT
        ),
        "predictions widen by one measure of how unusual the whole forecast is": True,
        "held-out scores draw the shared parameters from a Gaussian about their mode": built_in,
    }
    return [*estimate.model.approximations, *(words for words, on in applying.items() if on)]
