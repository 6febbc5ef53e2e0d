"""The distribution of the observations given a forecast, under a non-Gaussian family."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

from bayes_reperr.archive.dates import Dates
from bayes_reperr.inference.evaluation.scores import normal_scores_of, without_absent
from bayes_reperr.inference.families.error_model import ErrorModel
from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.families.hidden import Hidden
from bayes_reperr.inference.predictive.gaussian import GaussianPredictive
from bayes_reperr.inference.predictive.protocol import Description, Predictive, Scored

NODES = np.linspace(-7, 7, 351)
"""The normal scores at which moments and the CRPS are integrated."""
_WEIGHTS = softmax(-(NODES**2) / 2)
_PARTICLES = 256
MOST_JOINT = 1000
"""Observations that may hide their latent values are scored so many sites at a time."""


class Centre(NamedTuple):
    """Where the transformed observations lie, and how widely. Each broadcasts to (dates, sites)."""

    mean: np.ndarray
    sd: np.ndarray
    spread: np.ndarray
    shift: np.ndarray
    """This and `width` are the mean and the deviation of the errors' normal scores."""
    width: np.ndarray


@dataclass(frozen=True, eq=False)
class FamilyPredictive:
    latent: GaussianPredictive
    """The Gaussian distribution of the latent values, given the transformed forecast."""
    errors: ErrorModel

    @classmethod
    def of(cls, observations: Predictive) -> "FamilyPredictive":
        """The Gaussian is a family too."""
        if isinstance(observations, GaussianPredictive):
            return cls(observations, ErrorModel())
        assert isinstance(observations, FamilyPredictive)
        return observations

    def centre(self, state: np.ndarray, dates: Dates) -> Centre:
        """The location and scale of the observations, given the transformed forecast `state`."""
        spread = self.errors.spread(state - self.latent.seasons(dates))
        sd = self.latent.sd[None]
        return Centre(self.latent.mean(state, dates), sd, spread, 0 * sd, np.ones_like(sd))

    def latent_errors(
        self,
        observed: np.ndarray,
        forecast: np.ndarray,
        dates: Dates,
        tiles: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The latent Gaussian errors, (dates, sites).

        Any that are hidden are drawn, given the observations of that date in the same tile.
        """
        family = self.errors.family
        centre = self.centre(family.of_forecast.transform(forecast), dates)
        values = family.transform(observed)
        errors = self.errors.to_latent(values - centre.mean, centre.sd, centre.spread)[0]
        doubt = family.doubt(values, (values - centre.mean) / centre.spread)
        if not family.hides:
            return errors
        for sites in tiles:
            hidden = Hidden(family[sites], errors[:, sites], doubt[:, sites])
            errors[:, sites] = hidden.given_each_other(self.latent.among(sites), rng)
        return errors

    def describe(self, forecast: np.ndarray, dates: Dates, levels: Sequence[float]) -> Description:
        family = self.errors.family
        centre = self._centre(forecast, dates)
        moments = list(map(_moments, self._quantiles(centre, NODES)))
        extras = {}
        censors = family.each(lambda member: member.censors)
        if censors.any():
            zero = (-centre.mean / centre.sd / centre.spread - centre.shift) / centre.width
            extras["probability_of_zero"] = censors * ndtr(zero)
        if variance := self.errors.variance:
            spread = self.centre(family.of_forecast.transform(forecast), dates).spread
            extras["variance_ratio"] = spread**2 / variance.mean_square
        quantiles = np.stack(list(self._quantiles(centre, ndtri(levels))), axis=1)
        mean, sd = np.transpose(moments, (1, 2, 0))
        return Description(mean, sd, quantiles, extras)

    def median_shift(self, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        """How far the errors' mean on each date moves the median of the transformed values."""
        family = self.errors.family
        centre = self._centre(forecast, dates)
        average = self.latent.mean(family.of_forecast.transform(forecast), dates)
        error = family.error_quantile(centre.shift, centre.sd)
        return centre.mean + centre.spread * error - average

    def covariance_at(self, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        family = self.errors.family
        centre = self._centre(forecast, dates)
        latent = self.latent.on_each_date(np.arange(centre.sd.size))
        spread = centre.spread
        covariance = np.array([family.covariance(matrix) for matrix in latent])
        if family.stretches and self.latent.moments:
            sd = np.transpose([_moments(values)[1] for values in self._quantiles(centre, NODES)])
            stretched = family.each(lambda member: member.stretches)
            usual = spread * centre.width
            spread = np.where(stretched, sd / np.sqrt(covariance.diagonal(0, 1, 2)), usual)
        return spread[:, :, None] * covariance * spread[:, None, :]

    def normal_scores(self, observed: np.ndarray, forecast: np.ndarray, dates: Dates) -> np.ndarray:
        return normal_scores_of(self._pit(observed, self._centre(forecast, dates)))

    def score(
        self, observed: np.ndarray, forecast: np.ndarray, dates: Dates, scored: np.ndarray
    ) -> Scored:
        centre = self._centre(forecast, dates)
        by_site = []
        for y, values in zip(observed.T[..., None], self._quantiles(centre, NODES), strict=True):
            pinball = ((y < values) - ndtr(NODES)) * (values - y)
            by_site.append((*_moments(values), 2 * pinball @ _WEIGHTS))
        mean, sd, crps = np.transpose(by_site, (1, 2, 0))
        return Scored(
            mean, sd, self._pit(observed, centre), crps, self._log_score(observed, centre, scored)
        )

    def _centre(self, forecast: np.ndarray, dates: Dates) -> Centre:
        """`centre`, with the operator's uncertainty and the errors' moments on each date."""
        state = self.errors.family.of_forecast.transform(forecast)
        centre = self.centre(state, dates)
        spread = centre.spread * self.latent.widening(state, dates)
        shift, width = self.latent.departure
        if self.errors.family.stretches:
            return centre._replace(spread=spread, shift=shift / centre.sd, width=width)
        return centre._replace(mean=centre.mean + spread * shift, spread=spread * width)

    def _quantiles(self, centre: Centre, normal: np.ndarray) -> Iterator[np.ndarray]:
        """The quantiles at these normal scores, site by site, each (dates, levels)."""
        for site in range(centre.sd.size):
            family = self.errors.family[site]
            mean, sd, spread, shift, width = (part[:, [site]] for part in centre)
            yield family.restore(mean + spread * family.error_quantile(shift + width * normal, sd))

    def _pit(self, observed: np.ndarray, centre: Centre) -> np.ndarray:
        family = self.errors.family
        errors = (family.transform(observed) - centre.mean) / centre.spread
        pit = family.error_probability(errors, centre.sd)
        if family.stretches:
            pit = ndtr((normal_scores_of(pit) - centre.shift) / centre.width)
        dry = family.each(lambda member: member.censors) & ~(observed > 0)
        if dry.any():
            return np.where(dry, pit * np.random.default_rng(0).random(pit.shape), pit)
        return pit

    def _log_score(self, observed: np.ndarray, centre: Centre, scored: np.ndarray) -> np.ndarray:
        family = self.errors.family
        values = family.transform(observed)
        latent, log_slope = self.errors.to_latent(values - centre.mean, centre.sd, centre.spread)
        latent = (latent - centre.sd * centre.shift) / centre.width
        log_slope = log_slope - np.log(centre.width)
        doubt = family.doubt(values, (values - centre.mean) / centre.spread)
        point_mass = family.bounds(doubt)
        log_slope = np.where(point_mass, 0, log_slope + family.log_slope(observed))
        jacobian = np.where(np.isfinite(observed), log_slope, 0)[:, scored].sum(axis=1)
        if not family.hides:
            return self.latent.log_score(latent, scored) - jacobian
        rng = np.random.default_rng(0)
        densities = np.zeros(len(values))
        for sites in np.array_split(scored, -(-len(scored) // MOST_JOINT)):
            covariance = self.latent.on_each_date(sites)
            parts = 1 + values[:, sites].size // 10_000
            covariance = np.broadcast_to(covariance, (len(values), len(sites), len(sites)))
            for dates in np.array_split(np.arange(len(values)), min(parts, len(values))):
                cases = np.ix_(dates, sites)
                block = covariance[dates]
                densities[dates] += sequential(
                    family[sites], latent[cases], doubt[cases], block, rng
                )
        return -densities - jacobian


def sequential(
    family: Family,
    seen: np.ndarray,
    doubt: np.ndarray,
    covariance: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The log density with the hidden values integrated out, by importance sampling.

    Each site's latent value is drawn given those before it (Geweke, Hajivassiliou and Keane).
    Zeros come last, where they add the least noise.
    """
    order = np.argsort(np.nan_to_num(doubt) > 0, axis=1, kind="stable")
    seen, doubt = (np.take_along_axis(a, order, axis=1)[..., None] for a in (seen, doubt))
    present = np.isfinite(seen[..., 0])
    dates = np.arange(len(order))[:, None, None]
    ordered = covariance[dates, order[:, :, None], order[:, None, :]]
    factor = np.linalg.cholesky(without_absent(ordered, present))
    white = np.zeros((*present.shape, _PARTICLES))
    total = np.zeros((len(seen), _PARTICLES))
    for site in range(present.shape[1]):
        mean = (factor[:, [site], :site] @ white[:, :site])[:, 0]
        sd = factor[:, site, [site]]
        value = np.nan_to_num(seen[:, site])
        latent, likelihood = family[order[:, [site]]].observe(
            value, np.nan_to_num(doubt[:, site]), mean, sd, rng
        )
        white[:, site] = (latent - mean) / sd
        total += present[:, [site]] * likelihood
    return logsumexp(total, axis=1) - np.log(_PARTICLES)


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the deviation, from the quantiles at the nodes."""
    mean = values @ _WEIGHTS
    return mean, np.sqrt((values - mean[:, None]) ** 2 @ _WEIGHTS)
