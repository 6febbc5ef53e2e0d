"""Predictions as `predict` writes them: along the rows of a table, or by date and site."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from bayes_reperr.archive import memory
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.space.layers import common_units
from bayes_reperr.inference import sparse
from bayes_reperr.inference.quantities import to_the, with_mixed_units
from bayes_reperr.models.anywhere import neighbours
from bayes_reperr.models.anywhere.estimate import KernelEstimate
from bayes_reperr.models.anywhere.operators import site_labels
from bayes_reperr.models.anywhere.prediction import Prediction
from bayes_reperr.models.datasets import (
    WHITENING,
    attributes,
    distance_to_data,
    joined_whitening,
    row_labels,
)


def by_row(
    fit: KernelEstimate,
    rows: Observations,
    levels: Sequence[float],
    past: Observations | None,
    notes: Notes,
    *,
    covariance: bool,
) -> xr.Dataset:
    """Predictions along the rows. A row without a forecast is NaN, and has no entries in W."""
    posterior = fit.posterior
    units = common_units(rows.variables)
    factors = []
    arrays: dict[str, np.ndarray] = {"quantiles": np.full((len(rows), len(levels)), np.nan)}
    for members, prediction in _predictions(fit, rows, past):
        mean, sd, quantiles, extras = prediction.margins.describe(levels)
        for name, values in {"mean": mean, "sd": sd, "quantiles": quantiles, **extras}.items():
            arrays.setdefault(name, np.full(len(rows), np.nan))[members] = values
        if covariance:
            W = prediction.whitening(rows["day"][members])[1]
            stretched = np.array([family.stretches for family in posterior.families])[
                rows["variable"][members]
            ]
            scale = np.where(stretched, sd / (prediction.alone.sd * prediction.margins.width), 1)
            factors.append((members, sparse.columns_over(W, scale)))
    dataset = xr.Dataset(
        {
            name: (
                ("report", "quantile")[: x.ndim],
                x,
                attributes(name, "1" if name in extras else units),
            )
            for name, x in arrays.items()
        },
        row_labels(rows) | {"quantile": list(levels)},
    )
    distance = fit.network.note_the_remote(rows, "rows", notes)
    dataset["distance_to_data"] = distance_to_data(distance, rows.geometry)
    dataset = with_mixed_units(dataset)
    return dataset.assign(joined_whitening(factors, len(rows))) if covariance else dataset


def by_site(
    fit: KernelEstimate,
    rows: Observations,
    dates: Dates,
    levels: Sequence[float],
    past: Observations | None,
    notes: Notes,
    *,
    covariance: bool,
) -> xr.Dataset:
    """Predictions by date and site. The rows are all the fit's sites on one date after another."""
    labels = site_labels(fit.sites)
    shape = (len(dates), len(fit.sites))
    if covariance:
        memory.require(
            3 * shape[0] * shape[1] ** 2,
            "A covariance for each date",
            "Use --at, for a sparse one.",
        )
    flat = by_row(fit, rows, levels, past, notes, covariance=covariance)
    dataset = xr.Dataset(coords={"time": dates.values, "quantile": list(levels), **labels})
    for name, array in flat.items():
        if "report" in array.dims and name != "distance_to_data":
            dataset[name] = (
                ("time", "site", *array.dims[1:]),
                array.values.reshape(*shape, *array.shape[1:]),
                array.attrs,
            )
    if covariance:
        W = sparse.from_variables(WHITENING, flat)
        matrices = np.full((*shape, shape[1]), np.nan)
        for date, present in enumerate(np.isfinite(dataset["mean"].values)):
            members = date * shape[1] + np.flatnonzero(present)
            root = np.linalg.inv(W[members][:, members].toarray())
            matrices[date][np.ix_(present, present)] = root @ root.T
        units = to_the(
            2, "1" if any(f.scale for f in fit.posterior.families) else common_units(rows.variables)
        )
        dataset["covariance"] = ("time", "site", "site_"), matrices, attributes("covariance", units)
        dataset["site_"] = labels["site"].values
    return with_mixed_units(dataset)


def _predictions(
    fit: KernelEstimate, rows: Observations, past: Observations | None
) -> Iterator[tuple[np.ndarray, Prediction]]:
    present = np.flatnonzero(np.isfinite(rows["forecast"]))
    for run in neighbours.in_runs(rows["day"][present]):
        yield present[run], Prediction.of(fit.posterior, rows.where(present[run]), past)
