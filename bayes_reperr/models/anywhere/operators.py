"""What operators.nc holds of a fit to observations anywhere: maps, and the stations' operators."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array, hstack

from bayes_reperr.archive.forecasts import sampling
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.archive.space.layers import Layer, common_units, describing
from bayes_reperr.inference import sparse
from bayes_reperr.inference.intervals import PROBABILITY, Interval
from bayes_reperr.inference.quantities import variable, with_interval, with_mixed_units
from bayes_reperr.models.anywhere import neighbours
from bayes_reperr.models.anywhere.estimate import KernelEstimate
from bayes_reperr.models.anywhere.latent import transformed
from bayes_reperr.models.anywhere.posterior import Drawn
from bayes_reperr.models.anywhere.prediction import NEIGHBOURS
from bayes_reperr.threads import in_parallel

MOST_DENSE = 1000
"""With more stations, matrices between them are sparse factors."""
_MOST_DENSE_ENTRIES = 4_000_000
_MAP_POINTS = 8000
_FEWEST_MAP_POINTS = 800
_ROWS_AT_ONCE = 500
_CHANGES = sampling.OWN[3:]
"""The mean field is smoother than any forecast, so its gradient gives way to the usual one."""
_NAMES = {
    "bias": "bias_offset",
    "representation_sd": "representation_sd",
    "correlation_length": "correlation_length",
}


def operators(fit: KernelEstimate, seed: int) -> xr.Dataset:
    posterior = fit.posterior
    variables = fit.posterior.design.variables
    stations = fit.sites
    scales = [
        (layer.variable, f.scale)
        for layer, f in zip(variables, posterior.families, strict=True)
        if f.scale
    ]
    units = "1" if scales else common_units(variables)
    attrs: dict[str, object] = {
        "credible_interval": PROBABILITY,
        "draws": posterior.bias.departures.shape[1],
    }
    if scales:
        attrs["scale"] = "; ".join(
            scale + (f" for {name}" if len(variables) > 1 else "") for name, scale in scales
        )
    parameters = (
        (f, words, getattr(f, name))
        for f in posterior.families
        for name, words in f.parameters.items()
    )
    if words := " ".join(
        f"The {f.name} family's {words} {value:.3g}." for f, words, value in parameters
    ):
        attrs["family"] = words
    if fit.listed:
        attrs["new_sites"] = 1
    dataset = _maps(fit, units, seed)
    if len(stations):
        dataset = xr.merge([dataset, _at_stations(fit, stations, units, seed)])
    return with_mixed_units(dataset.assign_attrs(attrs))


def site_labels(stations: Observations) -> dict[str, xr.Variable]:
    """As in any joint fit, a site is one variable at one level of a station."""
    labels = stations.coordinates("site")
    names = stations["name" if "name" in stations.rows else "site"].astype(object)
    if "variable" not in labels:
        return labels | {"site": xr.Variable("site", names)}
    identities = zip(names, labels["variable"].values, stations["level"], strict=True)
    sites = [
        f"{name}:{Layer(quantity, level=None if np.isnan(x) else x).label}"
        for name, quantity, x in identities
    ]
    return labels | {
        "site": xr.Variable("site", np.array(sites, dtype=object)),
        "station": xr.Variable("site", names),
    }


def layers_of(fit: KernelEstimate) -> pd.DataFrame:
    """The `variable` and the `level` of each observed layer that the forecast has."""
    held = [climate.layer for climate in fit.climates]
    variables = enumerate(fit.posterior.design.variables)
    rows = [
        (index, held[position].level)
        for index, observed in variables
        for position in describing(held, observed)
    ]
    return pd.DataFrame(rows, columns=["variable", "level"]).astype({"level": float})


def _in_the_mean(fit: KernelEstimate, observations: Observations) -> Observations:
    """At the archive's mean forecast, at no time in particular, and on the families' scales."""
    observations = observations.assign(day=0.0, window=np.inf)
    if fit.tabled:  # Its mean is known at the stations alone. A NaN stands for the usual one.
        forecast = np.zeros(len(observations))
        for members, climate in zip(observations.by_variable, fit.climates, strict=True):
            distance, cell = (
                x[:, 0] for x in climate.grid.nearest(observations.points[members], 1)
            )
            forecast[members] = np.where(distance == 0, climate.mean[cell], np.nan)
        observations = observations.assign(forecast=forecast)
    else:
        known = observations.rows.filter(like="covariate ")
        observations = sampling.sampled(
            observations, [climate.layer_field for climate in fit.climates]
        )[0]
        observations = sampling.with_usual(
            observations.holding(observations.rows.fillna(known)), fit.climates
        )
    return transformed(fit.posterior.families, observations)


def _intervals(
    fit: KernelEstimate, observations: Observations, seed: int, *, typical: bool
) -> dict[str, Interval]:
    tails = (1 - PROBABILITY) / 2, (1 + PROBABILITY) / 2
    observations = observations.holding(
        observations.rows.drop(columns=["day", *_CHANGES], errors="ignore")
    )

    def of_run(start: int) -> np.ndarray:
        rng = np.random.default_rng([seed, 22, start])
        rows = np.arange(len(observations))[start : start + _ROWS_AT_ONCE]
        drawn = np.array(fit.posterior.drawn(observations.where(rows), rng, typical=typical))
        return np.array([drawn.mean(axis=-1), *np.quantile(drawn, tails, axis=-1)])

    summaries = np.concatenate(
        list(in_parallel(of_run, range(0, len(observations), _ROWS_AT_ONCE))), axis=-1
    )
    return {name: Interval(*summaries[:, index]) for index, name in enumerate(Drawn._fields)}


def _maps(fit: KernelEstimate, units: str, seed: int) -> xr.Dataset:
    """Maps of the bias and the error on a lattice over the domain, for a typical platform."""
    design = fit.posterior.design
    layers = layers_of(fit)
    lattice = _lattice(fit.climates[0].grid, max(_MAP_POINTS // len(layers), _FEWEST_MAP_POINTS))
    places = pd.DataFrame(lattice.points.positions, columns=design.geometry.names)
    rows = layers.merge(places, "cross").assign(site="", kind="", instrument_sd=np.nan)
    observations = _in_the_mean(fit, Observations(rows, design.geometry, design.variables))
    dims = ["map_layer", *(f"map_{name}" for name in places)]
    shape = (len(layers), *lattice.shape)

    arrays = {
        "far_from_data_map": variable(
            "far_from_data", fit.network.remoteness(observations)[1].astype("i1"), "1"
        )
    }
    for name, interval in _intervals(fit, observations, seed, typical=True).items():
        map_units = design.geometry.units if name == "correlation_length" else units
        with_bounds = with_interval(_NAMES[name], interval, map_units)
        arrays |= {
            key.replace(_NAMES[name], f"{name}_map"): array for key, array in with_bounds.items()
        }
    labels = {
        f"map_{name}": xr.Variable(
            f"map_{name}", axis, lattice.points.coordinates("cell")[name].attrs
        )
        for name, axis in zip(places, _axes(lattice), strict=True)
    }
    for name in ("variable", "units"):
        texts = [getattr(design.variables[index], name) for index in layers["variable"]]
        labels[f"map_{name}"] = xr.Variable("map_layer", np.array(texts, dtype=object))
    labels["map_level"] = xr.Variable("map_layer", layers["level"].to_numpy())
    return xr.Dataset(
        {name: (dims, x.values.reshape(shape), x.attrs) for name, x in arrays.items()}, labels
    )


def _lattice(grid: Grid, count: int) -> Grid:
    """The centres of about so many equal parts of the box that holds a grid."""
    positions = grid.unwrapped(grid.points.positions)
    low = positions.min(axis=0)
    span = np.ptp(positions, axis=0)
    step = (span[span > 0].prod() / count) ** (1 / max((span > 0).sum(), 1))
    counts = (span / step).round().astype(int).clip(1 + (span > 0), count)
    ends = low + span / counts / 2, low + span - span / counts / 2
    return Grid.from_axes(grid.geometry, list(map(np.linspace, *ends, counts)))


def _axes(lattice: Grid) -> list[np.ndarray]:
    return [np.unique(axis) for axis in lattice.points.positions.T]


def _at_stations(fit: KernelEstimate, stations: Observations, units: str, seed: int) -> xr.Dataset:
    observations = _in_the_mean(fit, stations)
    design = fit.posterior.design
    arrays = {
        "instrument_sd": variable(
            "instrument_sd", np.nan_to_num(observations["instrument_sd"]), units
        )
    }
    for name, interval in _intervals(fit, observations, seed, typical=False).items():
        interval_units = design.geometry.units if name == "correlation_length" else units
        arrays |= with_interval(_NAMES[name], interval, interval_units)
    labels = site_labels(stations)
    labels["site_"] = xr.Variable("site_", labels["site"].values)
    dataset = xr.Dataset(
        arrays | _covariances(fit, observations.assign(**dict.fromkeys(_CHANGES, np.nan)), units),
        labels,
    )
    if fit.tabled or any(family.scale for family in fit.posterior.families):
        return dataset
    return xr.merge([dataset, _linear(fit, observations, units)])


def _covariances(
    fit: KernelEstimate, observations: Observations, units: str
) -> dict[str, xr.Variable]:
    errors = fit.posterior.errors(observations)
    design = fit.posterior.design
    arrays = {}
    scale = np.sqrt(fit.posterior.inflation(observations))
    every = np.arange(len(observations))
    rank = neighbours.ranks(errors.marks, 0 * every)
    for name in ("Rf", "R_predictive"):

        def among(blocks: np.ndarray, predictive: bool = name != "Rf") -> np.ndarray:
            block_scale = scale[blocks]
            return np.asarray(
                block_scale[..., None]
                * errors.among(blocks, predictive=predictive)
                * block_scale[..., None, :]
            )

        if len(observations) <= MOST_DENSE:
            arrays[name] = variable(name, among(every), units)
            continue
        blocks = neighbours.conditioning(
            errors.marks, 0 * every, rank, design.spacing / design.distance, NEIGHBOURS
        )
        arrays |= sparse.to_variables(
            f"{name}_whitening", neighbours.whitening(among, blocks, len(every))
        )
        arrays[f"{name}_diagonal"] = variable(
            f"{name}_diagonal", among(every[:, None]).ravel(), units
        )
        arrays["site_rank"] = variable("site_rank", rank, units)
    return arrays


def _linear(fit: KernelEstimate, observations: Observations, units: str) -> xr.Dataset:
    """Plain interpolation and the corrected operator, on the cells that they use."""
    climates = [
        climate for climate in fit.climates if climate.layer.role in ("forecast", "predictor")
    ]
    layer_fields = [climate.layer_field for climate in climates]
    slopes = {
        "Hf": {"forecast": np.ones(len(observations))},
        "HGp": fit.posterior.sensitivities(
            observations.holding(observations.rows.drop(columns="day"))
        ),
    }
    by_operator = {
        name: sampling.operators(observations, layer_fields, of_operator, 0)
        for name, of_operator in slopes.items()
    }
    used = [
        np.unique(np.r_[plain.indices, corrected.indices])
        for plain, corrected in zip(*by_operator.values(), strict=True)
    ]
    parts = [Cells(climate.grid, columns) for climate, columns in zip(climates, used, strict=True)]
    cells = Cells.stacked(parts, [climate.layer for climate in climates])
    mean = np.concatenate(
        [climate.mean[columns] for climate, columns in zip(climates, used, strict=True)]
    )
    arrays = {"forecast_mean": variable("forecast_mean", mean, units)}
    for name, layers in by_operator.items():
        matrix: csr_array = hstack(
            [of_layer[:, columns] for of_layer, columns in zip(layers, used, strict=True)], "csr"
        )
        if np.prod(matrix.shape) <= _MOST_DENSE_ENTRIES:
            arrays[name] = variable(name, matrix.toarray(), units)
        else:
            arrays |= sparse.to_variables(f"{name}_sparse", matrix)
    return xr.Dataset(arrays, cells.coordinates("coarse_cell"))
