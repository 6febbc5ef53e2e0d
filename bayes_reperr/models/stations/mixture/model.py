"""The `dense` model with regimes, a nonlinear map, or both.

With the truth known, the likelihood is p(x_t) p(x_f | x_t), so any attractor goes with any map.
Each map is a regression whose weights integrate out: on the truth; on the truth and on radial basis
functions of it; or on a constant, after the user's own function has been subtracted.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.linalg import solve_triangular
from numpyro import handlers
from numpyro.distributions import LogNormal, Normal

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import so_many
from bayes_reperr.inference.evaluation.cautions import Caution
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.models.spec import FLEXIBLE, Function
from bayes_reperr.models.stations.dense import MEAN_DATES, SCATTER, check_size, covariance_prior
from bayes_reperr.models.stations.mixture import regimes
from bayes_reperr.models.stations.mixture.components import Map, WithMoments, components
from bayes_reperr.models.stations.recorded import DIMS, OPTIONAL_DIMS, RecordedModel, persistence_of
from bayes_reperr.models.stations.user import check_map, load_function
from bayes_reperr.theory.linalg import Array

_MOST_KNOTS = 60
_GAUSSIAN_SUM = "predictions take the map to be linear within each of many narrow Gaussians"


class States(NamedTuple):
    """Both fields, standardised."""

    truth: Array
    forecast: Array
    weight: Array
    """What one date counts for."""
    centre: Array
    """What standardising took out, (N + M,)."""
    scale: Array
    knots: Array
    """The centres of the radial basis functions, (any, N)."""


@dataclass(frozen=True)
class Parts:
    """The NumPyro model."""

    regimes: int
    map: Map | str | None

    def __call__(self, data: States) -> Map | None:
        N = data.truth.shape[1]
        (centre, level), (scale, size) = (
            jnp.split(a[None], [N], 1) for a in (data.centre, data.scale)
        )
        shares, means, roots = regimes.attractor(data.truth, data.weight, self.regimes)
        numpyro.deterministic("regime_weights", shares)
        numpyro.deterministic("regime_means", centre + scale * means)
        r = scale.T[None] * roots
        numpyro.deterministic("regime_covariances", r @ r.mT)

        design, precision, known = self._design(data)

        def given(truth: Array) -> Array:
            return (known(truth) - level) / size if known else jnp.zeros_like(level)

        rest = data.forecast - given(centre + scale * data.truth)
        weights, noise = _regression(design(data.truth), rest, precision, data.weight)
        root = size.T * noise
        numpyro.deterministic("Q", root @ root.T)
        if self.map is None:
            S = numpyro.deterministic("S", size.T * weights[1:].T / scale)
            numpyro.deterministic("offset", (level + size * weights[:1])[0] - S @ centre[0])
        return lambda x: level + size * (given(x) + design((x - centre) / scale) @ weights)

    def _design(self, data: States) -> tuple[Map, Array, Map | None]:
        """The regressors of standardised states, their prior precisions, and the user's map."""
        if callable(self.map):
            # Its parameters are sampled once, and held for every later call.
            with handlers.trace() as trace:
                self.map(data.truth[:2])
            values = {name: site["value"] for name, site in trace.items()}
            held = handlers.block(handlers.substitute(self.map, values))
            return lambda x: jnp.ones((len(x), 1)), jnp.full(1, MEAN_DATES), held

        N = data.truth.shape[1]
        precision = jnp.r_[MEAN_DATES, jnp.full(N, SCATTER)]
        if self.map is None:
            return _with_constant, precision, None
        length = numpyro.sample("map_length", LogNormal(np.log(1.5 * np.sqrt(N)), 0.3))
        amplitude = numpyro.sample("map_amplitude", LogNormal(0, 2))

        def design(x: Array) -> Array:
            squares = (x**2).sum(1)[:, None] - 2 * x @ data.knots.T + (data.knots**2).sum(1)[None]
            return jnp.hstack([_with_constant(x), jnp.exp(-squares / length**2 / 2)])

        return design, jnp.r_[precision, jnp.full(len(data.knots), amplitude**-2)], None


def _with_constant(x: Array) -> Array:
    return jnp.hstack([jnp.ones((len(x), 1)), x])


def _regression(
    design: Array, target: Array, precision: Array, weight: Array
) -> tuple[Array, Array]:
    """Weights whose prior covariance is Q / precision, and a root of Q.

    The weights are their exact conditional mean plus a multiple of `map_white`, which the
    likelihood does not involve.
    """
    dates, M = target.shape
    count = len(precision)
    noise, _ = handlers.scope(covariance_prior, "noise", "_")(M)
    factor = jnp.linalg.cholesky(weight * design.T @ design + jnp.diag(precision))
    explained = solve_triangular(factor, weight * design.T @ target, lower=True)
    whiten = solve_triangular(noise, jnp.eye(M), lower=True)
    squares = (whiten @ (weight * target.T @ target - explained.T @ explained) * whiten).sum()
    volume = M * (jnp.log(jnp.diag(factor)) - jnp.log(precision) / 2).sum()
    numpyro.factor(
        "forecast", -weight * dates * jnp.log(jnp.diag(noise)).sum() - volume - squares / 2
    )
    white = numpyro.sample("map_white", Normal().expand((count, M)))
    return solve_triangular(factor.T, explained + white @ noise.T), noise


class MixtureReducer:
    """The scales, the knots and the number of regimes are chosen once, so that folds share them."""

    def __init__(self, archive: Archive, most_regimes: int, map: Function | str | None) -> None:
        map = load_function(map, "forecast_map", "truth") if isinstance(map, Path) else map
        if callable(map):
            check_map(map, archive)
        check_size(archive)
        values = np.hstack([archive.truth, archive.forecast])
        N = len(archive.fine)
        self._centre = values.mean(axis=0)
        self._scale = values.std(axis=0)
        truth = ((values - self._centre) / self._scale)[:, :N]
        self._knots = truth[Points(Geometry(()), truth).maximin()[0][: min(_MOST_KNOTS, 20 * N)]]
        weight = 1 / max(part.moments for part in persistence_of(archive))
        first = regimes.first_regimes(truth, weight, most_regimes)
        count = len(first.weights)
        self._start = regimes.as_parameters(first)
        self._model = WithMoments(Parts(count, map))
        self._nonlinear = map is not None
        kind = "linear" if map is None else "flexible" if map == FLEXIBLE else "given"
        self._description = f"{so_many(count, 'regime')} and a {kind} map"
        remark = f"The archive supports only {count} of the {most_regimes} regimes asked for."
        self._remarks = [Caution("weakly_identified", remark)] if count < most_regimes else []

    def __call__(self, archive: Archive) -> RecordedModel:
        values = np.hstack([archive.truth, archive.forecast])
        inflation = persistence_of(archive)
        truth, forecast = np.split((values - self._centre) / self._scale, [len(archive.fine)], 1)
        weight = np.float64(1 / inflation.errors.moments)
        data = States(truth, forecast, weight, self._centre, self._scale, self._knots)
        unstored = tuple(self._start)
        target = Target(
            self._model,
            data,
            "the joint distribution",
            start=self._start,
            unstored=unstored,
            dims=DIMS | OPTIONAL_DIMS,
        )
        narrow = (inflation.forecast.moments / inflation.errors.moments) ** 0.5
        remark = (
            "The fields persist longer than the errors, by which the dates are weighted. Intervals "
            f"for P_f and for the regimes are too narrow by a factor of about {narrow:.1f}."
        )
        return RecordedModel.weighted(
            self._description,
            len(values),
            inflation,
            targets=[target],
            remarks=[*self._remarks, Caution("minor", remark)] if narrow > 1.2 else self._remarks,
            approximations=[_GAUSSIAN_SUM] if self._nonlinear else [],
            mixture=partial(components, target, values),
        )
