"""From the model that was asked for to the code that fits it, and that reads it back.

`spec.MODELS` names each model's module, which defines two functions:

    reducer(spec, archive, network, seed)   gives a function from an archive's dates to a Model
    from_tree(stored)                       undoes that Model's `to_tree`
"""

from dataclasses import replace
from importlib import import_module
from types import ModuleType

import numpy as np
import xarray as xr

from bayes_reperr.archive.matching.collocation import at_sites
from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.errors import InputError
from bayes_reperr.inference.estimate import Problem
from bayes_reperr.inference.families.adaptation import FamilyReducer
from bayes_reperr.inference.families.by_variable import ByVariable
from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.families.law import family_named
from bayes_reperr.inference.models.mixture.model import MixtureReducer
from bayes_reperr.inference.models.protocol import Model
from bayes_reperr.inference.operators.at_sites import check_memory
from bayes_reperr.inference.spec import ModelSpec


def problem_of(
    spec: ModelSpec, archive: Archive, network: SiteNetwork, seed: int, notes: Notes
) -> Problem:
    """For an archive that `spec` has prepared."""
    family = _family_of(spec, archive)
    if family.scale:
        family = family.suited_to(archive.truth)
        archive = replace(
            archive,
            series=family.checked(archive.truth, archive.role, notes),
            forecast=family.of_forecast.checked(archive.forecast, "forecast", notes),
            noise_sd=archive.noise_sd * family.each(lambda own: not own.scale),
        )
    network = without_instrument_error(network, family, notes)
    if spec.entry.at_sites and archive.kind == "field":
        archive, network = at_sites(archive, network)
        family = family.at_points(archive.fine.points)
    if spec.of_attractors:
        return Problem(archive, network, MixtureReducer(archive, spec.regimes or 1, spec.map))
    reducer = _module(spec).reducer(spec, archive, network, seed)
    if spec.of_errors:
        reducer = FamilyReducer.around(reducer, archive, spec.variance, seed)
    if family.scale:
        between = ((network.truth_operator != 0).sum(axis=1) > 1).sum()
        notes.add(between, "sites between fine cells", f"interpolated in {family.scale}")
    sparse = spec.entry.at_sites and _is_sparse(spec, archive, network, notes)
    return Problem(archive, network, reducer, family, sparse)


def stored_model(name: str, stored: xr.DataTree) -> Model:
    return _module(ModelSpec(name)).from_tree(stored)  # type: ignore[no-any-return]


def without_instrument_error(network: SiteNetwork, family: Family, notes: Notes) -> SiteNetwork:
    """An instrument error in the reports' own units means nothing on a transformed scale."""
    if not family.scale:
        return network
    sites = network.sites
    kept = sites.instrument_sd * family.at_points(sites.points).each(lambda own: not own.scale)
    why = f"not used, since the {family.name} family has its own scale"
    notes.add((kept != sites.instrument_sd).sum(), "instrument errors", why)
    return replace(network, sites=replace(sites, instrument_sd=kept))


def _family_of(spec: ModelSpec, archive: Archive) -> Family:
    if spec.families == {Family.name}:
        return Family()
    if not archive.fine.layers:
        return family_named(spec.family)()
    members = {
        one.variable: family_named(spec.family_of(one.variable))() for one in archive.fine.layers
    }
    return ByVariable.over(members, archive.fine, archive.coarse)


def _module(spec: ModelSpec) -> ModuleType:
    return import_module(f"{__package__}.{spec.entry.module}")


def _is_sparse(spec: ModelSpec, archive: Archive, network: SiteNetwork, notes: Notes) -> bool:
    """If asked for, or if dense matrices would not fit."""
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
    try:
        check_memory(len(archive.fine), len(archive.coarse), len(network.sites))
    except InputError:
        why = "too many for dense matrices in this memory, so fitted with --sparse"
        notes.add(len(network.sites) * (not spec.sparse), "sites", why)
        return True
    return spec.sparse
