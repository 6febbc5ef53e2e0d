"""A fit to a fine field, with its operators at other sites."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from bayes_reperr.archive.io.tables.table import TableOptions, TableSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading import Reading
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.errors import InputError
from bayes_reperr.inference.estimate import Estimate
from bayes_reperr.inference.models.protocol import Parameters
from bayes_reperr.inference.models.registry import without_instrument_error
from bayes_reperr.inference.observation.in_time import archived
from bayes_reperr.inference.observation.of_fit import mixture_operators, stored_mixture
from bayes_reperr.inference.operators.at_sites import check_memory, site_operators
from bayes_reperr.inference.operators.average import Average
from bayes_reperr.inference.operators.quantities import with_mixed_units
from bayes_reperr.inference.results.posterior import thin
from bayes_reperr.inference.spec import ModelSpec
from bayes_reperr.inference.time.law import LawInTime
from bayes_reperr.inference.time.modes import tiled

if TYPE_CHECKING:
    from bayes_reperr.inference.results.fit import Fit


def moved(
    fit: "Fit", sites: TableSource, instrument_sd: float | None, table: TableOptions
) -> "Fit":
    """What `Fit.at_sites` gives."""
    if fit._estimate.kind != "field":
        raise InputError(
            "This fit knows the truth only at its own sites. Fit again with the new ones, or "
            "fit the grid model to a fine field."
        )
    by_variable = {}
    if instrument_sd is None:
        instrument_sd = fit.summary.settings["instrument_sd"]
        by_variable = fit.summary.settings.get("instrument_sds", {})
    estimate, notes = fit._estimate, Notes()
    reading = Reading(instrument_sd=instrument_sd, instrument_sds=by_variable, table=table)
    network = reading.network(sites, estimate.fine, estimate.coarse, notes)
    network = without_instrument_error(network, estimate.errors.family, notes)
    estimate = estimate.seen_by(network)
    sizes = len(estimate.fine), len(estimate.coarse), len(network.sites)
    check_memory(*sizes, by_modes=ModelSpec(fit.summary.model).entry.modes)
    parameters, _ = thin(fit.posterior, fit.operators.attrs["draws"])
    mixture, seed, average = stored_mixture(fit.posterior), fit.summary.seed, None
    if estimate.in_time:
        average, law = _in_time_at(fit, estimate, parameters, network)
        estimate = replace(estimate, in_time=law)
    notes.warn()
    new, _ = site_operators(estimate, parameters, network, seed, average)
    new = new.assign(mixture_operators(mixture, network, estimate.units, seed))
    if "leverage" not in fit.operators:  # Formats 1 to 3 go on predicting as they did.
        new = new.drop_vars(["leverage", "operator_share"])
    kept = fit.operators.drop_dims(["site", "site_"])
    operators = with_mixed_units(kept.assign(new.data_vars).assign_attrs(new_sites=1))
    return replace(fit, operators=operators, _estimate=estimate)


def _in_time_at(
    fit: "Fit", estimate: Estimate, parameters: Sequence[Parameters], network: SiteNetwork
) -> tuple[Average, LawInTime]:
    """The folder keeps the archive's values at its own sites alone."""
    assert estimate.persistence
    seed, points = fit.summary.seed, network.sites.points
    noise = estimate.added_latent_noise(network)
    distance, own = points.nearest_in_layer(fit._network.sites.points)
    if fit.has_new_sites or distance.max() > 1e-6 * estimate.fine.grid.spacing:
        average = Average.of(estimate, parameters, network, seed)
        tiles = tiled(points, average.predictive.among)
        return average, LawInTime.unseen(estimate.persistence, tiles, noise)
    average, own = Average.of(fit._estimate, parameters, fit._network, seed), own[:, 0]
    errors = archived(fit._estimate, average.predictive, fit._at_sites, seed)
    tiles = tiled(points, lambda some: average.predictive.among(own[some]))
    shown = errors._replace(
        errors=errors.errors[:, own], present=errors.present[:, own], tiles=tiles
    )
    return replace(average, archived=errors.errors, shown=own), LawInTime.of(shown, noise, seed)
