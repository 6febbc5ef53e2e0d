"""A fit at fixed sites, with the views of it that its predictions and analyses share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.protocol import Forecast, State
from bayes_reperr.archive.layout import Layout
from bayes_reperr.archive.matching.site_archive import SiteArchive
from bayes_reperr.archive.matching.times import usual_step
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.space.network import SiteNetwork, connect
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.errors import InputError
from bayes_reperr.inference.evaluation.gross_errors import as_reported
from bayes_reperr.inference.record import FitRecord
from bayes_reperr.inference.temporal.model import TemporalModel
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.estimate import Estimate

_SAME_PLACE = 1e-3
"""Places within this share of the forecast's spacing are the same."""


@dataclass(frozen=True, eq=False)
class StationFit(FitRecord):
    estimate: Estimate

    @property
    def has_new_sites(self) -> bool:
        """Whether it was moved, so that `held_out` is for other sites than the operators."""
        return "new_sites" in self.operators.attrs

    @property
    def spec(self) -> ModelSpec:
        """What was asked of a fit with a built-in model."""
        summary = self.summary
        options = {name: summary.settings[name] for name in ("family", "variance", "cycles")}
        return ModelSpec(summary.model, sparse=summary.sparse, **options)

    @property
    def is_joint(self) -> bool:
        return bool(self.estimate.fine.layers)

    @cached_property
    def dates(self) -> Dates:
        """The dates that the fit held out, which for `grid` and `sites` are all its own."""
        return Dates(self.held_out["time"].values)

    @cached_property
    def stations(self) -> Sites:
        operators = self.operators
        geometry = self.estimate.fine.grid.geometry
        points = Points(geometry, np.column_stack([operators[name] for name in geometry.names]))
        if layers := self.estimate.fine.layers:
            layer = operators["layer"].values if len(layers) > 1 else np.zeros(len(points), int)
            points = replace(points, layer=layer, layers=layers)
        names = operators["site"].values.astype(object)
        return Sites(names, points, operators["instrument_sd"].values)

    @cached_property
    def network(self) -> SiteNetwork:
        estimate = self.estimate
        if estimate.kind == "field":
            return connect(self.stations, estimate.fine, estimate.coarse, Notes())
        return SiteNetwork.direct(self.stations, csr_array(self.operators["Hf"].values))

    @property
    def temporal(self) -> TemporalModel | None:
        """The temporal model, if any. Times that were paired by day may differ in their hour."""
        model = self.estimate.in_time
        if model and self.summary.settings["match_days"]:
            hour = self.dates.days[-1] % 1
            return replace(model, clock=model.clock._replace(time_of_day=hour))
        return model

    @property
    def observed(self) -> np.ndarray:
        """The archive's observations, with any that were screened out: (dates, sites)."""
        return as_reported(self.held_out).values

    @property
    def archive(self) -> SiteArchive:
        return SiteArchive.of(self.held_out, self.network)

    @cached_property
    def layers(self) -> tuple[Layer, ...]:
        """The observed layers. That of a fit which is not joint goes by the forecast's name."""
        name = self.summary.inputs["forecast"]["variable"]
        return self.estimate.fine.layers or (Layer(name, units=self.summary.units, source=name),)

    @cached_property
    def sites(self) -> Observations:
        """A row for each site, with its station's name, its `layer`, and its index as `group`."""
        stations = self.stations
        variables = {layer.variable: layer for layer in self.layers}
        rows = pd.DataFrame(stations.points.positions, columns=stations.points.geometry.names)
        rows = rows.assign(site="", variable=0, level=np.nan, layer=0, group=rows.index)
        for index, members in stations.points.by_layer.items():
            layer = self.layers[index]
            rows.loc[members, "site"] = stations.stations(index).names
            rows.loc[members, ["variable", "layer"]] = list(variables).index(layer.variable), index
            rows.loc[members, "level"] = np.nan if layer.level is None else layer.level
        return Observations(rows, stations.points.geometry, tuple(variables.values()))

    @cached_property
    def layout(self) -> Layout:
        summary = self.summary
        coarse = self.estimate.coarse
        (layer, *_) = self.layers
        only_forecast = Layer(layer.source, "forecast", units=layer.units)
        observed_name = (summary.inputs.get("obs") or summary.inputs["truth"])["variable"]
        spacing = coarse.grid.spacing if len(coarse.grid.points) > 1 else 1.0
        return Layout(
            stations=self.sites,
            observed=self.estimate.fine.layers or (replace(layer, variable=observed_name),),
            state=coarse.layers or (only_forecast,),
            calendar=self.dates.calendar,
            step=usual_step(self.dates),
            same_place=_SAME_PLACE * spacing,
            is_tabled=self.estimate.kind == "columns",
            covariates=summary.settings["covariates"],
            aliases=()
            if self.is_joint
            else (summary.settings["var"] or layer.variable, observed_name),
        )

    def state_of(self, forecast: Forecast, notes: Notes) -> State:
        return forecast.state(self.estimate.coarse, self.stations, notes)

    def require_temporal(self, what: str) -> None:
        if not self.estimate.in_time:
            raise InputError(
                f"{what} needs a fit that models its errors in time, and this one does not. Fit "
                "the archive again, with the grid or the sites model."
            )
