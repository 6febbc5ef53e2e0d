"""Split the innovations into bias, observation error, predictability error and model error.

    cov(d_ob) = bias + s_R R + s_P P + Q(r)

P is the ensemble's own covariance, and R is white or the fitted R_f. Q is a correlation function
plus an error that the whole area shares. Every part is positive semi-definite at every draw.

The data are the variance, and the mean covariance in three rings of distance: just as many numbers
as there are to infer. More would let a poor form of Q trade the parts' total for a better shape.
Their sampling covariance comes from the block jackknife, and integrating out the error in that,
under Jeffreys's prior, leaves Student's likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from numpyro.distributions import HalfNormal, LogNormal, Uniform

from bayes_reperr.inference.sampling.sampler import sample
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.inference.sampling.tree import to_tree
from bayes_reperr.innovations.blocks import PROBABILITY
from bayes_reperr.innovations.correlations import CORRELATIONS
from bayes_reperr.innovations.distances import Binned
from bayes_reperr.theory.linalg import Array

SPREAD_DOUBT = 0.2
"""The prior standard deviation of log s_P."""
_FEWEST_BLOCKS = 8
PARTS = ("bias", "observation_error", "predictability_error", "model_error", "background_error")


class InnovationMoments(NamedTuple):
    """In units of the innovations' variance, and of the farthest distance."""

    observed: Array
    """The variance, and then the averages."""
    ensemble: Array
    fitted: Array
    whiten: Array
    averaging: Array
    """(averages, bins, parts)."""
    distance: Array
    horizontal: Array
    bias: Array
    """Its estimate and standard error."""
    blocks: Array
    fit_doubt: Array
    variance: Array


@dataclass(frozen=True)
class Split:
    """The NumPyro model."""

    correlation: str
    ensemble: bool
    fitted: bool

    def __call__(self, data: InnovationMoments) -> None:
        def part(name: str, share: Array) -> None:
            numpyro.deterministic(name, share * data.variance)

        bias = numpyro.sample("bias_share", HalfNormal(3 + 3 * jnp.abs(data.bias[0])))
        misfit = ((bias - data.bias[0]) / data.bias[1]) ** 2
        numpyro.factor("bias_fit", -data.blocks / 2 * jnp.log1p(misfit / (data.blocks - 1)))
        part("bias", bias)

        local, shared, white = (
            numpyro.sample(f"{name}_share", HalfNormal()) for name in ("local", "shared", "white")
        )
        Q = local * self._shape(data) + shared
        model = data.horizontal * (local + shared)
        expected = jnp.r_[model + white, jnp.tensordot(data.averaging, Q)]
        if self.fitted:  # The white part is then beyond R_f, and so the model's.
            scale = numpyro.sample("observation_scale", LogNormal(0, data.fit_doubt))
            expected = expected + scale * data.fitted
            model = model + white
            white = scale * data.fitted[0]
        if self.ensemble:
            scale = numpyro.sample("spread_scale", LogNormal(0, SPREAD_DOUBT))
            expected += scale * data.ensemble
            part("predictability_error", scale * data.ensemble[0])
        part("observation_error", white)
        part("model_error" if self.ensemble else "background_error", model)
        misfit = ((data.whiten @ (data.observed - expected)) ** 2).sum()
        numpyro.factor("moments", -data.blocks / 2 * jnp.log1p(misfit / (data.blocks - 1)))

    def _shape(self, data: InnovationMoments) -> Array:
        """A wind is the sum of a field without divergence and one without rotation."""
        r = data.distance / numpyro.sample("relative_length", LogNormal(np.log(0.15), 1))
        plain, transverse = (part(r, jnp.exp) for part in CORRELATIONS[self.correlation])
        if data.averaging.shape[2] == 1:
            return plain[:, None]
        share = numpyro.sample("divergent_share", Uniform())
        rotational = jnp.stack([plain, transverse], axis=1)
        return (1 - share) * rotational + share * rotational[:, ::-1]


def split(
    binned: Binned, correlation: str, length: float, fit_doubt: float, seed: int
) -> xr.DataTree | None:
    """The draws, or None if there are too few blocks or bins. `length` is a first guess."""
    data = moments_of(binned, length, fit_doubt)
    if data is None:
        return None
    model = Split(correlation, "ensemble" in binned.covariance, "fitted_R" in binned.covariance)
    samples = sample(Target(model, data, "the split", metric="adapted"), seed=seed)
    tree = to_tree([samples])
    tree["posterior/length"] = tree["posterior/relative_length"] * binned.edges[-1]
    tree.attrs = {
        "converged": int(samples.diagnostics.converged),
        "diagnostics": str(samples.diagnostics),
    }
    return tree


def summarised(draws: xr.DataTree) -> dict[str, float]:
    """The mean and the interval of each part, as `split_NAME`."""
    summary = dict[str, float]()
    posterior = draws.children["posterior"].dataset
    for name in (name for name in (*PARTS, "length") if name in posterior):
        lower, upper = np.quantile(posterior[name], [(1 - PROBABILITY) / 2, (1 + PROBABILITY) / 2])
        label = f"split_{name}"
        summary |= {
            label: float(posterior[name].mean()),
            f"{label}_lower": lower,
            f"{label}_upper": upper,
        }
    return summary


def moments_of(binned: Binned, length: float, fit_doubt: float) -> InnovationMoments | None:
    total = binned.variance["innovation"][0]
    blocks = len(binned.variance["innovation"]) - 1
    sound = np.flatnonzero(np.isfinite(binned.covariance["innovation"]).all(axis=(0, 2)))
    if blocks < _FEWEST_BLOCKS or len(sound) < 3 or not total > 0:
        return None
    averaging = _rings(binned, sound, length)
    distance = np.nan_to_num(binned.distance) / binned.edges[-1]

    def replicates(name: str) -> np.ndarray:
        if name not in binned.covariance:
            return np.zeros((1 + blocks, 1 + len(averaging)))
        averages = np.tensordot(np.nan_to_num(binned.covariance[name]), averaging, ((1, 2), (1, 2)))
        return np.c_[binned.variance[name], averages] / total

    observed, ensemble, fitted = map(replicates, ("innovation", "ensemble", "fitted_R"))
    errors = (blocks - 1) * np.cov((observed - ensemble - fitted)[1:].T, bias=True)
    whiten = np.linalg.inv(np.linalg.cholesky(errors + 1e-12 * np.eye(len(errors))))
    bias = binned.variance["bias"] / total
    bias = np.array([bias[0], np.sqrt((blocks - 1) * bias[1:].var()) + 1e-4])
    numbers = (np.float64(x) for x in (blocks, fit_doubt, total))
    arrays = observed[0], ensemble[0], fitted[0], whiten, averaging, distance
    return InnovationMoments(*arrays, np.float64(binned.horizontal), bias, *numbers)


def _rings(binned: Binned, sound: np.ndarray, length: float) -> np.ndarray:
    """Weights that average the bins in three rings: before, on and after the covariance's fall.

    A wind adds the difference between its two parts in the middle ring.
    """
    first, second = np.searchsorted(
        binned.distance[sound], np.nan_to_num([0.5 * length, 1.5 * length])
    )
    first = np.clip(first, 1, len(sound) - 2)
    weights = np.zeros((3, len(binned.distance), 1))
    for ring, bins in enumerate(
        np.split(sound, [first, np.clip(second, first + 1, len(sound) - 1)])
    ):
        weights[ring, bins, 0] = np.sqrt(binned.pairs[bins]) / np.sqrt(binned.pairs[bins]).sum()
    return (
        np.vstack([weights * [0.5, 0.5], weights[1:2] * [0.5, -0.5]]) if binned.radial else weights
    )
