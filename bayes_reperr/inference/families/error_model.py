"""A family together with any dependence of its variance on the state."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pkgutil import resolve_name
from typing import Any

import numpy as np
import xarray as xr

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.families.by_variable import ByVariable
from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.families.registry import FAMILIES
from bayes_reperr.inference.families.variance import StateVariance
from bayes_reperr.inference.sampling.target import Parameters


def family_named(name: str) -> type[Family]:
    return resolve_name(f"{__package__}.{FAMILIES[name].source}")  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class ErrorModel:
    family: Family = field(default_factory=Family)
    variance: StateVariance | None = None

    @property
    def gaussian(self) -> bool:
        return self.family.name == Family.name and self.variance is None

    @property
    def stretches(self) -> bool:
        """Whether the errors of the transformed observations differ from the latent errors."""
        return self.family.stretches or self.variance is not None

    def seen_by(self, network: SiteNetwork) -> "ErrorModel":
        if self.gaussian:
            return self
        variance = self.variance and replace(self.variance, operator=network.truth_operator)
        return ErrorModel(self.family.at_points(network.sites.points), variance)

    def spread(self, forecast: np.ndarray) -> np.ndarray:
        """s(x_f), which broadcasts to (dates, sites)."""
        return self.variance(forecast) if self.variance else np.ones((1, 1))

    def to_latent(
        self, errors: np.ndarray, sd: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The latent errors behind those of transformed observations, and the log Jacobian."""
        normal, log_slope = self.family.relax(errors / (sd * spread))
        return sd * normal, log_slope - np.log(spread)

    def from_latent(self, latent: np.ndarray, sd: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return sd * spread * self.family.stretch(latent / sd)

    def covariance(self, latent: np.ndarray, parameters: Parameters) -> np.ndarray:
        """R_f averaged over the forecast's states (HN 25), for one posterior draw."""
        covariance = self.family.at(parameters).covariance(latent)
        return covariance * self.variance.overlap if self.variance else covariance

    def widening(self, ratios: np.ndarray) -> np.ndarray:
        """From a draw's latent variances over the usual, a factor for the observations' covariance.

        The latent values were made with each site's deviation held at its estimate. They respond
        only in part to the true one, so a draw's departure from the usual stands for a larger one.
        """
        return ratios ** (1 / self.family.response - 1)

    def inflation(self, parameters: Parameters | None = None) -> np.ndarray:
        """The error variance for a latent variance of one. It broadcasts to the sites."""
        family = self.family if parameters is None else self.family.at(parameters)
        of_family = family.each(lambda member: member.hermite @ member.hermite)
        return of_family * self.variance.mean_square if self.variance else of_family

    def to_dataset(self) -> xr.Dataset:
        stored = self.variance.to_dataset() if self.variance else xr.Dataset()
        family = self.family
        if not isinstance(family, ByVariable):
            return stored.assign_attrs(as_attrs(family))
        members = {variable: as_attrs(member) for variable, member in family.members.items()}
        labels = {"member": ("point", family.labels), "cell_member": ("cell", family.of_cells)}
        return stored.assign(labels).assign_attrs(members=json.dumps(members))

    @classmethod
    def from_dataset(cls, stored: xr.Dataset, cells: Cells) -> "ErrorModel":
        variance = StateVariance.from_dataset(stored, cells) if "slopes" in stored else None
        if "members" not in stored.attrs:
            return cls(from_attrs(stored.attrs), variance)
        members = {key: from_attrs(x) for key, x in json.loads(stored.attrs["members"]).items()}
        return cls(
            ByVariable(members, stored["member"].values, stored["cell_member"].values), variance
        )


def as_attrs(family: Family) -> dict[str, Any]:
    return {"family": family.name, **asdict(family)}


def from_attrs(attrs: Mapping[Any, Any]) -> Family:
    numbers = {name: float(value) for name, value in attrs.items() if name != "family"}
    return family_named(attrs["family"])(**numbers)


def without_instrument_error(network: SiteNetwork, family: Family, notes: Notes) -> SiteNetwork:
    """An instrument error in the observations' own units means nothing on a transformed scale."""
    if not family.scale:
        return network
    sites = network.sites
    kept = sites.instrument_sd * family.at_points(sites.points).each(
        lambda member: not member.scale
    )
    why = f"not used, since the {family.name} family has its own scale"
    notes.add((kept != sites.instrument_sd).sum(), "instrument errors", why)
    return replace(network, sites=replace(sites, instrument_sd=kept))
