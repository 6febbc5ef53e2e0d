"""Fit a family and the `sites` model to each other.

This is inference for margins (Joe 2005). Rounds of burn-in alternate between the two: the family's
parameters go to their mode, given each site's mean; and the model is fitted to the latent values
that follow. Those estimates are then held, and NUTS samples each part.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.gaps import robust_moments
from bayes_reperr.inference.families.family import Family, Margins
from bayes_reperr.inference.families.law import ErrorLaw
from bayes_reperr.inference.families.variance import StateVariance
from bayes_reperr.inference.models.sites.model import SitesModel
from bayes_reperr.inference.models.sites.reducer import SitesReducer
from bayes_reperr.inference.models.sites.run import Hidden, SiteRun
from bayes_reperr.inference.sampling.approximate import ModeTracker
from bayes_reperr.inference.sampling.density import Target

_ROUNDS = 8
_PILOT_DRAWS = 10
_MOST_SITES, _MOST_REPORTS = 100, 40_000
"""The family's parameters are inferred from the best-observed sites, up to these limits."""
_NUISANCE = ("site_scale", "site_shift", "site_gain", "excess_freedom")


class Adapted(NamedTuple):
    model: SitesModel
    errors: ErrorLaw
    forecast: np.ndarray
    """The archive's, under the final transform."""
    target: Target
    hidden_share: np.ndarray
    """How often each report's latent value differed from it, (dates, sites)."""


class _Pilot(NamedTuple):
    """A first estimate of the latent values' law."""

    mean: np.ndarray
    sd: np.ndarray
    operator: np.ndarray
    correlation: np.ndarray
    date_weight: float


@dataclass(frozen=True, eq=False)
class FamilyReducer:
    sites: SitesReducer
    variance: Sequence[str]

    def __call__(self, archive: Archive, family: Family) -> Adapted:
        """The archive has been through the family's transform."""
        rng = np.random.default_rng([self.sites.seed, 5])
        of_model, of_family = ModeTracker(), ModeTracker()
        pilot, latent = self._first_pilot(archive), None
        errors = self._law(family, archive, np.zeros(len(self.variance)), pilot)

        for left in reversed(range(_ROUNDS)):
            hidden = _hidden(errors, archive, pilot)
            latent = _first_latent(hidden, latent, pilot, rng)
            run = self.sites.start(replace(archive, series=latent), of_model, rng, hidden)
            run.settle()
            pilot, latent = _pilot_of(run, archive, rng), run.latent
            errors = replace(
                errors, family=errors.family.widened(archive.truth - pilot.mean, pilot.sd)
            )
            target = _target(errors, archive, pilot)
            if left:
                mode = of_family.mode(target)
                family = errors.family.at(mode)
                archive = _transformed_again(archive, errors.family, family)
                errors = self._law(family, archive, mode.get("variance_slope"), pilot)
        return Adapted(run.finish(), errors, archive.forecast, target, run.hidden_share)

    def _law(
        self, family: Family, archive: Archive, slopes: np.ndarray | None, pilot: _Pilot
    ) -> ErrorLaw:
        family = family.widened(archive.truth - pilot.mean, pilot.sd)
        if slopes is None or not self.variance:
            return ErrorLaw(family)
        forecast, Hf = archive.forecast, self.sites.interpolation
        variance = StateVariance.over(self.variance, forecast, archive.coarse, Hf)
        return ErrorLaw(family, variance.with_slopes(slopes, forecast))

    def _first_pilot(self, archive: Archive) -> _Pilot:
        """Plain interpolation, with a bias and a spread that a few wild reports cannot sway."""
        Hf = self.sites.interpolation
        interpolated = archive.forecast @ Hf.T
        bias, sd = robust_moments(archive.truth - interpolated)
        return _Pilot(interpolated + bias, sd, Hf.toarray(), np.eye(len(sd)), 1.0)


def _hidden(errors: ErrorLaw, archive: Archive, pilot: _Pilot) -> Hidden:
    latent, _ = errors.to_latent(
        archive.truth - pilot.mean, pilot.sd, errors.spread(archive.forecast)
    )
    doubt = errors.family.doubt(archive.truth, pilot.mean)
    return Hidden(errors.family, pilot.mean + latent, doubt)


def _first_latent(
    hidden: Hidden, earlier: np.ndarray | None, pilot: _Pilot, rng: np.random.Generator
) -> np.ndarray:
    """Carry on from the last round's latent values, so far as the reports now allow them."""
    if not hidden.family.hides:
        return hidden.seen
    if earlier is None:
        return hidden.draw(slice(None), pilot.mean, pilot.sd, rng)
    return hidden.draw(slice(None), np.nan_to_num(earlier), pilot.sd / 100, rng)


def _pilot_of(run: SiteRun, archive: Archive, rng: np.random.Generator) -> _Pilot:
    model = run.model([run.state])
    laws = [model.draw(run.shared, rng).law for _ in range(_PILOT_DRAWS)]
    operator = np.mean([law.corrected_operator for law in laws], axis=0)
    offset = np.mean(
        [law.observation_mean - law.corrected_operator @ law.forecast_mean for law in laws], axis=0
    )
    error = np.mean([law.representation_error for law in laws], axis=0) + np.diag(model.noise_sd**2)
    sd = np.sqrt(error.diagonal())
    return _Pilot(
        offset + archive.forecast @ operator.T,
        sd,
        operator,
        error / np.outer(sd, sd),
        model.effective_dates / len(archive.dates),
    )


def _target(errors: ErrorLaw, archive: Archive, pilot: _Pilot) -> Target:
    present, dates = np.isfinite(archive.truth), len(archive.dates)
    count = np.clip(_MOST_REPORTS // dates, 1, _MOST_SITES)
    shuffled = np.random.default_rng(0).permutation(present.shape[1])
    sites = shuffled[np.argsort(-present.sum(axis=0)[shuffled], kind="stable")[:count]]
    # Dates that count for nothing round the size up, so that the folds share compiled code.
    step = 2 ** (dates.bit_length() - 3)
    rows = np.arange(-(-dates // step) * step)
    cases, forecast = np.ix_(rows % dates, sites), archive.forecast[rows % dates]
    variance, present = errors.variance, present[cases] & (rows < dates)[:, None]
    features = variance.features(forecast)[:, sites] if variance else np.zeros((*present.shape, 0))
    # Squared errors are correlated as the square of the errors' correlation; higher powers less.
    alike = (pilot.correlation[np.ix_(sites, sites)] ** 2).sum() / len(sites)
    data = Margins(
        np.where(present, archive.truth[cases], pilot.mean[cases]),
        present,
        pilot.mean[cases],
        pilot.sd[None, sites],
        features - features.mean(axis=0),
        np.float64(pilot.date_weight / alike),
        errors.family.margin_extra(forecast, pilot.operator[sites]),
    )
    return Target(
        type(errors.family).margin_model,
        data,
        "the family",
        unstored=_NUISANCE,
        dims={"variance_slope": ("feature",)},
        coords={"feature": list(variance.names)} if variance else {},
    )


def _transformed_again(archive: Archive, old: Family, new: Family) -> Archive:
    truth, forecast = (new.transform(old.restore(x)) for x in (archive.truth, archive.forecast))
    return replace(archive, series=truth, forecast=forecast)
