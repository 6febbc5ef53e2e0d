"""A fit with its operators at other sites."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.families.error_model import without_instrument_error
from bayes_reperr.inference.quantities import with_mixed_units
from bayes_reperr.inference.record import FitRecord
from bayes_reperr.inference.sampling.draws import for_means, thin
from bayes_reperr.inference.sampling.target import Parameters
from bayes_reperr.inference.temporal.model import TemporalModel
from bayes_reperr.inference.temporal.modes import tiled
from bayes_reperr.models.limits import check_memory
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.fitted import StationFit
from bayes_reperr.models.stations.operators.at_sites import site_operators
from bayes_reperr.models.stations.operators.average import Average
from bayes_reperr.models.stations.operators.lags import with_lags
from bayes_reperr.models.stations.predictive import mixture_operators, stored_mixture
from bayes_reperr.models.stations.temporal import archived


def moved(fit: StationFit, sites: Table, options: ReadOptions, notes: Notes) -> FitRecord:
    """A fit to a fine field, with its operators at other sites."""
    if options.instrument_sd is None:
        settings = fit.summary.settings
        options = replace(
            options,
            instrument_sd=settings["instrument_sd"],
            instrument_sds=settings["instrument_sds"],
        )
    estimate = fit.estimate
    network = options.network(sites, estimate.fine, estimate.coarse, notes)
    network = without_instrument_error(network, estimate.errors.family, notes)
    estimate = estimate.seen_by(network)
    sizes = len(estimate.fine), len(estimate.coarse), len(network.sites)
    check_memory(*sizes, by_modes=ModelSpec(fit.summary.model).entry.modes)
    parameters, _ = thin(fit.posterior, fit.operators.attrs["draws"])
    mixture = stored_mixture(fit.posterior)
    seed = fit.summary.seed
    new, _ = site_operators(estimate, parameters, network, seed)
    if estimate.in_time:
        temporal = _in_time_at(fit, estimate, for_means(parameters), network)
        estimate = replace(estimate, in_time=temporal)
        new = with_lags(estimate, new, network)
    new = new.assign(mixture_operators(mixture, network, estimate.units, seed))
    if "leverage" not in fit.operators:  # Formats 1 to 3 go on predicting as they did.
        new = new.drop_vars(["leverage", "operator_share"])
    kept = fit.operators.drop_dims(["site", "site_"])
    operators = with_mixed_units(kept.assign(new.data_vars).assign_attrs(new_sites=1))
    return replace(fit, operators=operators, estimate=estimate)


def _in_time_at(
    fit: StationFit, estimate: Estimate, parameters: Sequence[Parameters], network: SiteNetwork
) -> TemporalModel:
    """The folder keeps the archive's values at its own sites alone."""
    assert estimate.persistence
    assert estimate.in_time
    seed = fit.summary.seed
    points = network.sites.points
    noise = estimate.added_latent_noise(network)
    distance, nearest = points.nearest_in_layer(fit.network.sites.points)
    if fit.has_new_sites or distance.max() > 1e-6 * estimate.fine.grid.spacing:
        average = Average.of(estimate, parameters, network, seed)
        tiles = tiled(points, average.predictive.among)
        return TemporalModel.unseen(estimate.in_time, estimate.persistence.spectra, tiles, noise)
    average = Average.of(fit.estimate, parameters, fit.network, seed)
    nearest = nearest[:, 0]
    errors = archived(fit.estimate, average.predictive, fit.archive, seed)
    tiles = tiled(points, lambda sites: average.predictive.among(nearest[sites]))
    shown = errors._replace(
        errors=errors.errors[:, nearest],
        present=errors.present[:, nearest],
        drift=np.asarray(errors.drift)[:, nearest],
        tiles=tiles,
    )
    return TemporalModel.of(shown, noise, seed)
