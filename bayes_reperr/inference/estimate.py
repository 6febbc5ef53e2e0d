"""A model of an archive's anomalies, together with the cycles that were taken out of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import xarray as xr

from bayes_reperr.archive.cycles import Cycles
from bayes_reperr.archive.grid import Cells
from bayes_reperr.archive.interpolation import interpolate
from bayes_reperr.archive.network import SiteNetwork
from bayes_reperr.archive.pairing import Archive, Kind
from bayes_reperr.inference.protocol import Draw, Model, Parameters
from bayes_reperr.inference.threads import in_parallel

Reducer: TypeAlias = Callable[[Archive], Model]
Result = TypeVar("Result")


class Plan(NamedTuple):
    """What is to be fitted, where it is observed, and how it becomes a model."""

    archive: Archive
    network: SiteNetwork
    reducer: Reducer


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

    @classmethod
    def of(cls, archive: Archive, reducer: Reducer, cycles: Sequence[str]) -> "Estimate":
        basis, dates = Cycles.over(cycles, archive.dates), archive.dates
        of_forecast = basis.amplitudes(archive.forecast, dates)
        if cycles and np.isnan(archive.truth).any():
            # On a site's own dates the weather would pass for a cycle. The innovations lack it.
            Hf = interpolate(archive.coarse.grid, archive.coarse.index, archive.fine.points).weights
            innovations = archive.truth - archive.forecast @ Hf.T
            of_truth = of_forecast @ Hf.T + basis.amplitudes(innovations, dates)
        else:
            of_truth = basis.amplitudes(archive.truth, dates)
        if cycles:
            truth = archive.truth - basis.terms(dates) @ of_truth
            forecast = archive.forecast - basis.terms(dates) @ of_forecast
            archive = replace(archive, truth=truth, forecast=forecast)
        return cls(
            reducer(archive),
            archive.fine,
            archive.coarse,
            archive.units,
            archive.kind,
            archive.noise_sd,
            archive.forecast.mean(axis=0),
            basis,
            of_truth,
            of_forecast,
        )

    def map_draws(
        self, function: Callable[[Draw], Result], parameters: Sequence[Parameters], seed: int
    ) -> Iterator[Result]:
        """Complete each draw and apply `function` to it, on all cores and reproducibly."""

        def one(index: int) -> Result:
            rng = np.random.default_rng([seed, 0, index])
            return function(self.model.draw(parameters[index], rng))

        return in_parallel(one, range(len(parameters)))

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
        return xr.DataTree.from_dict({**parts, "model": self.model.to_tree()})

    @classmethod
    def from_tree(cls, stored: xr.DataTree, model: type[Model]) -> "Estimate":
        parts = stored.children
        means = parts["means"].dataset
        names = tuple(means.attrs["cycles"].split())
        return cls(
            model.from_tree(parts["model"]),
            Cells.from_dataset(parts["fine"].dataset),
            Cells.from_dataset(parts["coarse"].dataset),
            means.attrs["units"],
            means.attrs["kind"],
            means["noise_sd"].values,
            means["forecast_mean"].values,
            Cycles(names, means["centre"].values, means["inverse"].values),
            means["truth_cycle"].values,
            means["forecast_cycle"].values,
        )
