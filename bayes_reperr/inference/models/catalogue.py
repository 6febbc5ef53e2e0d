"""Choose a model, by name or as the user's own."""

from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np

from bayes_reperr.archive.matching.collocation import at_sites
from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.modes import cropped
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.estimate import Plan, Reducer
from bayes_reperr.inference.families.adaptation import FamilyReducer
from bayes_reperr.inference.families.options import Extensions, without_instrument_error
from bayes_reperr.inference.mixtures.components import Map
from bayes_reperr.inference.mixtures.model import FLEXIBLE, MixtureReducer
from bayes_reperr.inference.models.dense import reduce_dense
from bayes_reperr.inference.models.grid import GridModel, GridReducer
from bayes_reperr.inference.models.recorded import RecordedModel
from bayes_reperr.inference.models.site_reducer import SitesReducer, Stencil
from bayes_reperr.inference.models.sites import SitesModel
from bayes_reperr.inference.models.spectra import FORMS
from bayes_reperr.inference.models.spectral import SpectralModel
from bayes_reperr.inference.models.spectral_reducer import SpectralReducer
from bayes_reperr.inference.models.user import UserModel, check_map, load_function, reduce_user
from bayes_reperr.inference.operators import check_memory
from bayes_reperr.inference.protocol import Model

STORED: dict[str, type[Model]] = {
    "grid": GridModel,
    "sites": SitesModel,
    "spectral": SpectralModel,
    "dense": RecordedModel,
    "user": RecordedModel,
}
"""The class that reads each model back from a result folder."""


@dataclass(frozen=True)
class Choice:
    name: str
    form: str | None = None
    function: UserModel | None = None
    extensions: Extensions = field(default_factory=Extensions)
    sparse: bool = False

    @classmethod
    def of(
        cls,
        model: str | PathLike[str] | UserModel | None,
        form: str | None,
        extensions: Extensions | None = None,
        *,
        reports: bool = False,
    ) -> "Choice":
        """By default, the model is the one that takes the data and the extensions."""
        extensions = extensions or Extensions()
        usual = "sites" if reports or extensions.of_errors else "grid"
        model = model or ("dense" if extensions.of_attractors else usual)
        if form is not None and (model != "spectral" or form not in FORMS):
            raise InputError(f"--form goes with --model spectral, and is one of: {listing(FORMS)}.")
        if callable(model):
            return cls("user", None, model, extensions)
        if str(model).endswith(".py"):
            return cls(
                "user", None, load_function(Path(model).expanduser(), "model", "data"), extensions
            )
        names = [name for name in STORED if name != "user"]
        if model not in names:
            raise InputError(f"There is no model '{model}'. Choose {listing(names)} or a FILE.py.")
        return cls(str(model), form, None, extensions)

    @property
    def takes_gaps(self) -> bool:
        return self.name not in ("grid", "spectral") and not self.extensions.of_attractors

    @property
    def takes_streams(self) -> bool:
        return self.name in ("grid", "spectral") and self.extensions.family == "gaussian"

    def prepare(self, archive: Archive, notes: Notes) -> Archive:
        """The part of an archive that the model can take."""
        if self.name == "grid" and archive.noise_sd.any():
            raise InputError(
                "The grid model takes the truth as exact. Leave out --truth-noise-sd, or use the "
                "sites, spectral or dense model."
            )
        return cropped(archive, notes) if self.name == "spectral" else archive

    def plan(self, archive: Archive, network: SiteNetwork, seed: int, notes: Notes) -> Plan:
        needed = {"grid": "a fine field, with --truth", "spectral": "a fine field, with --truth"}
        if archive.kind == "columns":
            needed |= dict.fromkeys(("dense", "user"), "a gridded forecast")
        if archive.kind != "field" and self.name in needed:
            raise InputError(f"The {self.name} model needs {needed[self.name]}. Use --model sites.")
        if self.sparse and self.name != "sites":
            raise InputError("--sparse needs --model sites.")
        extensions = self.extensions
        archive, family = extensions.applied(archive, notes)
        network = without_instrument_error(network, family, notes)
        reducer: Reducer = reduce_dense
        if self.function:
            reducer = partial(reduce_user, self.function)
        elif extensions.of_attractors:
            if callable(extensions.map):
                check_map(extensions.map, archive)
            reducer = MixtureReducer(archive, extensions.regimes or 1, extensions.map)
        elif self.name == "grid":
            reducer = GridReducer(archive.fine, archive.coarse)
        elif self.name == "spectral":
            reducer = SpectralReducer(self.form)
        elif self.name == "sites":
            if archive.kind == "field":
                archive, network = at_sites(archive, network)
            reducer = SitesReducer(network.forecast_operator, Stencil.suiting(archive), seed)
            if extensions.of_errors:
                reducer = FamilyReducer(reducer, extensions.variance)
        if family.scale:
            between = ((network.truth_operator != 0).sum(axis=1) > 1).sum()
            notes.add(between, "sites between fine cells", "predicted as their geometric mean")
        sparse = self.name == "sites" and self._is_sparse(archive, network, notes)
        return Plan(archive, network, reducer, family, sparse)

    def _is_sparse(self, archive: Archive, network: SiteNetwork, notes: Notes) -> bool:
        """If asked for, or if dense matrices would not fit."""
        gaussian = self.extensions.family == "gaussian" and not self.extensions.variance
        needs = {
            "--family gaussian, without --variance": gaussian,
            "a gridded forecast": archive.kind != "columns",
            "no instrument error on top of --truth": np.allclose(
                network.sites.instrument_sd**2,
                network.truth_operator**2 @ archive.noise_sd**2,
                atol=0,
            ),
        }
        if lacking := [need for need, met in needs.items() if not met]:
            if self.sparse:
                raise InputError(f"--sparse needs {' and '.join(lacking)}.")
            return False
        try:
            check_memory(len(archive.fine), len(archive.coarse), len(network.sites))
        except InputError:
            why = "too many for dense matrices in this memory, so fitted with --sparse"
            notes.add(len(network.sites) * (not self.sparse), "sites", why)
            return True
        return self.sparse


def chosen_map(map: str | PathLike[str] | Map | None) -> Map | str | None:
    """The user's function, the name of the flexible map, or nothing for a linear one."""
    if map is None or map == "linear":
        return None
    if callable(map):
        return map
    if str(map).endswith(".py"):
        return load_function(Path(map).expanduser(), "forecast_map", "truth")
    if map != FLEXIBLE:
        raise InputError(f"There is no map '{map}'. Choose linear, {FLEXIBLE} or a FILE.py.")
    return FLEXIBLE
