"""From what is asked of an archive to an estimate, on all of its dates or on some."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from bayes_reperr.archive.matching.collocation import at_sites
from bayes_reperr.archive.matching.pairing import OF_INSTRUMENTS, Archive
from bayes_reperr.archive.matching.site_archive import SiteArchive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.cycles import Cycles
from bayes_reperr.archive.series.gaps import robust_moments
from bayes_reperr.archive.series.streams import mapped
from bayes_reperr.archive.space.interpolation import to_points
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError
from bayes_reperr.inference.families.by_variable import ByVariable
from bayes_reperr.inference.families.error_model import (
    ErrorModel,
    family_named,
    without_instrument_error,
)
from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.regression.first_look import Pairing
from bayes_reperr.inference.sampling.records import evenly
from bayes_reperr.inference.temporal.structure import Structure, structure_of
from bayes_reperr.models.limits import MOST_DENSE_SITES
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.family_rounds import FamilyReducer
from bayes_reperr.models.stations.gross import Screening, screened
from bayes_reperr.models.stations.mixture.model import MixtureReducer
from bayes_reperr.models.stations.protocol import Model
from bayes_reperr.models.stations.recorded import RecordedModel
from bayes_reperr.models.stations.registry import module_of

Reducer: TypeAlias = Callable[[Archive], Model] | FamilyReducer
_FEWEST_LOOKED_AT, _VALUES_LOOKED_AT = 128, 200_000
"""The terms in time and the spectrum are found from so many sites, or so many values if more."""


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be fitted, where it is observed, and how it becomes a model."""

    archive: Archive
    network: SiteNetwork
    reducer: Reducer
    family: Family = field(default_factory=Family)
    sparse: bool = False
    """Whether covariances between the sites are kept as sparse factors."""
    in_time: bool = False
    """Whether the model finds its own terms in time, and the spectrum of its errors."""
    screening: Screening | None = None
    """The gross errors that were taken out of the archive, if any."""

    @cached_property
    def at_sites(self) -> SiteArchive:
        archive = self.archive
        observed = self.archive.seen_by(self.network.truth_operator)
        return SiteArchive(self.network, observed, archive.forecast, archive.dates)

    def screened(self, spec: ModelSpec, notes: Notes) -> "Problem":
        """Without gross errors, unless the family or the model has its own account of the tails."""
        if self.archive.kind not in OF_INSTRUMENTS or spec.function or spec.of_attractors:
            return self
        is_gaussian = self.family.each(lambda member: member.name == Family.name)
        is_gaussian = np.broadcast_to(is_gaussian, len(self.archive.fine))
        archive, screening = screened(self.archive, self.network.sites, is_gaussian, notes)
        return replace(self, archive=archive, screening=screening)

    def estimate(self, cycles: Sequence[str] = (), dates: np.ndarray | None = None) -> Estimate:
        """The estimate from all the archive's dates, or from some."""
        archive = self.archive if dates is None else self.archive.on(dates)
        archive = self.family.applied_to(archive)
        if self.in_time:
            basis, spectrum = _structure(archive, cycles, self.family)
            archive = replace(archive, spectrum=spectrum)
        else:
            basis = Cycles.over(cycles, archive.dates)
        estimate = estimate_of(archive, self.reducer, basis, self.family)
        return estimate.seen_by(self.network)


def problem_of(
    spec: ModelSpec, archive: Archive, network: SiteNetwork, seed: int, notes: Notes
) -> Problem:
    """Choose the family and the reducer, for an archive that `spec` has prepared."""
    family = _family_of(spec, archive)
    if family.scale:
        family = family.suited_to(archive.truth)
        archive = replace(
            archive,
            series=family.checked(archive.truth, archive.role, notes),
            forecast=family.of_forecast.checked(archive.forecast, "forecast", notes),
            noise_sd=archive.noise_sd * family.each(lambda member: not member.scale),
        )
    network = without_instrument_error(network, family, notes)
    if spec.entry.at_sites and archive.kind == "field":
        archive, network = at_sites(archive, network)
        family = family.at_points(archive.fine.points)
    if spec.of_attractors:
        return Problem(archive, network, MixtureReducer(archive, spec.regimes or 1, spec.map))
    reducer = module_of(spec).reducer(spec, archive, network, seed)
    if spec.of_errors:
        reducer = FamilyReducer.around(reducer, archive, spec.variance, seed)
    if family.scale:
        between = ((network.truth_operator != 0).sum(axis=1) > 1).sum()
        notes.add(between, "sites between fine cells", f"interpolated in {family.scale}")
    sparse = spec.entry.at_sites and _is_sparse(spec, archive, network, notes)
    return Problem(archive, network, reducer, family, sparse, spec.entry.in_time)


def _structure(archive: Archive, cycles: Sequence[str], family: Family) -> Structure:
    """A family has its own account of the tails, and censored values can take no terms."""
    sites = evenly(
        max(_FEWEST_LOOKED_AT, _VALUES_LOOKED_AT // len(archive.dates)), len(archive.fine)
    )
    pairing = Pairing.of(archive, sites)
    if family.hides or family.stretches:
        innovations = _tamed(pairing.innovations, archive.fine.points[sites])
        pairing = replace(pairing, innovations=innovations)
    censors = family.each(lambda member: member.censors).any()
    basis, spectrum = structure_of(pairing, archive.dates, None if censors else cycles)
    if family.hides or family.stretches:
        spectrum = spectrum._replace(kurtosis=3.0)
    return Structure(basis, spectrum)


def estimate_of(archive: Archive, reducer: Reducer, basis: Cycles, family: Family) -> Estimate:
    """Remove the cycles and fit the model, to an archive that the family has transformed."""
    dates = archive.dates
    of_forecast = basis.amplitudes(archive.forecast, dates)
    wild = family.hides or family.stretches
    gappy = isinstance(archive.series, np.ndarray) and np.isnan(archive.series).any()
    if len(basis) and (wild or gappy):
        # On a site's own dates the weather would pass for a cycle. The innovations lack it.
        Hf = to_points(archive.coarse, archive.fine.points).weights
        innovations = archive.truth - archive.forecast @ Hf.T
        layers = archive.fine.points.by_layer.values()
        if wild:
            innovations = _tamed(innovations, archive.fine.points)
        of_innovations = basis.with_gaps(innovations, dates, layers)
        assert of_innovations.gappy
        of_truth = of_forecast @ Hf.T + of_innovations.gappy.coefficients.T
        basis = of_innovations if gappy else basis
    else:
        of_truth = basis.amplitudes(archive.series, dates)
    archive = without_cycles(archive, basis, of_truth, of_forecast)
    if isinstance(reducer, FamilyReducer):
        adapted = reducer(archive, family)
        model: Model = adapted.model
        errors = adapted.errors
        archive = replace(archive, forecast=adapted.forecast)
    else:
        model = reducer(archive)
        errors = ErrorModel(family)
        adapted = None
    if isinstance(model, RecordedModel) and model.mixture and (len(basis) or family.scale):
        raise InputError(
            "A model with regimes or a nonlinear map is not supported with --cycles or with "
            "--family lognormal. Leave those out."
        )
    return Estimate(
        model,
        archive.fine,
        archive.coarse,
        archive.units,
        archive.kind,
        archive.noise_sd,
        archive.forecast.mean(axis=0),
        basis,
        of_truth,
        of_forecast,
        errors,
        adapted,
    )


def without_cycles(
    archive: Archive, cycles: Cycles, of_truth: np.ndarray, of_forecast: np.ndarray
) -> Archive:
    if not len(cycles):
        return archive
    terms = cycles.terms(archive.dates)
    truth = mapped(lambda rows, row_terms: rows - row_terms @ of_truth, archive.series, terms)
    return replace(archive, series=truth, forecast=archive.forecast - terms @ of_forecast)


def _tamed(innovations: np.ndarray, points: Points) -> np.ndarray:
    """Clip to four robust deviations, so that a wild observation cannot pass for a cycle."""
    tamed = innovations.copy()
    for members in points.by_layer.values():
        centre, sd = robust_moments(innovations[:, members])
        tamed[:, members] = innovations[:, members].clip(centre - 4 * sd, centre + 4 * sd)
    return tamed


def _family_of(spec: ModelSpec, archive: Archive) -> Family:
    if spec.families == {Family.name} and not spec.variance:  # Each variable has its own slopes.
        return Family()
    if not archive.fine.layers:
        return family_named(spec.family)()
    members = {
        layer.variable: family_named(spec.family_of(layer.variable))()
        for layer in archive.fine.layers
    }
    return ByVariable.over(members, archive.fine, archive.coarse)


def _is_sparse(spec: ModelSpec, archive: Archive, network: SiteNetwork, notes: Notes) -> bool:
    """Whether to use sparse factors: if asked to, or with too many sites for dense matrices."""
    needs = {
        "a gridded forecast, since P_f is dense": archive.kind != "columns",
        "no instrument error on top of --truth, since the sum has no sparse factor": np.allclose(
            network.sites.instrument_sd**2, network.truth_operator**2 @ archive.noise_sd**2, atol=0
        ),
    }
    if lacking := [need for need, met in needs.items() if not met]:
        if spec.sparse:
            raise InputError(f"--sparse needs {' and '.join(lacking)}.")
        return False
    too_many = len(network.sites) > MOST_DENSE_SITES
    if too_many and not spec.sparse:
        why = f"over {MOST_DENSE_SITES}, so fitted with --sparse"
        notes.add(len(network.sites), "sites", why)
    return spec.sparse or too_many
