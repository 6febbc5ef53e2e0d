"""The file that JEDI's "cross variable covariances" reads."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from bayes_reperr.errors import DataWarning, InputError, listing
from bayes_reperr.innovations.jedi_names import EARLIER, jedi_name

TESTED = "The matrix's layout was held against JEDI's source, but JEDI has not been run on it."


def write(R: xr.DataArray, path: Path) -> list[str]:
    """JEDI takes only the correlations. The deviations beside them belong in its ObsError."""
    known = np.isfinite(R.values.diagonal())
    covariance, labels = R.values[np.ix_(known, known)], R[R.dims[0]].values[known]
    if "channel" not in R.dims:
        labels = np.array(_translated(list(map(str, labels))), object)
    elif labels.dtype.kind == "f" or (np.abs(labels) > np.iinfo("i4").max).any():
        raise InputError(
            f"JEDI's channels are whole numbers, unlike {listing(labels)}. Use --to csv."
        )
    sd = np.sqrt(covariance.diagonal())
    dim, name, kind = (
        ("nchannels", "channels", "i4") if "channel" in R.dims else ("nvars", "variables", str)
    )
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension(dim, len(sd))
        file.createVariable(name, kind, dim)[:] = labels
        file.createVariable("obserror_correlations", "f4", (dim, dim))[:] = covariance / np.outer(
            sd, sd
        )
        file.createVariable("standard_deviations", "f4", dim)[:] = sd
    return [
        "JEDI keeps only the matrix's correlations, and takes the deviations from ObsError.",
        TESTED,
    ]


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
        "uncorrelated.": known.keys() & EARLIER.keys(),
        "The standard deviation of {} keeps its units, which in GSI are hPa. JEDI's are "
        "Pa.": known.keys() & {"ps"},
    }
    for message, doubted in doubts.items():
        if doubted:
            warnings.warn(message.format(listing(sorted(doubted), 20)), DataWarning, stacklevel=4)
    return [known.get(variable, variable) for variable in variables]
