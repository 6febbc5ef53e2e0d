"""What BLUE loses: the sampled posterior of the forecast state beside the best linear analysis.

Both start from climatology and see the same observations. BLUE's gain is G2 for the fitted model's
own first two moments, so no linear analysis does better under that model.
"""

from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_ndtr, logsumexp, ndtri

from bayes_reperr.archive.dates import Dates
from bayes_reperr.inference.evaluation.scores import COVER, mean_with_error
from bayes_reperr.inference.families.family import normal_log_density
from bayes_reperr.inference.sampling.diagnostics import rhat
from bayes_reperr.theory.linalg import pseudo_inverse

METHODS = ("sampled", "blue")
_DRAWS = 250
_STORED_DRAWS = 100
_SIMULATED = 20_000
_MOST_SIMULATED = 20_000_000
"""Values in all, which bounds the memory."""
_BANDWIDTHS = (0.1, 0.2, 0.35, 0.6, 1.0)


class StateSampler(Protocol):
    @property
    def sites(self) -> np.ndarray: ...

    def simulate(self, dates: Dates, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]: ...

    def sample(
        self, observed: np.ndarray, dates: Dates, draws: int, rng: np.random.Generator
    ) -> np.ndarray: ...


def analyses(
    sampler: StateSampler,
    forecast: np.ndarray,
    observed: np.ndarray,
    dates: Dates,
    terms: np.ndarray,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Both analyses of each date, and their log scores at the forecast that was really made.

    `observed` is at the sampler's sites. BLUE is also told the `terms` of any cycles, (dates, any).
    """
    chains = sampler.sample(observed, dates, _DRAWS, rng)
    draws = np.concatenate(chains)
    tails = np.array([1 - COVER, 1 + COVER]) / 2
    mean, sd = _blue(sampler, observed, dates, terms, forecast.shape[1], rng)
    bounds = [np.quantile(draws, tails, axis=0), mean + np.multiply.outer(ndtri(tails), sd)]
    densities = np.array(
        [_kernel_log_density(chains, forecast), normal_log_density(forecast, mean, sd)]
    )
    zeros = draws == 0
    if zeros.any():
        # Zero has a probability, and no density. BLUE's is that of all negative values.
        spread = np.where(chains == 0, -rng.exponential(draws.std(), chains.shape), chains)
        densities[0] = _kernel_log_density(spread, forecast)
        masses = np.log((zeros.sum(axis=0) + 0.5) / (len(draws) + 1)), log_ndtr(-mean / sd)
        densities = np.where(forecast == 0, masses, densities)
    with np.errstate(divide="ignore", invalid="ignore"):
        mixing = rhat(chains.reshape(*chains.shape[:2], -1)[..., :: 1 + forecast.size // 500])
    dims = ("analysis", "time", "coarse_cell")
    return xr.Dataset(
        {
            "forecast": (dims[1:], forecast),
            "mean": (dims, [draws.mean(axis=0), mean]),
            "lower": (dims, [ends[0] for ends in bounds]),
            "upper": (dims, [ends[1] for ends in bounds]),
            "log_score": (dims, -densities),
            "draws": (("sample", *dims[1:]), draws[:: len(draws) // _STORED_DRAWS].astype("f4")),
        },
        {"analysis": list(METHODS), "time": dates.values},
        {"sites": len(sampler.sites), "rhat_95th_percentile": float(np.nanpercentile(mixing, 95))},
    )


def loss_table(states: xr.Dataset) -> pd.DataFrame:
    """Each score by each method, per cell, with BLUE's excess and the standard error of that."""
    actual = states["forecast"]
    scores = {
        "mean squared error": (states["mean"] - actual) ** 2,
        "log score": states["log_score"],
        "90% cover": ((states["lower"] <= actual) & (actual <= states["upper"])).astype(float),
    }
    rows = {}
    for name, values in scores.items():
        sampled, blue = values.mean("coarse_cell").transpose("analysis", "time").values
        rows[name] = (
            sampled.mean(),
            blue.mean(),
            *mean_with_error(blue - sampled, np.ones_like(blue)),
        )
    return pd.DataFrame.from_dict(rows, "index", columns=[*METHODS, "difference", "error"])


def _blue(
    sampler: StateSampler,
    observed: np.ndarray,
    dates: Dates,
    terms: np.ndarray,
    cells: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """BLUE's mean and standard deviation, from the moments of a long simulation."""
    cases = rng.integers(len(dates), size=min(_SIMULATED, _MOST_SIMULATED // cells))
    x, y = sampler.simulate(dates[cases], rng)
    y = np.hstack([y, terms[cases]])
    known = np.hstack([observed, terms])
    dx = x - x.mean(axis=0)
    dy = y - y.mean(axis=0)
    cross = dx.T @ dy / len(x)
    covariance = dy.T @ dy / len(x)
    means = []
    variances = []
    for departure in known - y.mean(axis=0):
        present = np.isfinite(departure)
        part = covariance[np.ix_(present, present)]
        gain = cross[:, present]
        if present.any():
            gain = gain @ pseudo_inverse(part, np.sqrt(part.diagonal()))
        means.append(gain @ departure[present])
        variances.append(-(gain * cross[:, present]).sum(axis=1))
    variance = dx.var(axis=0)
    return x.mean(axis=0) + means, np.sqrt(np.maximum(variance + variances, 1e-12 * variance))


def _kernel_log_density(chains: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A kernel estimate that keeps the draws' variance, in the width that best predicts a chain.

    A width of one is the Gaussian of that variance, which is given a share of 1% in any case.
    """

    def density(draws: np.ndarray, at: np.ndarray, width: float) -> np.ndarray:
        mean = draws.mean(axis=0)
        sd = draws.std(axis=0)
        sd = np.maximum(sd, 1e-3 * sd.mean())
        centres = mean + np.sqrt(1 - width**2) * (draws - mean)
        kernels = logsumexp(
            normal_log_density(at, centres, width * sd), axis=0, b=0.99 / len(draws)
        )
        return np.logaddexp(kernels, np.log(0.01) + normal_log_density(at, mean, sd))

    flat = chains.reshape(*chains.shape[:2], -1)[..., :: 1 + values.size // 200]
    others = np.concatenate(flat[1:])
    held = flat[0, ::25]
    width = max(_BANDWIDTHS, key=lambda h: sum(density(others, at, h).sum() for at in held))
    return density(np.concatenate(chains), values, width)
