"""The `ObservationModel` of a fit to observations anywhere."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.forecasts.protocol import Forecast, State
from bayes_reperr.archive.io.tables.places import once_each, site_facts
from bayes_reperr.archive.io.tables.requests import kinds
from bayes_reperr.archive.io.tables.table import Table
from bayes_reperr.archive.layout import Layout
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.options import Inputs, ReadOptions
from bayes_reperr.archive.space.points import Points
from bayes_reperr.archive.training.matchups import Matchups
from bayes_reperr.errors import InputError
from bayes_reperr.inference.evaluation.scores import Scores
from bayes_reperr.inference.record import FitRecord, Provenance
from bayes_reperr.inference.sparse_covariance import is_sparse
from bayes_reperr.inference.temporal.window import ErrorProcess
from bayes_reperr.inference.variables import by_variable
from bayes_reperr.models.anywhere import analysis, datasets, linearisation, matching
from bayes_reperr.models.anywhere.estimate import KernelEstimate
from bayes_reperr.models.anywhere.network import SAME_PLACE
from bayes_reperr.models.anywhere.operators import layers_of, operators
from bayes_reperr.models.base import AnalysisOptions, Grids, NewDates, PredictionOptions
from bayes_reperr.models.linear import ByDate, Linearisation, Period, central_patch
from bayes_reperr.models.spec import ANYWHERE, ModelSpec
from bayes_reperr.theory import TwoAttractors


@dataclass(frozen=True, eq=False)
class KernelModel(FitRecord):
    """`ObservationModel` says what each method does."""

    estimate: KernelEstimate

    answers_anywhere = True
    can_move = True

    @cached_property
    def layout(self) -> Layout:
        estimate = self.estimate
        design = estimate.posterior.design
        stations = estimate.network.stations
        if estimate.listed:
            stations = stations.joined(estimate.listed.assign(site=estimate.listed["name"]))
        return Layout(
            stations=stations,
            observed=design.variables,
            state=tuple(climate.layer for climate in estimate.climates),
            calendar=Dates(self.held_out["time"].values).calendar,
            step=design.duration,
            same_place=SAME_PLACE * design.spacing,
            is_tabled=estimate.tabled,
            covariates=estimate.network.latest.covariates,
            climates=estimate.climates,
        )

    @property
    def sites(self) -> Observations:
        return self.estimate.sites

    @property
    def grids(self) -> Grids:
        raise InputError(
            "This needs a fit at fixed sites, and this one is of observations anywhere. Fit the "
            "stations with --model sites."
        )

    def covers(self, observations: Observations) -> np.ndarray:
        return np.ones(len(observations), bool)

    def can_predict(self, rows: Observations, forecast: Forecast) -> np.ndarray:
        return np.ones(len(rows), bool)

    def can_move_to(self, places: Points) -> np.ndarray:
        return np.ones(len(places), bool)

    def at_sites(self, sites: Table, options: ReadOptions, notes: Notes) -> FitRecord:
        """Each site gets every variable, at each of the forecast's levels."""
        network = self.estimate.network
        geometry = self.layout.geometry
        facts = site_facts(sites, geometry, network.latest.covariates, notes)
        places = once_each(sites, facts, geometry, notes)
        if options.instrument_sd is not None:
            places = places.fillna({"instrument_sd": options.instrument_sd})
        places = places.assign(kind=kinds(sites).groupby(sites.text("site")).first())
        rows = layers_of(self.estimate).merge(places.reset_index(), "cross")
        listed = network.completed(network.latest.holding(rows), notes).assign(name=rows["site"])
        network.note_the_remote(listed, "sites", notes)
        estimate = replace(self.estimate, listed=listed)
        at_listed = operators(estimate, self.summary.seed)
        summary = replace(self.summary, sparse=is_sparse(at_listed))
        return replace(self, operators=at_listed, summary=summary, estimate=estimate)

    def surrogate(self) -> FitRecord:
        return self

    def collocate(self, rows: Observations, forecast: Forecast, notes: Notes) -> Observations:
        network = self.estimate.network
        rows = network.completed(rows.assign(row=np.arange(len(rows))), notes)
        rows = matching.with_forecast(self.estimate, rows, forecast, notes)
        rows = rows.where(np.isfinite(rows["forecast"]))
        network.note_the_remote(rows, "observations", notes)
        return rows

    def match(self, observations: Observations, forecast: Forecast, notes: Notes) -> Observations:
        observations = matching.match(self.estimate, observations, forecast, notes)
        self.estimate.network.note_the_remote(observations, "observations", notes)
        return observations

    def state(self, forecast: Forecast) -> State:
        return linearisation.state_of(forecast)

    def predict(
        self,
        rows: Observations,
        forecast: Forecast,
        past: Observations | None,
        options: PredictionOptions,
        notes: Notes,
    ) -> xr.Dataset:
        estimate = self.estimate
        past = self._matched(past, forecast, notes)
        if "forecast" not in rows.rows:
            rows = estimate.network.completed(rows, notes)
            rows = matching.with_forecast(estimate, rows, forecast, notes)
        return datasets.by_row(
            estimate, rows, options.quantiles, past, notes, covariance=options.covariance
        )

    def predict_at_sites(
        self,
        forecast: Forecast,
        past: Observations | None,
        options: PredictionOptions,
        notes: Notes,
    ) -> xr.Dataset:
        if not len(self.sites):
            raise InputError(
                "This fit has no fixed stations. Say where to predict, with --at or --sites."
            )
        past = self._matched(past, forecast, notes)
        dates = forecast.dates[forecast.dates.within(options.start, options.end)]
        if not len(dates):
            raise InputError("The forecast has no date to predict. Check --start and --end.")
        every = pd.DataFrame({"time": dates.values}).merge(self.sites.rows, "cross")
        rows = matching.with_forecast(self.estimate, self.sites.holding(every), forecast, notes)
        return datasets.by_site(
            self.estimate,
            rows,
            dates,
            options.quantiles,
            past,
            notes,
            covariance=options.covariance,
        )

    def analyse(
        self,
        observations: Observations,
        background: Forecast,
        options: AnalysisOptions,
        notes: Notes,
    ) -> xr.Dataset:
        return analysis.analyse(self.estimate, observations, background, options, notes)

    def typical(self, observations: Observations) -> Observations:
        return observations.in_busiest_window()

    def linearise(self, rows: Observations, beside: Observations | None = None) -> Linearisation:
        return linearisation.linearise(self.estimate, rows, beside)

    def period(
        self, observations: Observations, forecast: Forecast, is_usual: np.ndarray
    ) -> Period:
        return linearisation.period_of(self.estimate, observations, forecast, is_usual)

    def by_date(self, rows: Observations, dates: Dates) -> ByDate:
        return linearisation.by_date(self.estimate, rows, dates)

    def archived_states(self) -> State | None:
        return None

    def archived_period(self) -> Period | None:
        return None

    def between_variables(self, rows: Observations | None) -> xr.DataArray:
        """For want of rows and of stations, each platform's last observations stand for them."""
        if rows is None:
            rows = self.sites if len(self.sites) else self.estimate.network.latest
        system = self.linearise(central_patch(rows)).system
        return linearisation.between_variables(system, self.layout.variables)

    def error_process(self, sites: np.ndarray | None) -> ErrorProcess:
        raise InputError(
            "A window needs errors that are a sum of modes, each with one time scale. In the "
            "anywhere model, that scale varies from place to place. Fit the stations with --model "
            "sites."
        )

    def check_updatable(self) -> None:
        """Every such fit keeps its sums."""

    def updated(self, new: NewDates, inputs: Inputs, notes: Notes) -> FitRecord | None:
        assert new.observations is not None
        observations = matching.match(self.estimate, new.observations, new.forecast, notes)
        archive = self.estimate.archive
        news = archive.news(observations, notes) if archive else self._later(observations, notes)
        if not len(news):
            return None
        notes.warn(only_cautions=True)
        from bayes_reperr.models.anywhere import fitting  # This loads JAX.

        estimate = self.estimate
        provenance = Provenance.continuing(self.summary, inputs, notes)
        if archive is None or archive.can_add(news):
            return fitting.updated(self, estimate, news, provenance)
        options = {name: self.summary.settings[name] for name in ("family", "variance", "cycles")}
        whole = archive.with_news(news).observations
        matchups = Matchups(whole, estimate.climates, inputs, estimate.tabled)
        provenance = replace(provenance, choice=self.summary.choice)
        return fitting.fit_matchups(ModelSpec(ANYWHERE, **options), matchups, provenance)

    def layer_scores(self) -> pd.DataFrame:
        scored = by_variable(self.held_out.sel(predictor="fit"))
        rows = {name: asdict(Scores.of(held_out)) for name, held_out in scored.items()}
        return pd.DataFrame.from_dict(rows, "index").drop(columns="log_score")

    def attractors(self, draws: int) -> Iterator[TwoAttractors]:
        raise InputError("The anywhere model has no true attractor.")

    def _later(self, observations: Observations, notes: Notes) -> Observations:
        is_later = observations["day"] > self.estimate.network.latest["day"].max()
        why = "no later than the last of the fit, and so left out, since it keeps no observations"
        notes.add((~is_later).sum(), "observations", why)
        return observations.where(is_later)

    def _matched(
        self, past: Observations | None, forecast: Forecast, notes: Notes
    ) -> Observations | None:
        return None if past is None else matching.match(self.estimate, past, forecast, notes)
