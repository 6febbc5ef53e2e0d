"""The NumPyro models of the families' parameters, from each site's own distribution."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import erfc, gammaln
from jax.scipy.stats import norm
from numpyro.distributions import Beta, LogNormal, Normal

from bayes_reperr.inference.families.gross import BEYOND, SHARE_PRIOR, gross_log_density
from bayes_reperr.theory.linalg import Array

_EXCESS_FREEDOM, _POWER = 8.0, 0.5
"""The medians of their priors."""


class MarginData(NamedTuple):
    """Transformed observations beside a first estimate of their means, each (dates, sites)."""

    values: Array
    present: Array
    mean: Array
    sd: Array
    """(1, sites)."""
    features: Array
    """What the variance depends on, (dates, sites, any)."""
    weight: Array
    """What one observation counts for, given its correlation with the others."""
    extra: Array
    """The family's own `margin_extra`."""


_Density = Callable[[MarginData, Array], Array]
"""Samples a family's parameters, and gives each observation's log density at this deviation."""


@cache
def margin_model(family: str) -> Callable[[MarginData], None]:
    """A family's NumPyro model: always the same function, so that its compiled code is reused."""
    return partial(_model, _DENSITIES[family])


def margin_start(data: MarginData) -> dict[str, np.ndarray]:
    """Starting values near the priors' medians, since drawing those takes seconds to compile."""
    ones = np.ones_like(data.sd)
    gross, sound = SHARE_PRIOR
    return {
        "site_scale": ones,
        "site_gain": ones,
        "site_shift": 0 * ones,
        "variance_slope": np.zeros(data.features.shape[-1]),
        "excess_freedom": np.array(_EXCESS_FREEDOM),
        "gross_share": np.array(gross / (gross + sound)),
        "power": np.array(_POWER),
    }


def _model(density: _Density, data: MarginData) -> None:
    sites, features = data.features.shape[1:]
    sd = data.sd * numpyro.sample("site_scale", LogNormal().expand((1, sites)))
    if features:
        slopes = numpyro.sample("variance_slope", Normal().expand((features,)))
        sd = sd * jnp.exp(data.features @ slopes / 2)
    densities = jnp.where(data.present, density(data, sd), 0)
    numpyro.factor("reports", data.weight * densities.sum())


def _gaussian(data: MarginData, sd: Array) -> Array:
    return norm.logpdf(data.values, data.mean, sd)


def _student(data: MarginData, sd: Array) -> Array:
    excess = numpyro.sample("excess_freedom", LogNormal(np.log(_EXCESS_FREEDOM), 1.5))
    nu = numpyro.deterministic("degrees_of_freedom", 2 + excess)
    scale = sd * nu / (nu + 1)
    # JAX 0.12 takes ten times as long to compile its own density, with its two gamma functions.
    peak = jnp.diff(gammaln((nu + np.arange(2)) / 2))[0] - jnp.log(np.pi * nu) / 2
    squares = ((data.values - data.mean) / scale) ** 2
    return peak - jnp.log(scale) - (nu + 1) / 2 * jnp.log1p(squares / nu)


def _gross(data: MarginData, sd: Array) -> Array:
    share = numpyro.sample("gross_share", Beta(*SHARE_PRIOR))
    sound = jnp.log1p(-share) + norm.logpdf(data.values, data.mean, sd)
    gross = jnp.log(share) + gross_log_density(data.values - data.mean, data.extra, BEYOND)
    return jnp.logaddexp(sound, gross)


def _censored(data: MarginData, sd: Array) -> Array:
    """Each site's mean is refitted along with the power, in Box and Cox's normalisation."""
    current, change = data.extra
    shape = data.sd.shape
    ratio = numpyro.sample("power", LogNormal(np.log(_POWER), 0.7)) / current
    shift = numpyro.sample("site_shift", Normal().expand(shape))
    gain = numpyro.sample("site_gain", Normal(1, 1).expand(shape))
    centre = data.mean.mean(axis=0, keepdims=True)
    mean = centre + shift * data.sd + gain * (data.mean - centre + (ratio - 1) * change)

    wet = data.values > 0
    logs = jnp.log(jnp.where(wet, data.values, 1))
    density = norm.logpdf(1 + jnp.expm1(ratio * logs) / ratio, mean, sd) + (ratio - 1) * logs
    return jnp.where(wet, density, log_chance_below((1 - 1 / ratio - mean) / sd))


def log_chance_below(score: Array) -> Array:
    """log Phi(score), cheaper than JAX's `log_ndtr`. Past 30 deviations, it errs by under 0.002."""
    near = jnp.maximum(score, -30)
    far = jnp.minimum(score, -30)
    return jnp.log(erfc(-near / np.sqrt(2)) / 2 * (-30 / far)) - (far**2 - 30**2) / 2


_DENSITIES: dict[str, _Density] = {
    "gaussian": _gaussian,
    "lognormal": _gaussian,
    "student": _student,
    "gross": _gross,
    "censored": _censored,
}
"""Each family's log density, of values under its transform."""
