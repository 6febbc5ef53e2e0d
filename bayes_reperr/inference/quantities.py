"""The names, dimensions, units and meanings of the variables in operators.nc."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_reperr.archive.units import squared
from bayes_reperr.inference.intervals import PROBABILITY, Accumulator, Interval


class OperatorEntry(NamedTuple):
    dims: str
    power: int
    """The power to which the archive's units are raised."""
    meaning: str


QUANTITIES = {
    "Rf": OperatorEntry("site site_", 2, "observation error covariance seen by the forecast"),
    "R_predictive": OperatorEntry("site site_", 2, "Rf plus the uncertainty of the operator"),
    "Rf_lagged": OperatorEntry(
        "lag site site_", 2, "covariance of errors that are some steps apart"
    ),
    "lag_correlation": OperatorEntry(
        "lag site", 0, "correlation of a site's errors some steps apart"
    ),
    "Rf_diagonal": OperatorEntry("site", 2, "variances in Rf"),
    "R_predictive_diagonal": OperatorEntry("site", 2, "variances in R_predictive"),
    "R_latent_diagonal": OperatorEntry("site", 2, "variances in R_latent"),
    "operator_share": OperatorEntry(
        "site", 0, "share of R_predictive that is due to uncertain slopes"
    ),
    "leverage": OperatorEntry("coarse_cell coarse_cell_", -2, "measure of an unusual forecast"),
    "site_rank": OperatorEntry(
        "site", 0, "place in the order that makes the sparse factors triangular"
    ),
    "R_latent": OperatorEntry(
        "site site_", 2, "R_predictive of the family's latent Gaussian values"
    ),
    "Rf_average": OperatorEntry(
        "site site_", 2, "mean over the forecast's states of Rf given the state"
    ),
    "H": OperatorEntry("site fine_cell", 0, "interpolation of the truth"),
    "Rf_star": OperatorEntry(
        "site site_", 2, "effective error covariance under plain interpolation"
    ),
    "representation_sd": OperatorEntry("site", 1, "standard deviation of the representation error"),
    "correlation_length": OperatorEntry(
        "site", 1, "distance at which the correlated error falls to 1/e"
    ),
    "far_from_data": OperatorEntry("site", 0, "1 where no observation of the archive is near"),
    "instrument_sd": OperatorEntry("site", 1, "standard deviation of the instrument error"),
    "Hf": OperatorEntry("site coarse_cell", 0, "plain interpolation"),
    "HGp": OperatorEntry("site coarse_cell", 0, "corrected observation operator"),
    "forecast_mean": OperatorEntry("coarse_cell", 1, "mean forecast of the archive"),
    "bias_offset": OperatorEntry("site", 1, "bias of plain interpolation at the mean forecast"),
    "bias_slope": OperatorEntry("site coarse_cell", 0, "change of that bias with the forecast"),
    "bias_cycle": OperatorEntry("site term", 1, "change of that bias with each harmonic"),
    "term_mean": OperatorEntry("term", 0, "mean of each harmonic over the archive"),
    "expected_innovation": OperatorEntry("site", 1, "climatological mean of the innovation"),
    "Pf": OperatorEntry("coarse_cell coarse_cell_", 2, "climatological covariance of the forecast"),
    "Pfb": OperatorEntry("coarse_cell site", 2, "covariance of the forecast with the bias"),
    "Pbb": OperatorEntry("site site_", 2, "covariance of the bias"),
    "G2": OperatorEntry("coarse_cell site", 0, "gain for an analysis from climatology"),
    "S": OperatorEntry("coarse_cell fine_cell", 0, "map from the truth to the forecast"),
    "S_rows": OperatorEntry("example fine_cell", 0, "the rows of S for a few coarse cells"),
    "map_offset": OperatorEntry("coarse_cell", 1, "offset of the map"),
    "Q": OperatorEntry("coarse_cell coarse_cell_", 2, "covariance of the map noise"),
    "map_noise_sd": OperatorEntry("coarse_cell", 1, "standard deviation of the map noise"),
    "truth_mean": OperatorEntry("fine_cell", 1, "climatological mean of the truth"),
    "Pt": OperatorEntry("fine_cell fine_cell_", 2, "climatological covariance of the truth"),
    "unresolved_sd": OperatorEntry(
        "fine_cell", 1, "standard deviation of the truth given the forecast"
    ),
    "truth_spectrum": OperatorEntry(
        "wavenumber", 2, "variance of each orthonormal mode of the truth"
    ),
    "transfer": OperatorEntry("wavenumber", 0, "share of a wave's amplitude that the map keeps"),
}

_FREE_OF_UNITS = (
    "probability_of_zero",
    "variance_ratio",
    "correlation_length",
    "far_from",
    "distance_to",
)
"""How the names begin that do not have a variable's units."""
_RATIOS = {"coarse_cell", "fine_cell"}
"""A matrix with one of these dimensions and no power of the units turns one layer into another."""


def variable(name: str, values: np.ndarray, units: str, prefix: str = "") -> xr.Variable:
    dims, power, meaning = QUANTITIES[name]
    attrs = {"long_name": prefix + meaning, "units": to_the(power, units)}
    return xr.Variable(dims.split(), values, attrs)


def to_the(power: int, units: str) -> str:
    if units in ("", "1"):
        return "1"
    return f"({units})^{power}" if power < 0 else ("1", units, squared(units))[power]


def with_mixed_units(dataset: xr.Dataset) -> xr.Dataset:
    """Where layers differ in their units, a variable's attribute points to their coordinates."""
    mixed = {
        coordinate.dims[0]: str(name)
        for name in ("units", "coarse_units", "fine_units", "map_units")
        if (coordinate := dataset.coords.get(name)) is not None and len(set(coordinate.values)) > 1
    }
    for name, array in dataset.items():
        known = QUANTITIES.get(str(name).removesuffix("_lower").removesuffix("_upper"))
        free = str(name).startswith(_FREE_OF_UNITS) or (
            known and not known.power and not _RATIOS & {*array.dims}
        )
        along = {
            mixed[dim] for dim in (str(d).removesuffix("_") for d in array.dims) if dim in mixed
        }
        if along and not free:
            array.attrs["units"] = f"mixed: see {' and '.join(sorted(along))}"
    return dataset


def summarised(name: str, total: Accumulator, draws: int, units: str) -> dict[str, xr.Variable]:
    """The posterior mean, with its interval if it rests on all the `draws`."""
    if total.count < draws:
        return {name: variable(name, total.mean, units)}
    return with_interval(name, total.interval(), units)


def with_interval(name: str, interval: Interval, units: str) -> dict[str, xr.Variable]:
    """The posterior mean as `name`, with `name`_lower and `name`_upper."""
    variables = {name: variable(name, interval.mean, units)}
    for end in ("lower", "upper"):
        bound = variable(name, getattr(interval, end), units, f"{end} {PROBABILITY:.0%} bound: ")
        variables[f"{name}_{end}"] = bound
    return variables
