"""Analyse observations anywhere. Each is compared with the background at its own time."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr
from scipy.sparse import hstack

from bayes_reperr.archive import memory
from bayes_reperr.archive.dates import Dates, nearest_among
from bayes_reperr.archive.forecasts import sampling
from bayes_reperr.archive.forecasts.climate import Climate, forecast_correlations
from bayes_reperr.archive.forecasts.protocol import Forecast
from bayes_reperr.archive.matching.times import TimeMatching, usual_step
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations, days_of
from bayes_reperr.archive.series.cycles import Cycles
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import common_units
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.errors import InputError
from bayes_reperr.inference.analysis import backgrounds, on_grids
from bayes_reperr.inference.analysis.tapered import Tapered, fitted_cutoff
from bayes_reperr.inference.families.by_variable import ByVariable
from bayes_reperr.inference.families.error_model import ErrorModel
from bayes_reperr.inference.predictive.family import FamilyPredictive
from bayes_reperr.inference.predictive.gaussian import DensePredictive
from bayes_reperr.inference.quantities import with_mixed_units
from bayes_reperr.inference.sampling.diagnostics import rhat
from bayes_reperr.inference.states.family_chain import FamilyStates
from bayes_reperr.models.anywhere.estimate import KernelEstimate
from bayes_reperr.models.anywhere.linearisation import whole_grids
from bayes_reperr.models.anywhere.matching import match
from bayes_reperr.models.anywhere.prediction import Prediction
from bayes_reperr.models.base import AnalysisOptions
from bayes_reperr.theory.linalg import square_root

_FEWEST_PAIRS = 10
_DRAWS = 400


def analyse(
    estimate: KernelEstimate,
    observations: Observations,
    background: Forecast,
    options: AnalysisOptions,
    notes: Notes,
) -> xr.Dataset:
    _check_supported(estimate, options)
    posterior = estimate.posterior
    if not estimate.tabled:
        observations = _within_reach(
            observations, background.dates, posterior.design.duration, notes
        )
    observations = match(estimate, observations, background, notes)
    estimate.network.note_the_remote(observations, "observations", notes)
    fields = [
        layer_field
        for layer_field in background.layer_fields
        if layer_field.layer.role == "forecast"
    ]
    dates = observations.dates if background.dates.timeless else background.dates
    cells = whole_grids(fields)
    date = nearest_among(dates.days, observations["day"])
    most = np.bincount(date).max()
    memory.require(
        5 * most**2 + 5 * len(dates) * len(cells),
        f"An analysis of {len(dates)} dates, with up to {most} observations each,",
        "Thin the observations, or take fewer dates with --start and --end.",
    )
    analysis = np.hstack([field.values for _, field in fields]) + np.zeros((len(dates), 1))
    sd = 0 * analysis  # It keeps the background's gaps.
    innovation = np.zeros(len(observations))
    residual = np.zeros(len(observations))
    B, roots = _background_error(estimate, options, cells, dates, notes)
    for index, root in enumerate(roots):
        members = np.flatnonzero(date == index)
        if not len(members):
            sd[index] += np.linalg.norm(root, axis=1)
            continue
        batch = observations.where(members)
        prediction = Prediction.of(posterior, batch)
        operators = background.operators(batch, posterior.sensitivities(batch), index)
        H = hstack(operators[: len(fields)], "csr")
        innovation[members] = batch["value"] - prediction.alone.mean
        weights, precision = _weighted(prediction, B.seen_by(root, H), innovation[members], notes)
        increment, analysis_sd = B.update(root, H, weights, precision)
        analysis[index] += increment
        sd[index] += analysis_sd
        residual[members] = innovation[members] - H @ increment
    notes.add(len(dates) - len(set(date)), "dates", "without observations, left as the background")
    arrays: dict[str, xr.DataArray] = {}
    for name, values in {"analysis": analysis, "analysis_sd": sd}.items():
        by_variable = on_grids.by_variable(name, values, cells, fields)
        arrays |= (
            by_variable if len(by_variable) > 1 else dict.fromkeys([name], *by_variable.values())
        )
    dataset = xr.Dataset(arrays, {"time": dates.values, **_labels(observations)})
    units = common_units(observations.variables) or "1"
    for name, values in {"innovation": innovation, "residual": residual}.items():
        dataset[name] = "report", values, {"long_name": on_grids.MEANINGS[name], "units": units}
    return with_mixed_units(dataset)


def _check_supported(estimate: KernelEstimate, options: AnalysisOptions) -> None:
    if options.true_state:
        raise InputError("--true-state needs a Gaussian fit to a fine field. Leave it out.")
    if scales := [family.scale for family in estimate.posterior.families if family.scale]:
        raise InputError(
            f"This fit's errors are those of {scales[0]}, and the anywhere model knows the "
            "background's error only in the original units. Use predict --at, or fit the stations "
            "with --model sites."
        )


def _weighted(
    prediction: Prediction, of_background: np.ndarray, innovation: np.ndarray, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the precision that `Tapered.update` takes. `of_background` is H B H'.

    Under other families than the Gaussian, H dx = L u is sampled, where L L' = H B H'. The state
    depends on the observations through u alone, so the weights are L^+' E[u], and the precision is
    L^+' (I - Cov[u]) L^+.
    """
    whitening = prediction.whitening(np.zeros(len(innovation), int))[1]
    root = np.linalg.inv(whitening.toarray())
    R = root @ root.T
    if all(family.name == "gaussian" for family in prediction.posterior.families):
        precision = np.linalg.inv(of_background + R)
        return precision @ innovation, precision
    L = square_root(of_background)
    inverse = np.linalg.pinv(L, 1e-6)
    draws = _drawn(prediction, L, R, innovation, notes) @ inverse.T
    reduction = inverse @ L - np.atleast_2d(np.cov(draws.T))
    return inverse.T @ draws.mean(axis=0), inverse.T @ reduction @ inverse


def _drawn(
    prediction: Prediction, root: np.ndarray, R: np.ndarray, innovation: np.ndarray, notes: Notes
) -> np.ndarray:
    """Posterior draws of the background's error at the observations, (draws, observations)."""
    count = len(innovation)
    zeros = np.zeros(count)
    date = Dates(np.zeros(1))
    latent = DensePredictive(
        zeros, np.eye(count), zeros, Cycles.over((), date), np.zeros((count, 0)), R
    )
    members = {str(index): family for index, family in enumerate(prediction.posterior.families)}
    family = ByVariable(members, prediction.observations["variable"], np.full(count, -1))
    states = FamilyStates(
        FamilyPredictive(latent, ErrorModel(family)), root, np.arange(count), zeros
    )
    draws = states.sample(innovation[None], date, _DRAWS, np.random.default_rng(0), zeros[None])
    with np.errstate(divide="ignore", invalid="ignore"):
        unmixed = (rhat(draws) > 1.1).sum()
    notes.add(
        unmixed, "observations", "roughly analysed, since their chains have an R-hat over 1.1"
    )
    return draws.reshape(-1, count)


def _labels(observations: Observations) -> dict[str, object]:
    return {
        "report_time": ("report", observations["time"]),
        "platform": ("report", observations["site"].astype(object)),
        **observations.coordinates("report", "report_"),
    }


def _within_reach(
    observations: Observations, dates: Dates, usual: float, notes: Notes
) -> Observations:
    """An observation up to half a step outside the backgrounds' period takes the nearest one."""
    if dates.timeless or dates.calendar == "steps":
        return observations
    is_outside = sampling.time_weights(days_of(observations["time"]), dates).sum(axis=0) == 0
    if not is_outside.any():
        return observations
    step_in_minutes = 1440 * (usual_step(dates) if len(dates) > 1 else usual)
    matching = TimeMatching(tolerance=step_in_minutes / 2)
    moved = sampling.in_windows(observations.where(is_outside), dates, matching, notes)
    return observations.where(~is_outside).joined(moved)


def _background_error(
    estimate: KernelEstimate, options: AnalysisOptions, cells: Cells, dates: Dates, notes: Notes
) -> tuple[Tapered, Iterable[np.ndarray]]:
    """The taper of the background-error covariance B, and a root of B on each date."""
    places = cells.grid.geometry.cartesian(cells.points.positions)
    cutoffs = [] if options.localisation is None else [options.localisation]
    if options.members:
        return Tapered(places, cutoffs), _ensemble_roots(options.members, cells, dates)
    if options.matrix is not None:
        root = backgrounds.matrix_root(options.matrix, cells, cells.layers, None, notes)
        return Tapered(places, cutoffs), [root] * len(dates)
    distance, correlation = forecast_correlations(estimate.climates)
    if len(distance) >= _FEWEST_PAIRS:
        cutoffs.append(fitted_cutoff(distance, correlation))
    if not cutoffs:
        raise InputError(
            "The archive is too short to give the background's correlations. Give --localisation."
        )
    why = (
        "taken from the archive's forecasts, with their variance and with a correlation that ends "
        f"at {min(cutoffs):.4g} {cells.grid.geometry.units}; --ensemble gives your own"
    )
    notes.add(1, "background errors", why)
    return Tapered(places, cutoffs), [_climate_root(estimate.climates, cells)] * len(dates)


def _ensemble_roots(
    members: Sequence[Forecast], cells: Cells, dates: Dates
) -> Iterator[np.ndarray]:
    no_sites = Sites(np.zeros(0), cells.points[:0], np.zeros(0))
    values = np.array([member.state(cells, no_sites, Notes()).values for member in members])
    values[:, :, np.isnan(values).all(axis=(0, 1))] = 0
    for rows, root in backgrounds.ensemble_roots(values, members[0].dates, dates):
        yield from [root] * len(rows)


def _climate_root(climates: Sequence[Climate], cells: Cells) -> np.ndarray:
    """A column for each layer, which holds the archive's deviation at the nearest known cell."""
    climates = [climate for climate in climates if climate.layer.role == "forecast"]
    root = np.zeros((len(cells), len(climates)))
    for index, members in cells.points.by_layer.items():
        climate = climates[index]
        known = np.flatnonzero(np.isfinite(climate.sd))
        _, nearest = cells.points[members].nearest(climate.grid.points[known])
        root[members, index] = climate.sd[known[nearest[:, 0]]]
    return root
