"""A model of an archive's anomalies, together with the cycles that were taken out of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
import xarray as xr

from bayes_reperr.archive.matching.pairing import Archive, Kind
from bayes_reperr.archive.matching.site_archive import SiteArchive
from bayes_reperr.archive.series.cycles import Cycles
from bayes_reperr.archive.series.gaps import robust_moments
from bayes_reperr.archive.series.streams import mapped
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.interpolation import to_points
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.errors import InputError
from bayes_reperr.inference.families.adaptation import Adapted, FamilyReducer
from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.families.law import ErrorLaw
from bayes_reperr.inference.models.protocol import Draw, Model, Parameters
from bayes_reperr.inference.models.recorded import RecordedModel
from bayes_reperr.inference.time import storage
from bayes_reperr.inference.time.law import LawInTime
from bayes_reperr.inference.time.persistence import Persistence
from bayes_reperr.threads import in_parallel

Reducer: TypeAlias = Callable[[Archive], Model] | FamilyReducer
Result = TypeVar("Result")
_IN_TIME: dict[str, Any] = {"persistence": Persistence, "in_time": LawInTime}


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be fitted, where it is observed, and how it becomes a model."""

    archive: Archive
    network: SiteNetwork
    reducer: Reducer
    family: Family = field(default_factory=Family)
    sparse: bool = False
    """Whether covariances between the sites are kept as sparse factors."""

    @cached_property
    def at_sites(self) -> SiteArchive:
        archive, observed = self.archive, self.archive.seen_by(self.network.truth_operator)
        return SiteArchive(self.network, observed, archive.forecast, archive.dates)

    def estimate(self, cycles: Sequence[str] = (), dates: np.ndarray | None = None) -> "Estimate":
        """From all the archive's dates, or from some."""
        archive = self.archive if dates is None else self.archive.on(dates)
        estimate = Estimate.of(self.family.applied_to(archive), self.reducer, cycles, self.family)
        return estimate.seen_by(self.network)


@dataclass(frozen=True, eq=False)
class Estimate:
    """With draws of the model's parameters, this answers for any network."""

    model: Model
    fine: Cells
    coarse: Cells
    units: str
    kind: Kind
    noise_sd: np.ndarray
    forecast_mean: np.ndarray
    """The archive's own mean, about which the bias is expanded."""
    cycles: Cycles
    truth_cycle: np.ndarray
    """(terms, N)."""
    forecast_cycle: np.ndarray
    """(terms, M)."""
    errors: ErrorLaw = field(default_factory=ErrorLaw)
    """The model, the means and the cycles are all of values under its transform."""
    adapted: Adapted | None = None
    """What the fitting of a family left. It is not stored."""
    persistence: Persistence | None = None
    """This and `in_time` are for `grid` and `sites`, from format 5 on."""
    in_time: LawInTime | None = None

    @property
    def model_units(self) -> str:
        return "1" if self.errors.family.scale else self.units

    @classmethod
    def of(
        cls, archive: Archive, reducer: Reducer, cycles: Sequence[str], family: Family
    ) -> "Estimate":
        """The archive has been through the family's transform."""
        basis, dates = Cycles.over(cycles, archive.dates), archive.dates
        of_forecast = basis.amplitudes(archive.forecast, dates)
        wild = family.hides or family.stretches
        gappy = isinstance(archive.series, np.ndarray) and np.isnan(archive.series).any()
        if cycles and (wild or gappy):
            # On a site's own dates the weather would pass for a cycle. The innovations lack it.
            Hf = to_points(archive.coarse, archive.fine.points).weights
            innovations = archive.truth - archive.forecast @ Hf.T
            of_truth = of_forecast @ Hf.T
            for own in archive.fine.points.by_layer.values():  # Only a layer's sites share a cycle.
                series = _tamed(innovations[:, own]) if wild else innovations[:, own]
                of_truth[:, own] += basis.amplitudes(series, dates)
        else:
            of_truth = basis.amplitudes(archive.series, dates)
        archive = without_cycles(archive, basis, of_truth, of_forecast)
        if isinstance(reducer, FamilyReducer):
            adapted = reducer(archive, family)
            model: Model = adapted.model
            errors, archive = adapted.errors, replace(archive, forecast=adapted.forecast)
        else:
            model, errors, adapted = reducer(archive), ErrorLaw(family), None
        if isinstance(model, RecordedModel) and model.mixture and (cycles or family.scale):
            raise InputError(
                "A model with regimes or a nonlinear map is not supported with --cycles or with "
                "--family lognormal. Leave those out."
            )
        return cls(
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

    def seen_by(self, network: SiteNetwork) -> "Estimate":
        return replace(self, errors=self.errors.seen_by(network))

    def known_noise(self, network: SiteNetwork) -> np.ndarray:
        """The covariance of that in the archive's own values at the sites."""
        return ((network.truth_operator * self.noise_sd**2) @ network.truth_operator.T).toarray()

    def added_noise(self, network: SiteNetwork) -> np.ndarray:
        """The variance of any instrument error that the archive's values lack, (sites,)."""
        known = network.truth_operator**2 @ self.noise_sd**2
        return (network.sites.instrument_sd**2 - known).clip(0)

    def added_latent_noise(self, network: SiteNetwork) -> np.ndarray:
        """The latent variance that stretching turns into that."""
        return self.added_noise(network) / self.errors.inflation()

    def draw(self, parameters: Sequence[Parameters], index: int, seed: int) -> Draw:
        """Complete one of the draws, reproducibly."""
        return self.model.draw(parameters[index], np.random.default_rng([seed, 0, index]))

    def map_draws(
        self, function: Callable[[Draw], Result], parameters: Sequence[Parameters], seed: int
    ) -> Iterator[Result]:
        """Complete each draw and apply `function` to it, on all cores."""
        indices = range(len(parameters))
        return in_parallel(lambda index: function(self.draw(parameters, index, seed)), indices)

    def to_tree(self) -> xr.DataTree:
        means = xr.Dataset(
            {
                "forecast_mean": ("coarse_cell", self.forecast_mean),
                "noise_sd": ("fine_cell", self.noise_sd),
                "truth_cycle": (("term", "fine_cell"), self.truth_cycle),
                "forecast_cycle": (("term", "coarse_cell"), self.forecast_cycle),
                "centre": ("term", self.cycles.centre),
                "inverse": (("term", "term_"), self.cycles.inverse),
            },
            attrs={"units": self.units, "kind": self.kind, "cycles": " ".join(self.cycles.names)},
        )
        parts = {"means": means, "fine": self.fine.to_dataset(), "coarse": self.coarse.to_dataset()}
        if not self.errors.gaussian:
            parts["errors"] = self.errors.to_dataset()
        for name in _IN_TIME:
            parts |= {name: storage.to_dataset(own)} if (own := getattr(self, name)) else {}
        return xr.DataTree.from_dict({**parts, "model": self.model.to_tree()})

    @classmethod
    def from_tree(cls, stored: xr.DataTree, model: Model) -> "Estimate":
        parts = stored.children
        means = parts["means"].dataset
        names, coarse = (
            tuple(means.attrs["cycles"].split()),
            Cells.from_dataset(parts["coarse"].dataset),
        )
        return cls(
            model,
            Cells.from_dataset(parts["fine"].dataset),
            coarse,
            means.attrs["units"],
            means.attrs["kind"],
            means["noise_sd"].values,
            means["forecast_mean"].values,
            Cycles(names, means["centre"].values, means["inverse"].values),
            means["truth_cycle"].values,
            means["forecast_cycle"].values,
            ErrorLaw.from_dataset(parts["errors"].dataset, coarse)
            if "errors" in parts
            else ErrorLaw(),
            **{
                name: storage.from_dataset(kind, parts[name].dataset)
                for name, kind in _IN_TIME.items()
                if name in parts
            },
        )


def without_cycles(
    archive: Archive, cycles: Cycles, of_truth: np.ndarray, of_forecast: np.ndarray
) -> Archive:
    if not cycles.names:
        return archive
    terms = cycles.terms(archive.dates)
    truth = mapped(lambda rows, own: rows - own @ of_truth, archive.series, terms)
    return replace(archive, series=truth, forecast=archive.forecast - terms @ of_forecast)


def _tamed(innovations: np.ndarray) -> np.ndarray:
    """Drawn in to four deviations, so that a wild report cannot pass for a cycle."""
    centre, sd = robust_moments(innovations)
    return innovations.clip(centre - 4 * sd, centre + 4 * sd)
