"""From the model that was asked for to the code that fits it, and that reads it back."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bayes_reperr.archive.matching.collocation import at_sites
from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.errors import InputError
from bayes_reperr.inference.estimate import Problem, Reducer
from bayes_reperr.inference.families.adaptation import FamilyReducer
from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.families.law import FAMILIES
from bayes_reperr.inference.models.dense import reduce_dense
from bayes_reperr.inference.models.grid import GridModel, GridReducer
from bayes_reperr.inference.models.mixture.model import MixtureReducer
from bayes_reperr.inference.models.protocol import Model
from bayes_reperr.inference.models.recorded import RecordedModel
from bayes_reperr.inference.models.sites.model import SitesModel
from bayes_reperr.inference.models.sites.reducer import RegressorCounts, SitesReducer
from bayes_reperr.inference.models.spectral.model import SpectralModel
from bayes_reperr.inference.models.spectral.reducer import SpectralReducer
from bayes_reperr.inference.models.user import check_map, load_function, reduce_user
from bayes_reperr.inference.operators.at_sites import check_memory
from bayes_reperr.inference.spec import ModelSpec

STORED: dict[str, type[Model]] = {
    "grid": GridModel,
    "sites": SitesModel,
    "spectral": SpectralModel,
    "dense": RecordedModel,
    "user": RecordedModel,
}
"""The class that reads each model back from a result folder."""


def problem_of(
    spec: ModelSpec, archive: Archive, network: SiteNetwork, seed: int, notes: Notes
) -> Problem:
    """For an archive that `spec` has prepared."""
    family = Family()
    if spec.family != "gaussian":
        family = FAMILIES[spec.family]().suited_to(archive.truth)
        archive = replace(
            archive,
            series=family.checked(archive.truth, archive.role, notes),
            forecast=family.checked(archive.forecast, "forecast", notes),
            noise_sd=archive.noise_sd * (not family.scale),
        )
    network = without_instrument_error(network, family, notes)
    if spec.name == "sites" and archive.kind == "field":
        archive, network = at_sites(archive, network)
    reducer = _reducer(spec, archive, network, seed)
    if family.scale:
        between = ((network.truth_operator != 0).sum(axis=1) > 1).sum()
        notes.add(between, "sites between fine cells", "predicted as their geometric mean")
    sparse = spec.name == "sites" and _is_sparse(spec, archive, network, notes)
    return Problem(archive, network, reducer, family, sparse)


def without_instrument_error(network: SiteNetwork, family: Family, notes: Notes) -> SiteNetwork:
    """An instrument error in the reports' own units means nothing on a transformed scale."""
    if not family.scale:
        return network
    given = (network.sites.instrument_sd > 0).sum()
    notes.add(
        given, "instrument errors", f"not used, since the {family.name} family has its own scale"
    )
    return replace(
        network, sites=replace(network.sites, instrument_sd=np.zeros(len(network.sites)))
    )


def _reducer(spec: ModelSpec, archive: Archive, network: SiteNetwork, seed: int) -> Reducer:
    if own := spec.function:
        return partial(
            reduce_user, load_function(own, "model", "data") if isinstance(own, Path) else own
        )
    if spec.of_attractors:
        map = spec.map
        map = load_function(map, "forecast_map", "truth") if isinstance(map, Path) else map
        if callable(map):
            check_map(map, archive)
        return MixtureReducer(archive, spec.regimes or 1, map)
    if spec.name == "grid":
        return GridReducer(archive.fine, archive.coarse)
    if spec.name == "spectral":
        return SpectralReducer(spec.form)
    if spec.name == "sites":
        reducer = SitesReducer(network.forecast_operator, RegressorCounts.suiting(archive), seed)
        return FamilyReducer(reducer, spec.variance) if spec.of_errors else reducer
    return reduce_dense


def _is_sparse(spec: ModelSpec, archive: Archive, network: SiteNetwork, notes: Notes) -> bool:
    """If asked for, or if dense matrices would not fit."""
    needs = {
        "--family gaussian, without --variance": spec.family == "gaussian" and not spec.variance,
        "a gridded forecast": archive.kind != "columns",
        "no instrument error on top of --truth": np.allclose(
            network.sites.instrument_sd**2, network.truth_operator**2 @ archive.noise_sd**2, atol=0
        ),
    }
    if lacking := [need for need, met in needs.items() if not met]:
        if spec.sparse:
            raise InputError(f"--sparse needs {' and '.join(lacking)}.")
        return False
    try:
        check_memory(len(archive.fine), len(archive.coarse), len(network.sites))
    except InputError:
        why = "too many for dense matrices in this memory, so fitted with --sparse"
        notes.add(len(network.sites) * (not spec.sparse), "sites", why)
        return True
    return spec.sparse
