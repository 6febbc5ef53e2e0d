"""A model of an archive's anomalies, together with the cycles that were taken out of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import xarray as xr

from bayes_reperr.archive.matching.pairing import Kind
from bayes_reperr.archive.series.cycles import Cycles, Drift
from bayes_reperr.archive.series.gappy_terms import GappyTerms
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.families.error_model import ErrorModel
from bayes_reperr.inference.sampling.target import Parameters
from bayes_reperr.inference.temporal import storage
from bayes_reperr.inference.temporal.model import TemporalModel
from bayes_reperr.inference.temporal.persistence import Persistence
from bayes_reperr.models.stations.protocol import Draw, Model
from bayes_reperr.threads import in_parallel

if TYPE_CHECKING:
    from bayes_reperr.models.stations.family_rounds import Adapted

Result = TypeVar("Result")
_IN_TIME: dict[str, Any] = {"persistence": Persistence, "in_time": TemporalModel}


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
    errors: ErrorModel = field(default_factory=ErrorModel)
    """The model, the means and the cycles are all of values under its transform."""
    adapted: "Adapted | None" = None
    """What the fitting of a family left. It is not stored."""
    persistence: Persistence | None = None
    """This and `in_time` are for `grid` and `sites`, from format 5 on."""
    in_time: TemporalModel | None = None

    @property
    def model_units(self) -> str:
        return "1" if self.errors.family.scale else self.units

    def seen_by(self, network: SiteNetwork) -> "Estimate":
        return replace(self, errors=self.errors.seen_by(network))

    def known_noise(self, network: SiteNetwork) -> np.ndarray:
        """The covariance of the known noise in the archive's values at the sites."""
        return ((network.truth_operator * self.noise_sd**2) @ network.truth_operator.T).toarray()

    def added_noise(self, network: SiteNetwork) -> np.ndarray:
        """The variance of any instrument error that the archive's values lack, (sites,)."""
        known = network.truth_operator**2 @ self.noise_sd**2
        return (network.sites.instrument_sd**2 - known).clip(0)

    def added_latent_noise(self, network: SiteNetwork) -> np.ndarray:
        """The latent variance that the copula transform turns into `added_noise`."""
        return self.added_noise(network) / self.errors.inflation()

    def errors_of_bias(self, draws: int, seed: int) -> np.ndarray:
        """What the terms in time add to draws of the bias, at sites with gaps: (draws, sites)."""
        gappy = self.cycles.gappy
        return gappy.errors_of_average(draws, seed) if gappy else np.zeros((draws, 1))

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
            attrs={
                "units": self.units,
                "kind": self.kind,
                "cycles": " ".join(self.cycles.names),
                "drift": list(self.cycles.drift),
                "inflation": self.cycles.inflation,
                "usual_variance": self.cycles.usual_variance,
            },
        )
        parts = {"means": means, "fine": self.fine.to_dataset(), "coarse": self.coarse.to_dataset()}
        if self.cycles.gappy:
            parts["gappy_terms"] = storage.to_dataset(self.cycles.gappy)
        if not self.errors.gaussian:
            parts["errors"] = self.errors.to_dataset()
        for name in _IN_TIME:
            parts |= (
                {name: storage.to_dataset(temporal)} if (temporal := getattr(self, name)) else {}
            )
        return xr.DataTree.from_dict({**parts, "model": self.model.to_tree()})

    @classmethod
    def from_tree(cls, stored: xr.DataTree, model: Model) -> "Estimate":
        parts = stored.children
        means = parts["means"].dataset
        names = tuple(means.attrs["cycles"].split())
        size, *period = means.attrs["drift"]
        cycles = Cycles(
            names,
            means["centre"].values,
            means["inverse"].values,
            Drift(int(size), *period),
            float(means.attrs["inflation"]),
            float(means.attrs["usual_variance"]),
            storage.from_dataset(GappyTerms, parts["gappy_terms"].dataset)
            if "gappy_terms" in parts
            else None,
        )
        coarse = Cells.from_dataset(parts["coarse"].dataset)
        return cls(
            model,
            Cells.from_dataset(parts["fine"].dataset),
            coarse,
            means.attrs["units"],
            means.attrs["kind"],
            means["noise_sd"].values,
            means["forecast_mean"].values,
            cycles,
            means["truth_cycle"].values,
            means["forecast_cycle"].values,
            ErrorModel.from_dataset(parts["errors"].dataset, coarse)
            if "errors" in parts
            else ErrorModel(),
            **{
                name: storage.from_dataset(kind, parts[name].dataset)
                for name, kind in _IN_TIME.items()
                if name in parts
            },
        )
