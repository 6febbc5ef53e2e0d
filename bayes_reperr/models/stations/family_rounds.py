"""Fit a family and a model to each other, by inference for margins (Joe 2005).

Rounds alternate between the two until they settle. The family's parameters go to their mode, given
the mean of each fine value; and the `sites` model is fitted to the latent values that follow. Those
estimates are then held, and NUTS samples each part. Any other model takes the last latent values.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.gaps import robust_moments
from bayes_reperr.archive.space.interpolation import to_points
from bayes_reperr.inference.families.error_model import ErrorModel
from bayes_reperr.inference.families.family import Family, Part
from bayes_reperr.inference.families.hidden import Hidden
from bayes_reperr.inference.families.margins import MarginData, margin_model, margin_start
from bayes_reperr.inference.families.registry import SPREAD
from bayes_reperr.inference.families.variance import StateVariance
from bayes_reperr.inference.sampling.approximate import ModeTracker
from bayes_reperr.inference.sampling.records import Record
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.models.stations.protocol import Model
from bayes_reperr.models.stations.sites.model import SitesModel
from bayes_reperr.models.stations.sites.reducer import BurnIn, SitesReducer

MOST_ROUNDS = 30
_STILL, _WANDERING = 0.3, 3.0
"""Steps from round to round, in posterior deviations. See `settled`."""
_SWEEPS = 10
_SWEEPS_IF_HIDDEN = 25
_MOST_SITES, _MOST_OBSERVATIONS = 100, 40_000
"""The family's parameters are inferred from the best-observed sites, up to these limits."""
_BY_SITE = ("site_scale", "site_shift", "site_gain")


class Adapted(NamedTuple):
    model: Model
    errors: ErrorModel
    forecast: np.ndarray
    """The archive's, under the final transform."""
    targets: list[Target]
    """Of each variable's family, unless the model's own chains draw all its parameters."""
    rounds: int
    settled: bool
    hidden_share: np.ndarray | None
    """If the model took the latent values as known: how often the last round found each hidden."""


class _Pilot(NamedTuple):
    """A first estimate of the latent values' distribution."""

    mean: np.ndarray
    sd: np.ndarray
    operator: np.ndarray
    alike: Sequence[float] = ()
    """How many of the sites that inform each part are worth an independent one."""
    date_weight: float = 1.0


@dataclass(frozen=True, eq=False)
class FamilyReducer:
    sites: SitesReducer
    """The reducer of a `sites` model of all the fine values."""
    model: Callable[[Archive], Model]
    variance: Sequence[str]

    @classmethod
    def around(
        cls, model: Callable[[Archive], Model], archive: Archive, variance: Sequence[str], seed: int
    ) -> "FamilyReducer":
        if isinstance(model, SitesReducer):
            return cls(model, model, variance)
        Hf = to_points(archive.coarse, archive.fine.points).weights
        return cls(SitesReducer.of(archive, Hf, seed), model, variance)

    def __call__(self, archive: Archive, family: Family) -> Adapted:
        """Fit the family and the model in turn, to an archive that the family has transformed."""
        rng = np.random.default_rng([self.sites.seed, 5])
        of_model = ModeTracker()
        of_parts = defaultdict[str, ModeTracker](ModeTracker)
        path = []
        pilot = self._first_pilot(archive)
        latent = None
        innovations = None
        errors = self._law(family, archive, np.zeros(len(self.variance)), pilot)
        while True:
            hidden = _hidden(errors, archive, pilot)
            latent = _first_latent(hidden, latent, pilot, rng)
            innovations = self.sites.innovations(replace(archive, series=latent), innovations)
            burn_in = BurnIn(innovations, hidden)
            record = burn_in.advance(of_model, _SWEEPS_IF_HIDDEN if family.hides else _SWEEPS, rng)
            model = burn_in.model()
            latent = burn_in.latent
            pilot = _pilot_of(model, record, archive, family, rng)
            targets = _targets(errors, archive, pilot)
            mode = dict[str, np.ndarray]()
            steps = []
            for target in targets:
                mode |= of_parts[target.prefix].mode(target)
                steps += [*of_parts[target.prefix].in_deviations(_BY_SITE)]
            path.append([*steps, np.log(pilot.sd).mean()])
            done = settled(np.array(path), model.effective_dates)
            if done or len(path) == MOST_ROUNDS:
                break
            family = errors.family.at(mode)
            archive = _transformed_again(archive, errors.family, family)
            errors = self._law(family, archive, _slopes(errors, mode, len(archive.fine)), pilot)

        if self.model is self.sites:
            apart = tuple(family.parameters) != family.conjugate or bool(self.variance)
            return Adapted(model, errors, archive.forecast, targets * apart, len(path), done, None)
        share = record.means["hidden_share"][:, np.argsort(model.order)] if family.hides else None
        other = self.model(replace(archive, series=latent))
        return Adapted(other, errors, archive.forecast, targets, len(path), done, share)

    def _law(
        self, family: Family, archive: Archive, slopes: np.ndarray | None, pilot: _Pilot
    ) -> ErrorModel:
        family = family.widened(archive.truth - pilot.mean, pilot.sd)
        if slopes is None or not self.variance:
            return ErrorModel(family)
        forecast = archive.forecast
        Hf = self.sites.interpolation
        spread = None
        if SPREAD in self.variance:
            spread = to_points(archive.coarse, archive.fine.points, spread=True).weights
        variance = StateVariance.over(self.variance, forecast, archive.coarse, Hf, spread)
        return ErrorModel(family, variance.with_slopes(slopes, forecast))

    def _first_pilot(self, archive: Archive) -> _Pilot:
        """Plain interpolation, with a bias and a spread that a few outliers cannot sway."""
        Hf = self.sites.interpolation
        interpolated = archive.forecast @ Hf.T
        bias, sd = np.zeros((2, Hf.shape[0]))
        for members in archive.fine.points.by_layer.values():
            bias[members], sd[members] = robust_moments(
                archive.truth[:, members] - interpolated[:, members]
            )
        return _Pilot(interpolated + bias, sd, Hf.toarray())


def settled(path: np.ndarray, effective_dates: float) -> bool:
    """Whether each estimate has stopped moving, or now only wanders with the random draws.

    A row holds a round's parameters in posterior deviations, and last the errors' mean log sd.
    """
    steps = np.diff(path[-4:], axis=0)
    if len(steps) < 2:
        return False
    steps[:, -1] *= np.sqrt(2 * effective_dates)
    turned = (steps[1:] * steps[:-1] < 0).any(axis=0)
    last = np.abs(steps[-1])
    return bool((last < np.where(turned, _WANDERING, _STILL)).all())


def _hidden(errors: ErrorModel, archive: Archive, pilot: _Pilot) -> Hidden:
    residuals = archive.truth - pilot.mean
    latent, _ = errors.to_latent(residuals, pilot.sd, errors.spread(archive.forecast))
    return Hidden(errors.family, pilot.mean + latent, errors.family.doubt(archive.truth, residuals))


def _first_latent(
    hidden: Hidden, earlier: np.ndarray | None, pilot: _Pilot, rng: np.random.Generator
) -> np.ndarray:
    """Carry on from the last round's latent values, so far as the observations now allow them."""
    if not hidden.family.hides:
        return hidden.seen
    if earlier is None:
        return hidden.draw(slice(None), pilot.mean, pilot.sd, rng)
    return hidden.draw(slice(None), np.nan_to_num(earlier), pilot.sd / 100, rng)


def _informing(archive: Archive, part: Part) -> np.ndarray:
    """The sites from which a family's parameters are inferred."""
    sites = np.arange(len(archive.fine))[part.sites]
    counts = np.isfinite(archive.truth[:, sites]).sum(axis=0)
    count = np.clip(_MOST_OBSERVATIONS // len(archive.dates), 1, _MOST_SITES)
    shuffled = np.random.default_rng(0).permutation(len(counts))
    return sites[shuffled[np.argsort(-counts[shuffled], kind="stable")[:count]]]


def _pilot_of(
    model: SitesModel, record: Record, archive: Archive, family: Family, rng: np.random.Generator
) -> _Pilot:
    conditionals = [model.conditional(*model.regression(draw, rng)) for draw in record.draws]
    centre = np.mean([conditional.centre for conditional in conditionals], axis=0)
    operator = np.mean([conditional.operator for conditional in conditionals], axis=0)
    sd = np.sqrt(np.mean([conditional.covariance.diagonal for conditional in conditionals], axis=0))

    def alike(sites: np.ndarray) -> float:
        """Squared errors are correlated as the square of the errors are; higher powers less."""
        covariance = np.mean(
            [conditional.covariance.among(sites) for conditional in conditionals], axis=0
        )
        return float(((covariance / np.outer(sd[sites], sd[sites])) ** 2).sum() / len(sites))

    return _Pilot(
        centre + (archive.forecast - model.forecast.mean) @ operator.T,
        sd,
        operator,
        [alike(_informing(archive, part)) for part in family.parts],
        model.effective_dates / len(archive.dates),
    )


def _targets(errors: ErrorModel, archive: Archive, pilot: _Pilot) -> list[Target]:
    """A sampling target for each variable whose errors have any parameter."""
    parts = zip(errors.family.parts, pilot.alike, strict=True)
    return [
        _target(part, errors.variance, archive, pilot, pilot.date_weight / alike)
        for part, alike in parts
        if part.family.parameters or errors.variance
    ]


def _slopes(errors: ErrorModel, mode: Mapping[str, np.ndarray], sites: int) -> np.ndarray | None:
    if not errors.variance or len(parts := errors.family.parts) == 1:
        return mode.get("variance_slope")
    slopes = np.zeros((sites, len(errors.variance.names)))
    for part in parts:
        slopes[part.sites] = mode[f"{part.prefix}variance_slope"]
    return slopes


def _target(
    part: Part, variance: StateVariance | None, archive: Archive, pilot: _Pilot, weight: float
) -> Target:
    present = np.isfinite(archive.truth)
    dates = len(archive.dates)
    sites = _informing(archive, part)
    # Dates that count for nothing round the size up, so that the folds share compiled code.
    step = 2 ** (dates.bit_length() - 3)
    rows = np.arange(-(-dates // step) * step)
    cases = np.ix_(rows % dates, sites)
    forecast = archive.forecast[rows % dates]
    present = present[cases] & (rows < dates)[:, None]
    features = variance.features(forecast)[:, sites] if variance else np.zeros((*present.shape, 0))
    data = MarginData(
        np.where(present, archive.truth[cases], pilot.mean[cases]),
        present,
        pilot.mean[cases],
        pilot.sd[None, sites],
        features - features.mean(axis=0),
        np.float64(weight),
        part.family.margin_extra(forecast[:, part.cells], pilot.operator[sites][:, part.cells]),
    )
    return Target(
        margin_model(part.family.name),
        data,
        f"the {part.prefix.replace('_', ' ')}family",
        part.prefix,
        start=margin_start(data),
        unstored=(*_BY_SITE, "excess_freedom"),
        dims={"variance_slope": ("feature",)},
        coords={"feature": list(variance.names)} if variance else {},
    )


def _transformed_again(archive: Archive, old: Family, new: Family) -> Archive:
    truth = new.transform(old.restore(archive.truth))
    forecast = new.of_forecast.transform(old.of_forecast.restore(archive.forecast))
    return replace(archive, series=truth, forecast=forecast)
