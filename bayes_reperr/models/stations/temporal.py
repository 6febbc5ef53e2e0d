"""Join the distribution of the observations at one time to the temporal model of its errors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.matching.site_archive import SiteArchive
from bayes_reperr.archive.series.gaps import by_layer
from bayes_reperr.inference.predictive.family import FamilyPredictive
from bayes_reperr.inference.predictive.gaussian import GaussianPredictive
from bayes_reperr.inference.predictive.protocol import Predictive
from bayes_reperr.inference.temporal.archived import Archived
from bayes_reperr.inference.temporal.model import TemporalModel
from bayes_reperr.inference.temporal.modes import tiled
from bayes_reperr.models.stations.estimate import Estimate


def archived(
    estimate: Estimate, latent: GaussianPredictive, archive: SiteArchive, seed: int
) -> Archived:
    """The archive's errors under the distribution that was fitted to it."""
    network, observed, forecast, dates = archive
    rng = np.random.default_rng([seed, 10])
    observations = FamilyPredictive(latent, estimate.errors)
    state = estimate.errors.family.of_forecast.transform(forecast)
    assert latent.leverage
    slopes = (
        np.mean(latent.leverage.share / (1 - latent.leverage.share))
        * estimate.model.effective_dates
    )
    tiles = tiled(network.sites.points, latent.among)
    errors = observations.latent_errors(observed, forecast, dates, [t.sites for t in tiles], rng)
    anomalies = latent.anomalies(state, dates)
    history = Archived.of(dates, anomalies, errors, tiles, float(slopes), rng)
    cycles = estimate.cycles
    drift = (cycles.terms(dates) * cycles.is_drift) @ latent.cycle.T
    history = history._replace(drift=drift, drift_terms=cycles.drift.size)
    cells = estimate.coarse.points
    if not cells.layers:
        return history
    counted = ~cells.each("informs").astype(bool)
    return history._replace(
        weights=counted / by_layer(lambda values: values.std() or 1.0, anomalies, cells)
    )


def departures(
    observations: Predictive, temporal: TemporalModel | None, forecast: np.ndarray, dates: Dates
) -> tuple[np.ndarray, np.ndarray]:
    """What each date adds to the expected observations in `predict`, and multiplies their sd by.

    Both are (dates, sites), on the scale of any transform. The mean's own terms are not in them.
    """
    shifts = []
    sizes = []
    for rows, part in in_parts(observations, temporal, forecast, dates):
        predictive = FamilyPredictive.of(part)
        latent = predictive.latent
        state = predictive.errors.family.of_forecast.transform(forecast[rows])
        shifts.append(predictive.median_shift(forecast[rows], dates[rows]))
        sizes.append(latent.widening(state, dates[rows]) * latent.departure[1])
    return np.vstack(shifts), np.vstack(sizes)


def in_parts(
    observations: Predictive,
    temporal: TemporalModel | None,
    forecast: np.ndarray,
    dates: Dates,
    observed: np.ndarray | None = None,
) -> Iterator[tuple[slice, Predictive]]:
    """Runs of dates, each with a predictive distribution that is for those dates alone.

    Each date is conditioned on the `observed` values, (dates, sites), that came before it.
    """
    if temporal is None or not temporal.clock.can_place(dates):
        yield slice(None), observations
        return
    whole = FamilyPredictive.of(observations)
    errors = None
    latent = whole.latent
    state = whole.errors.family.of_forecast.transform(forecast)
    if observed is not None:
        tiles = [tile.modes.sites for tile in temporal.tiles]
        rng = np.random.default_rng(0)
        errors = whole.latent_errors(observed, forecast, dates, tiles, rng)
        errors /= latent.widening(state, dates)
    for rows, moments in temporal.moments(dates, latent.anomalies(state, dates), errors):
        of_run = replace(latent, moments=moments)
        yield rows, of_run if whole.errors.gaussian else replace(whole, latent=of_run)
