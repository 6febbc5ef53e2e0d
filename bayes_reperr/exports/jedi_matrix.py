"""The file that JEDI's "cross variable covariances" reads."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from bayes_reperr.archive.units import convertible, size_of_unit
from bayes_reperr.errors import DataWarning, InputError, listing
from bayes_reperr.exports.jedi_variables import FORMER_NAMES, VARIABLES
from bayes_reperr.exports.translation import implied_units, jedi_name

TESTED = "The matrix's layout was held against JEDI's source, but JEDI has not been run on it."


def write(R: xr.DataArray, units: Mapping[str, str], path: Path) -> list[str]:
    """JEDI takes only the correlations. The deviations beside them belong in its ObsError.

    `units` are those of R's variables, where they are stated.
    """
    known = np.isfinite(R.values.diagonal())
    covariance = R.values[np.ix_(known, known)]
    labels = R[R.dims[0]].values[known]
    sd = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(sd, sd)
    if "channel" in R.dims:
        if labels.dtype.kind == "f" or (np.abs(labels) > np.iinfo("i4").max).any():
            raise InputError(
                f"JEDI's channels are whole numbers, unlike {listing(labels)}. Use --to csv."
            )
        dim = "nchannels"
        name = "channels"
        kind = "i4"
    else:
        variables = list(map(str, labels))
        sd = sd * [_size_in_jedi(variable, units.get(variable, "")) for variable in variables]
        labels = np.array(_translated(variables), object)
        dim = "nvars"
        name = "variables"
        kind = "str"
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension(dim, len(sd))
        file.createVariable(name, kind, dim)[:] = labels
        file.createVariable("obserror_correlations", "f4", (dim, dim))[:] = correlation
        file.createVariable("standard_deviations", "f4", dim)[:] = sd
    return [
        "JEDI keeps only the matrix's correlations, and takes the deviations from ObsError.",
        TESTED,
    ]


def _size_in_jedi(variable: str, units: str) -> float:
    """The size of a variable's unit in JEDI's. It is one if JEDI does not know the variable."""
    quantity = VARIABLES.get(jedi_name(variable) or "")
    if quantity is None:
        return 1.0
    source = quantity.spelt(units or implied_units(variable))
    target = quantity.spelt(quantity.units)
    if source and convertible(source, target):
        return size_of_unit(source, target)
    if source or target == "Pa":
        warnings.warn(
            f"The standard deviation of {variable} keeps its units, which are "
            f"{source or 'not stated, and may be hPa'}. JEDI's are {target}.",
            DataWarning,
            stacklevel=4,
        )
    return 1.0


def _translated(variables: Sequence[str]) -> list[str]:
    """JEDI leaves uncorrelated any name that is not its own, and says so only in its log."""
    names = [jedi_name(variable) for variable in variables]
    known = {
        v: name for v, name in zip(variables, names, strict=True) if name and names.count(name) == 1
    }
    doubts = {
        "No JEDI name of its own is known for {}, so each is written as it is. JEDI leaves such "
        "a variable uncorrelated, unless its own files use that name.": set(variables) - set(known),
        "JEDI's present names replace {}. A JEDI that still uses these will leave them "
        "uncorrelated.": known.keys() & FORMER_NAMES.keys(),
    }
    for message, doubted in doubts.items():
        if doubted:
            warnings.warn(message.format(listing(sorted(doubted), 20)), DataWarning, stacklevel=4)
    return [known.get(variable, variable) for variable in variables]
