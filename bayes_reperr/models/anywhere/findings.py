"""What is to be said against a fit to observations anywhere, and of its approximations."""

import numpy as np
import xarray as xr

from bayes_reperr.archive.observations import Observations
from bayes_reperr.errors import listing
from bayes_reperr.inference.evaluation import checks
from bayes_reperr.inference.evaluation.scores import Scores
from bayes_reperr.inference.sampling.sampler import Samples
from bayes_reperr.models.anywhere import held_out, likelihood, prediction
from bayes_reperr.models.anywhere.estimate import KernelEstimate
from bayes_reperr.models.anywhere.search import Mode


def failures(mode: Mode, samples: Samples, operators: xr.Dataset, fit: Scores) -> list[str]:
    unsettled = (
        f"The search for the likeliest covariance had not settled after {mode.passes} passes. If "
        "some observations are far out, try --family student or gross."
    )
    return [
        *([unsettled] if not mode.settled else []),
        *checks.of_sampler(samples.diagnostics),
        *checks.of_numbers(operators, fit),
    ]


def cautions(fit: KernelEstimate) -> list[str]:
    latest = fit.network.latest
    posterior = fit.posterior
    scaled = np.array([bool(family.scale) for family in posterior.families])[latest["variable"]]
    unknown = (np.nan_to_num(latest["instrument_sd"]) == 0) & ~scaled
    kinds = np.unique(latest["kind"][unknown])
    where = (
        ""
        if unknown[~scaled].all()
        else f" for {listing(filter(None, kinds)) or 'some observations'}"
    )
    return [checks.no_instrument_error(where)] if unknown.any() else []


def approximations(fit: KernelEstimate, *, updated: bool) -> list[str]:
    """The approximations that this fit makes, as phrases to be listed in one sentence."""
    families = fit.posterior.families
    effects = fit.posterior.design.effects
    hides = any(family.hides for family in families)
    known = fit.network.latest.rows.query("site != ''").groupby("variable")["site"].nunique()
    strangers = known.sum() - sum(len(of_variable.platforms) for of_variable in effects)
    applying = {
        f"each observation is conditioned on up to {sum(likelihood.NEIGHBOURS)} earlier "
        "neighbours, and "
        f"in a sparse R on {sum(prediction.NEIGHBOURS)}": True,
        "the broad bias solves least-squares equations, with a sandwich covariance that is "
        "widened if the blocks of time disagree": True,
        "each variable's mean variance is held to its errors' mean square": True,
        "the likelihood is taken as quadratic in the coefficients about its mode, with those of "
        "the bias independent of those of the covariance": True,
        f"the information on the covariance is divided by {fit.dispersion:.3g}, which is how much "
        "more the blocks of time disagree than Gaussian errors would": fit.dispersion > 1,
        "the prior deviations of the largest groups of coefficients are held at their mode": True,
        "predictions are Gaussian in the latent values, with the posterior's mean square as their "
        "variance": True,
        "the priors take their scale and centre from the archive": True,
        f"a held-out block is left out of that quadratic, and at most {held_out.MOST_SCORED} of "
        "its observations are scored": True,
        f"the {strangers} rarest platforms have no bias or size of their own": strangers,
        "the families' parameters are held at one estimate": any(
            family.parameters for family in families
        ),
        "the values that the family hides are held at one draw": hides,
        f"each variable's held-out observations are scored {held_out.MOST_JOINT} at a time": hides,
        "a sparse R has the latent values' correlations": any(
            family.stretches for family in families
        ),
        "the update keeps the knots, the mean forecast and the earlier observations' quadratic, "
        "and "
        "takes the new errors as independent of the old": updated,
    }
    return [words for words, on in applying.items() if on]


def gross_probabilities(
    mode: Mode, observations: Observations, screening: np.ndarray
) -> xr.Dataset | None:
    """Each observation's probability of being gross: from that family, or else from the screening.

    The mode is of those that passed the `screening`.
    """
    expects_any = np.array([family.name == "gross" for family in mode.latent.families])
    if not (expects_any.any() or (screening > 0.5).any()):
        return None
    probability = screening.copy()
    of_family = expects_any[observations["variable"]]
    probability[of_family] = mode.latent.hidden_share[expects_any[mode.latent.variable]]
    is_judged = np.isfinite(probability)
    judged = observations.where(is_judged)
    labels = {name: xr.Variable("report", judged[name]) for name in ("time", "value", "forecast")}
    labels["platform"] = xr.Variable("report", judged["site"].astype(object))
    return xr.Dataset(
        {"gross_probability": ("report", probability[is_judged])},
        labels | judged.coordinates("report"),
    )
