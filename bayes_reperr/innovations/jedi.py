"""The file that JEDI's "cross variable covariances" reads."""

from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from bayes_reperr.errors import InputError, listing


def write(R: xr.DataArray, path: Path) -> None:
    """JEDI takes only the correlations. The deviations beside them belong in its ObsError."""
    known = np.isfinite(R.values.diagonal())
    covariance, labels = R.values[np.ix_(known, known)], R[R.dims[0]].values[known]
    if labels.dtype.kind == "f":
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
