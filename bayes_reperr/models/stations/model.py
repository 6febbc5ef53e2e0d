"""The `ObservationModel` of every fit at fixed sites."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.protocol import Forecast, State
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.matching.pairing import OF_INSTRUMENTS
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.options import Inputs, ReadOptions
from bayes_reperr.archive.space.interpolation import to_points
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.between_layers import between_variables
from bayes_reperr.inference.record import FitRecord, Provenance
from bayes_reperr.inference.sampling.draws import thin
from bayes_reperr.inference.temporal.window import ErrorProcess
from bayes_reperr.models.base import AnalysisOptions, Grids, NewDates, PredictionOptions
from bayes_reperr.models.linear import ByDate, Linearisation, ObservingSystem, Period
from bayes_reperr.models.stations import analysis, importance, linearisation, matching, prediction
from bayes_reperr.models.stations.additions import additions
from bayes_reperr.models.stations.arranging import site_of
from bayes_reperr.models.stations.fitted import StationFit
from bayes_reperr.models.stations.moving import moved
from bayes_reperr.models.stations.operators.lags import error_process
from bayes_reperr.models.stations.protocol import Draw, MapDraw
from bayes_reperr.theory import TwoAttractors


class StationModel(StationFit):
    """`ObservationModel` says what each method does."""

    answers_anywhere = False

    @property
    def grids(self) -> Grids:
        estimate = self.estimate
        noise_sd = None if estimate.kind in OF_INSTRUMENTS else estimate.noise_sd
        return Grids(estimate.fine, estimate.coarse, self.stations.points, noise_sd)

    @property
    def can_move(self) -> bool:
        return self.estimate.kind == "field"

    def covers(self, observations: Observations) -> np.ndarray:
        return observations.rows["site"].isin(self.sites["site"]).to_numpy()

    def can_predict(self, rows: Observations, forecast: Forecast) -> np.ndarray:
        has_site = prediction.requested_sites(self, rows) >= 0
        dates = self.state(forecast).dates if self.layout.is_tabled else forecast.dates
        return has_site if dates.timeless else has_site & (matching.date_of(rows, dates) >= 0)

    def can_move_to(self, places: Points) -> np.ndarray:
        if not self.can_move:
            return np.zeros(len(places), bool)
        return to_points(self.estimate.fine.parts[0], places).inside

    def at_sites(self, sites: Table, options: ReadOptions, notes: Notes) -> FitRecord:
        return moved(self, sites, options, notes)

    def surrogate(self) -> FitRecord:
        from bayes_reperr.models.stations.surrogate import fit_surrogate  # This loads JAX.

        return fit_surrogate(self)

    def collocate(self, rows: Observations, forecast: Forecast, notes: Notes) -> Observations:
        return matching.collocate(self, rows, forecast, notes)

    def match(self, observations: Observations, forecast: Forecast, notes: Notes) -> Observations:
        return matching.match(self, observations, forecast, notes)

    def state(self, forecast: Forecast) -> State:
        return self.state_of(forecast, Notes())

    def predict(
        self,
        rows: Observations,
        forecast: Forecast,
        past: Observations | None,
        options: PredictionOptions,
        notes: Notes,
    ) -> xr.Dataset:
        return prediction.at_rows(self, rows, forecast, past, options, notes)

    def predict_at_sites(
        self,
        forecast: Forecast,
        past: Observations | None,
        options: PredictionOptions,
        notes: Notes,
    ) -> xr.Dataset:
        return prediction.at_every_site(self, forecast, past, options, notes)

    def analyse(
        self,
        observations: Observations,
        background: Forecast,
        options: AnalysisOptions,
        notes: Notes,
    ) -> xr.Dataset:
        return analysis.analyse(self, observations, background, options, notes)

    def typical(self, observations: Observations) -> Observations:
        return self.sites

    def linearise(self, rows: Observations, beside: Observations | None = None) -> Linearisation:
        site = site_of(self, rows)
        if (site < 0).any():
            unknown = listing(np.unique(rows["site"][site < 0]))
            raise InputError(f"These sites are unknown to the fit, at their levels: {unknown}.")
        return linearisation.linearise(self, site)

    def period(
        self, observations: Observations, forecast: Forecast, is_usual: np.ndarray
    ) -> Period:
        state = self.state(forecast)
        observed = np.full((len(state.dates), len(self.stations)), np.nan)
        date = matching.date_of(observations, state.dates)
        observed[date, observations["group"]] = observations["value"]
        return linearisation.period_of(self, self._system, state.dates, state.values, observed)

    def by_date(self, rows: Observations, dates: Dates) -> ByDate:
        site = site_of(self, rows)
        return ByDate(*(array[:, site] for array in linearisation.by_date(self, dates)))

    def archived_states(self) -> State | None:
        if "forecast" not in self.held_out:
            return None
        return State(self.dates, self.held_out["forecast"].values, self.estimate.coarse)

    def archived_period(self) -> Period | None:
        state = self.archived_states()
        if state is None or self.has_new_sites:
            return None
        observed = self.held_out["observed"].values
        return linearisation.period_of(self, self._system, state.dates, state.values, observed)

    def between_variables(self, rows: Observations | None) -> xr.DataArray:
        return between_variables(self.operators, "R_predictive")

    def error_process(self, sites: np.ndarray | None) -> ErrorProcess:
        self.require_temporal("A window")
        return error_process(self.estimate, self.operators, self.network, sites, "R_predictive")

    def check_updatable(self) -> None:
        self.require_temporal("update")

    def updated(self, new: NewDates, inputs: Inputs, notes: Notes) -> FitRecord | None:
        archive, network = additions(self, new, notes)
        if not len(archive.dates):
            return None
        notes.warn(only_cautions=True)
        from bayes_reperr.models.stations.updating import updated  # This loads JAX.

        return updated(self, archive, network, Provenance.continuing(self.summary, inputs, notes))

    def layer_scores(self) -> pd.DataFrame:
        return importance.scores(self.held_out, self.estimate.fine.layers, self.summary.units)

    def attractors(self, draws: int) -> Iterator[TwoAttractors]:
        def dense(draw: Draw) -> TwoAttractors:
            if not isinstance(draw, MapDraw):
                raise InputError(f"The {self.summary.model} model has no true attractor.")
            return draw.attractors()

        parameters, _ = thin(self.posterior, draws)
        return self.estimate.map_draws(dense, parameters[:draws], self.summary.seed)

    @cached_property
    def _system(self) -> ObservingSystem:
        return linearisation.system_of(self)
