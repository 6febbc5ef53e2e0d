"""Settle the model, read the archive as that model needs it, and fit it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

from bayes_reperr.archive import training
from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.io.tables.reader import each_read_once
from bayes_reperr.archive.io.tables.table import Table, TableSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.overview import Overview
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.archive.training.matchups import Matchups
from bayes_reperr.archive.training.site_data import SiteData
from bayes_reperr.inference.record import FitRecord, Provenance
from bayes_reperr.models.limits import check_memory_anywhere
from bayes_reperr.models.preflight import Preflight
from bayes_reperr.models.spec import ANYWHERE, ModelSpec


@dataclass(frozen=True, eq=False)
class TrainingSources:
    """With the truth, or else with observations."""

    forecast: ForecastSources
    truth: Source | None
    obs: TableSource | None
    sites: TableSource | None


class TrainingData(NamedTuple):
    spec: ModelSpec
    data: SiteData | Matchups

    def overview(self, notes: Notes) -> Overview:
        if isinstance(self.data, SiteData):
            return Overview.of(*self.data, notes)
        return Overview.of_matchups(self.data, notes)

    def fit(self, provenance: Provenance) -> FitRecord:
        """Only this loads JAX, so bad input has been refused before that wait."""
        if isinstance(self.data, SiteData):
            from bayes_reperr.models.stations.fitting import fit_archive

            return fit_archive(self.spec, self.data.archive, self.data.network, provenance)
        from bayes_reperr.models.anywhere.fitting import fit_matchups

        return fit_matchups(self.spec, self.data, provenance)


def read(
    spec: ModelSpec, sources: TrainingSources, notes: Notes, *, by_default: bool
) -> TrainingData:
    """A model that was taken `by_default` gives way to `anywhere`, if the input calls for that."""
    listed = None
    if sources.sites is not None:
        listed = sources.forecast.options.site_list(sources.sites, notes)
    with each_read_once():
        spec, forecast = _sized_up(spec, sources, listed, notes, by_default)
        data = _read(spec, replace(sources, forecast=forecast), listed, notes)
    data.inputs["sites"] = {"sources": [listed.name], "variable": ""} if listed else None
    return TrainingData(spec, data)


def _sized_up(
    spec: ModelSpec, sources: TrainingSources, listed: Table | None, notes: Notes, by_default: bool
) -> tuple[ModelSpec, ForecastSources]:
    """The model, and the forecast with the places that it is needed around."""
    forecast = sources.forecast
    if spec.name == ANYWHERE:
        return spec, forecast
    may_move = by_default and not forecast.operators
    preflight = Preflight.of(
        forecast.options, forecast.forecast, sources.truth, sources.obs, listed, may_move
    )
    if may_move and (why := preflight.why_anywhere()):
        notes.add(1, "models", f"{ANYWHERE} taken in the place of sites, since {why}")
        return replace(spec, name=ANYWHERE), forecast
    preflight.check_size(spec)
    return spec, replace(forecast, options=replace(forecast.options, around=preflight.places))


def _read(
    spec: ModelSpec, sources: TrainingSources, listed: Table | None, notes: Notes
) -> SiteData | Matchups:
    forecast = sources.forecast
    if sources.obs is None:
        on_sphere = listed is not None and listed.has("lat") and not listed.has("x")
        truth = cast(Source, sources.truth)
        archive, inputs = training.of_fields(
            truth, forecast, notes, spec.needs, on_sphere=on_sphere
        )
        archive = spec.prepare(archive, notes)
        network = forecast.options.network(listed, archive.fine, archive.coarse, notes)
        return SiteData(archive, network, inputs)
    if spec.name == ANYWHERE:
        matchups = training.anywhere(sources.obs, forecast, notes, spec.needs, listed)
        spec.check_observations(matchups.observations)
        check_memory_anywhere(len(matchups.observations))
        return matchups
    data = training.at_sites(sources.obs, forecast, notes, spec.needs, listed)
    return data._replace(archive=spec.prepare(data.archive, notes))
