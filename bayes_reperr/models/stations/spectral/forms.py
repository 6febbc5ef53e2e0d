"""The forms of the `spectral` model, as NumPyro models of statistics by wavenumber.

Modes are independent. A true mode t has some variance, and the forecast's mode of the same wave is
slope t plus noise. Fields are in units of the truth's standard deviation, and wavenumbers in units
of the largest resolved one.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Beta, HalfNormal, LogNormal, Normal

from bayes_reperr.theory.linalg import Array, namespace


class Shells(NamedTuple):
    """Statistics of the groups of modes that share a wavenumber, and are resolved or are not."""

    wavenumber: Array
    modes: Array
    resolved: Array
    power: Array
    """The mean square of the truth's modes."""
    slope: Array
    """Of the forecast's modes on the truth's, by least squares and in units of T."""
    residual: Array
    """The mean square that this slope leaves, in units of T^2."""
    count: Array
    """The effective number of dates, for the truth given the forecast."""
    unit: Array
    """The unit of wavenumber, in radians per unit of distance."""
    knots: Array
    """Linear interpolation from the knots of the free form: (shells, knots)."""
    resolved_knots: Array
    forecast_excess: Array = 0.0
    """The forecast's own effective number of dates, less `count`."""


class Spectra(NamedTuple):
    """For each shell: the distribution of the truth's modes, and of the forecast's given them."""

    power: Array
    slope: Array
    residual: Array


def gaussian(data: Shells) -> None:
    """The spectrum exp(-alpha^2 k^2) of HN section 4."""
    _observe(data, _parametric(data, _smooth_parameters(data, {})))


def power(data: Shells) -> None:
    """The spectrum (1 + alpha^2 k^2)^(-exponent / 2), which is a power law at large k."""
    exponent = numpyro.sample("exponent", LogNormal(1.0, 0.7))
    _observe(data, _parametric(data, _smooth_parameters(data, {"exponent": exponent})))


def bands(data: Shells) -> None:
    """Free values at knots in wavenumber, with straight lines between them."""
    priors = {
        "log_power": Normal(-3.0, 10.0).expand(data.knots.shape[1:]),
        "transfer": Normal(0.5, 1.0).expand(data.resolved_knots.shape[1:]),
        "log_residual": Normal(-3.0, 10.0).expand(data.resolved_knots.shape[1:]),
    }
    _observe(data, _free(data, {name: numpyro.sample(name, p) for name, p in priors.items()}))


FORMS: dict[str, Callable[[Shells], None]] = {"gaussian": gaussian, "power": power, "bands": bands}


def spectra(data: Shells, parameters: Mapping[str, Array]) -> Spectra:
    """What a draw of any form implies."""
    return (_free if "log_power" in parameters else _parametric)(data, parameters)


def first_guess(data: Shells) -> dict[str, np.ndarray]:
    """A starting point for the search for the mode.

    From further off, it can end with all the variance in the white part.
    """
    weights = data.modes * data.resolved * data.power
    return {
        "sd": np.sqrt(data.modes @ data.power / data.modes.sum()),
        "damping": np.zeros(()),
        "mean_transfer": weights @ data.slope / weights.sum(),
    }


def interpolation(wavenumber: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Weights on knots at the first few wavenumbers that have modes, and then 20% apart."""
    knots = [0.0]
    for k in np.unique(wavenumber[modes > 0]):
        if k > 1.2 * knots[-1] or (k > 1.1 * knots[-1] and len(knots) < 10):
            knots.append(k)
    knots[-1] = wavenumber[modes > 0].max()
    return np.transpose([np.interp(wavenumber, knots, unit) for unit in np.eye(len(knots))])


def _smooth_parameters(data: Shells, sampled: dict[str, Array]) -> dict[str, Array]:
    priors = {
        "sd": LogNormal(0.0, 1.0),
        "length": LogNormal(0.0, 1.5),
        "damping": Normal(0.0, 5.0),
        "white_part": Beta(1.0, 2.0),
        "noise_sd": HalfNormal(0.5),
    }
    values = sampled | {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    # Where the smooth part is nearly white too, the data fix only the total of the two.
    parts = {"white_sd": values["white_part"], "smooth_sd": jnp.sqrt(1 - values["white_part"] ** 2)}
    values |= {name: numpyro.deterministic(name, values["sd"] * x) for name, x in parts.items()}
    # The gain is Normal(1, 1). The data fix only the transfer of the waves that carry the variance,
    # though, which would leave the gain and the damping on a narrow curved ridge.
    weights = data.modes * data.resolved * _shape(data, values)
    size = jnp.sqrt(weights @ _damped(data, values) ** 2 / weights.sum())
    transfer = numpyro.sample("mean_transfer", Normal(size, size))
    values["gain"] = numpyro.deterministic("gain", transfer / size)
    numpyro.deterministic("alpha", values["length"] / data.unit)
    numpyro.deterministic("beta", jnp.sqrt(jnp.maximum(values["damping"], 0)) / data.unit)
    return values


def _parametric(data: Shells, p: Mapping[str, Array]) -> Spectra:
    """The forecast smooths the truth by D = exp(-beta^2 k^2), and misses its white part."""
    shape = _shape(data, p)
    transfer = p["gain"] * _damped(data, p)
    smooth = p["smooth_sd"] ** 2 * shape * data.modes.sum() / (data.modes @ shape)
    white = p["white_sd"] ** 2
    total = smooth + p["white_sd"] ** 2
    noise = p["noise_sd"] ** 2 * data.modes.sum() / (data.modes @ data.resolved)
    return Spectra(total, transfer * smooth / total, noise + transfer**2 * smooth * white / total)


def _shape(data: Shells, p: Mapping[str, Array]) -> Array:
    scaled = (p["length"] * data.wavenumber) ** 2
    return (
        (1 + scaled) ** (-p["exponent"] / 2) if "exponent" in p else namespace(scaled).exp(-scaled)
    )


def _damped(data: Shells, p: Mapping[str, Array]) -> Array:
    return namespace(p["damping"]).exp(-p["damping"] * (data.resolved * data.wavenumber) ** 2 / 2)


def _free(data: Shells, p: Mapping[str, Array]) -> Spectra:
    xp = namespace(*p.values())
    knots = data.resolved_knots
    return Spectra(
        xp.exp(data.knots @ p["log_power"]),
        knots @ p["transfer"],
        xp.exp(knots @ p["log_residual"]),
    )


def _observe(data: Shells, modelled: Spectra) -> None:
    misfit = data.residual + (data.slope - modelled.slope) ** 2 * data.power
    of_truth = jnp.log(modelled.power) + data.power / modelled.power
    of_forecast = jnp.log(modelled.residual) + misfit / modelled.residual
    numpyro.factor("modes", -data.count / 2 * data.modes @ (of_truth + data.resolved * of_forecast))
    variance, empirical = (of.slope**2 * of.power + of.residual for of in (modelled, data))
    alone = data.resolved * (jnp.log(variance) + empirical / variance)
    numpyro.factor("forecast", -data.forecast_excess / 2 * data.modes @ alone)
