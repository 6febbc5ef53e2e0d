"""The file that JEDI's "cross variable covariances" reads."""

from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr


def write(R: xr.DataArray, path: Path) -> None:
    """JEDI takes only the correlations. The deviations beside them belong in its ObsError."""
    known = np.isfinite(R.values.diagonal())
    covariance, labels = R.values[np.ix_(known, known)], R[R.dims[0]].values[known]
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
