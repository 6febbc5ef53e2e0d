"""Swaths that never return to a place, against fixed stations in the same simulated world."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_reperr.archive import training
from bayes_reperr.archive.forecasts.gridded import GriddedForecast
from bayes_reperr.archive.forecasts.sampling import OWN, with_usual
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.inference.families.family import Family
from bayes_reperr.models.anywhere.fitting import sampled
from bayes_reperr.models.anywhere.search import searched
from bayes_reperr.models.spec import ANYWHERE, ModelSpec
from bayes_reperr.models.stations.inference import infer
from bayes_reperr.models.stations.problem import problem_of
from bayes_reperr.systems import Swaths
from bayes_reperr.validation.checks import CONTROLS, FITS, Check, Sampled, convergence

_STATIONS = pd.DataFrame(
    {"site": ["south", "north", "beside"], "lat": [39, 50, 50], "lon": [5, 14, 15.5]}
)
_ENTRIES = {"R_f in the south": (0, 0), "R_f in the north": (1, 1), "R_f 107 km apart": (1, 2)}
_BIASES = {"bias in the south": 0, "bias in the north": 1}
_TIMES = 400
_EACH_PASS = 30
_DRAWS = 60


def moving(seed: int) -> Iterator[Check]:
    system = Swaths(_TIMES, spacing=2.5, memory=0.2, seed=seed)
    options = ReadOptions(instrument_sd=system.instrument_sd)
    lat, lon = _STATIONS[["lat", "lon"]].T.to_numpy()
    fixed = system.reports(np.arange(_TIMES)[:, None], lat, lon)
    fixed["site"] = np.tile(_STATIONS["site"], _TIMES)
    of_stations = _of_stations(system, fixed, options, seed)

    sources = ForecastSources(system.forecast, options)
    observations, climates, *_ = training.anywhere(system.swaths(_EACH_PASS), sources, Notes())
    design, mode = searched(ModelSpec(ANYWHERE), [Family()], observations, seed)
    posterior, samples = sampled(design, mode, observations, mode.terms.moments.totals, seed)
    yield convergence("swaths, the effects' deviations", samples)
    rows = fixed[: len(lat)].assign(
        variable=0, site="", kind="", level=np.nan, instrument_sd=system.instrument_sd
    )
    places = GriddedForecast([climate.layer_field for climate in climates], options.matching).at(
        observations.holding(rows), Notes()
    )[0]
    places = with_usual(places, climates).assign(window=np.inf, **dict.fromkeys(OWN[3:], np.nan))
    bias = posterior.drawn(places, np.random.default_rng(seed), typical=True).bias
    mean, departures, _ = posterior.covariance
    covariances = (
        posterior.covariance._replace(mean=mean + departure, departures=0 * departures)
        for departure in departures.T[:_DRAWS]
    )
    Rf = np.array(
        [
            replace(posterior, covariance=covariance)
            .errors(places)
            .among(np.arange(3), predictive=False)
            for covariance in covariances
        ]
    )

    known = [
        *(system.Rf(lat, lon)[entry] for entry in _ENTRIES.values()),
        *system.bias(lat, lon)[:2],
    ]
    draws = [*(Rf[:, i, j] for i, j in _ENTRIES.values()), *bias[:2]]
    for name, exact, values, other in zip(
        [*_ENTRIES, *_BIASES], known, draws, of_stations, strict=True
    ):
        estimate = Sampled(values.mean(), values.std())
        yield estimate.agrees(FITS, f"swaths: {name}, known value", exact)
        either = Sampled(estimate.value, np.hypot(estimate.error, other.error))
        yield either.agrees(FITS, f"swaths: {name}, as from stations", other.value)
    yield Sampled(draws[0].mean(), draws[0].std()).differs(
        CONTROLS, "swaths: R_f is the same everywhere", known[1]
    )


def _of_stations(
    system: Swaths, table: pd.DataFrame, options: ReadOptions, seed: int
) -> list[Sampled]:
    archive, network, _ = training.at_sites(
        table, ForecastSources(system.forecast, options), Notes()
    )
    operators = infer(
        problem_of(ModelSpec("sites"), archive, network, seed, Notes()), seed=seed
    ).operators
    operators = operators.sel(site=_STATIONS["site"].to_numpy(), site_=_STATIONS["site"].to_numpy())
    entries: list[tuple[str, tuple[int, ...]]] = [
        *(("Rf", entry) for entry in _ENTRIES.values()),
        *(("bias_offset", (i,)) for i in _BIASES.values()),
    ]
    return [
        Sampled.from_interval(
            *(operators[name + end].values[entry] for end in ("", "_lower", "_upper"))
        )
        for name, entry in entries
    ]
