"""The `dense` model: free-form S, P_t, Q and R, for small systems.

The standardised state z = (x_t, x_f) is Gaussian, under the conjugate prior

    covariance ~ InverseWishart(d + 2, SCATTER I)    mean ~ Normal(0, covariance / MEAN_DATES)

NUTS samples it as each value's regression on those before it, the forecast first, in which the
posterior is nearly Gaussian. Dates with the same gaps share their statistics, and the gaps are
marginalised exactly.

Observations with no stated instrument error take the place of x_t in z. Their covariance given the
forecast, R_f = C C', is then split as R = C W C', where W has a matrix beta prior. The likelihood
does not involve W, which is the precise sense in which the data cannot identify R.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import InverseGamma, Normal

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.gaps import mean_of_present, variance_of_present
from bayes_reperr.errors import InputError
from bayes_reperr.inference.evaluation.cautions import Caution
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.models.stations.recorded import DIMS, RecordedModel, persistence_of
from bayes_reperr.theory.linalg import Array

SCATTER = 0.1
MEAN_DATES = 0.01
MOST_VALUES = 40
_SHOWN = {
    "truth_sd": ("fine_cell",),
    "map_noise_sd": ("coarse_cell",),
    "instrument_share": ("fine_cell",),
}


class Patterns(NamedTuple):
    """Standardised statistics of each pattern of gaps."""

    present: Array
    """(patterns, d)."""
    count: Array
    """The effective number of dates, (patterns,)."""
    mean: Array
    covariance: Array
    noise_sd: Array
    """The known noise, (N,)."""
    centre: Array
    """What standardising took out, (d,)."""
    scale: Array


def covariance_prior(d: int) -> tuple[Array, Array]:
    """The Cholesky factor of an inverse Wishart covariance, and its diagonal."""
    rows, columns = np.tril_indices(d, -1)
    sd = jnp.sqrt(numpyro.sample("variance", InverseGamma((np.arange(d) + 3) / 2, SCATTER / 2)))
    weights = numpyro.sample("weight", Normal(0, sd[rows] / np.sqrt(SCATTER))) if d > 1 else 0
    inverse = solve_triangular(jnp.eye(d).at[rows, columns].set(-weights), jnp.eye(d), lower=True)
    return inverse * sd[None, :], sd


def gaussian_prior(d: int) -> tuple[Array, Array]:
    """Sample a mean and the Cholesky factor of a covariance from the conjugate prior."""
    root, sd = covariance_prior(d)
    intercept = numpyro.sample("intercept", Normal(0, sd / np.sqrt(MEAN_DATES)))
    return root @ (intercept / sd), root


def model(data: Patterns, *, infer_noise: bool = False) -> None:
    (d,) = data.centre.shape
    (N,) = data.noise_sd.shape
    mean, root = (jnp.roll(part, N, axis=0) for part in gaussian_prior(d))
    seen = root @ root.T + jnp.diag(jnp.pad(data.noise_sd, (0, d - N)) ** 2)
    numpyro.factor("values", data.count @ jax.lax.map(partial(_per_date, mean, seen), data[:4]))

    mean = data.centre + data.scale * mean
    root = data.scale[:, None] * root
    joint = root @ root.T
    Pt = joint[:N, :N]
    Pft = joint[N:, :N]
    Pf = joint[N:, N:]
    if infer_noise:
        Pt -= _split(Pt - Pft.T @ jnp.linalg.solve(Pf, Pft))
    S = jnp.linalg.solve(Pt, Pft.T).T
    quantities = {"truth_mean": mean[:N], "Pt": Pt, "S": S, "offset": mean[N:] - S @ mean[:N]}
    quantities["Q"] = Pf - S @ Pft.T
    quantities |= {
        "truth_sd": jnp.sqrt(jnp.diag(Pt)),
        "map_noise_sd": jnp.sqrt(jnp.diag(quantities["Q"])),
    }
    for name, value in quantities.items():
        numpyro.deterministic(name, value)


_model_of_observations = partial(model, infer_noise=True)


def _per_date(mean: Array, covariance: Array, pattern: tuple[Array, ...]) -> Array:
    """The mean log density of one pattern's dates. A gap gets unit variance and a zero value."""
    present, _, sample_mean, sample_covariance = pattern
    masked = covariance * jnp.outer(present, present) + jnp.diag(1 - present)
    factor = jnp.linalg.cholesky(masked)
    residual = present * (sample_mean - mean)
    whiten = solve_triangular(factor, jnp.eye(len(mean)), lower=True)
    squares = (whiten @ (sample_covariance + jnp.outer(residual, residual)) * whiten).sum()
    return -jnp.log(jnp.diag(factor)).sum() - squares / 2


def _split(Rf: Array) -> Array:
    """R = C W C', where W = (A + B)^-1/2 A (A + B)^-1/2' for two Wishart matrices."""
    N = len(Rf)
    halves = numpyro.sample("split", Normal().expand((N, 2 * N + 2)))
    whitened = solve_triangular(jnp.linalg.cholesky(halves @ halves.T), halves, lower=True)
    root = jnp.linalg.cholesky(Rf) @ whitened[:, : N + 1]
    R = numpyro.deterministic("R", root @ root.T)
    numpyro.deterministic("instrument_share", jnp.diag(R) / jnp.diag(Rf))
    return R


def patterns(values: np.ndarray, noise_sd: np.ndarray, weight: float = 1.0) -> Patterns:
    """Reduce (dates, d) values with gaps. Each date counts for `weight`."""
    centre = mean_of_present(values)
    scale = np.sqrt(variance_of_present(values))
    z = np.nan_to_num((values - centre) / scale)
    present, which, count = np.unique(
        np.isfinite(values), axis=0, return_inverse=True, return_counts=True
    )
    groups = [z[which == index] for index in range(len(count))]
    return Patterns(
        present.astype(float),
        weight * count,
        np.stack([group.mean(axis=0) for group in groups]),
        np.stack([(c := group - group.mean(axis=0)).T @ c / len(c) for group in groups]),
        noise_sd / scale[: len(noise_sd)],
        centre,
        scale,
    )


def _with_forecast_count(data: Patterns, count: float) -> Patterns:
    """One more pattern, of the forecast alone, brings that to its own effective number of dates.

    The likelihood is then p(x_f) p(x_t | x_f), with a weight for each.
    """
    alone = np.arange(len(data.centre)) >= len(data.noise_sd)
    shares = data.count / data.count.sum()
    moments = np.tensordot(shares, data.covariance + data.mean[:, None] * data.mean[..., None], 1)
    extra = 1.0 * alone, count - data.count.sum(), 0.0 * alone, np.outer(alone, alone) * moments
    joined = (np.concatenate([old, [new]]) for old, new in zip(data, extra, strict=False))
    return Patterns(*joined, *data[len(extra) :])


def target(data: Patterns, *, infer_noise: bool = False) -> Target:
    compared = ("S", "truth_sd", "map_noise_sd") + (("instrument_share",) if infer_noise else ())
    chosen = _model_of_observations if infer_noise else model
    return Target(chosen, data, "the joint distribution", compared=compared, dims=DIMS | _SHOWN)


def check_size(archive: Archive) -> None:
    d = len(archive.fine) + len(archive.coarse)
    if d > MOST_VALUES:
        raise InputError(
            f"The dense model takes up to {MOST_VALUES} fine and coarse values together, and this "
            f"archive has {d}. Use the {'grid' if archive.kind == 'field' else 'sites'} model."
        )


def reducer(*_: object) -> Callable[[Archive], RecordedModel]:
    return _reduce


from_tree = RecordedModel.from_tree


def _reduce(archive: Archive) -> RecordedModel:
    check_size(archive)
    values = np.hstack([archive.truth, archive.forecast])
    inflation = persistence_of(archive)
    infer_noise = archive.kind == "reports" and not archive.noise_sd.any()
    together = np.isfinite(values).T.astype(int) @ np.isfinite(values)
    data = patterns(values, archive.noise_sd, 1 / inflation.errors.moments)
    complete = data.present.all(axis=1) & (data.count > values.shape[1])
    least = np.linalg.eigvalsh(data.covariance[complete])[:, 0] * data.count[complete]
    floor = np.sqrt(SCATTER / data.count.sum())
    remarks = []
    if (least < 10 * SCATTER).any():
        text = (
            f"Some values are nearly exact combinations of others. The prior adds about "
            f"{floor:.1%} of their spread to Q and R_f, which overstates any that are so small."
        )
        remarks.append(Caution("weakly_identified", text))
    if infer_noise:
        text = (
            "With no instrument error given, the data identify R_f, H G_p and the bias, but not S, "
            "P_t, Q or the split of R_f: those follow the prior. Give --instrument-sd."
        )
        remarks.append(Caution("no_instrument_error", text))
    if not together.all():
        text = (
            "Some fine values are never seen on the same date. The data do not identify their "
            "covariance, nor the columns of S that depend on it."
        )
        remarks.append(Caution("weakly_identified", text))
    data = _with_forecast_count(data, len(values) / inflation.forecast.moments)
    return RecordedModel.weighted(
        "free-form covariances and map",
        len(values),
        inflation,
        targets=[target(data, infer_noise=infer_noise)],
        remarks=remarks,
    )
