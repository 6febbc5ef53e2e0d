"""Layouts that say when and where in ways of their own, restated as plain coordinates."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.errors import InputError


def arrays_of(dataset: xr.Dataset) -> list[xr.DataArray]:
    """A dataset's variables, each with all the coordinates that it can be given."""
    return list(_with_gathered_cells(_with_flagged_times(dataset)).data_vars.values())


def _with_flagged_times(dataset: xr.Dataset) -> xr.Dataset:
    """CMAQ's TFLAG holds YYYYDDD and HHMMSS for each step and variable. A grid file has no day."""
    flags = dataset.variables.get("TFLAG")
    if flags is None or flags.ndim != 3 or flags.shape[2] != 2 or "time" in dataset.variables:
        return dataset
    text = [f"{day:07.0f}{clock:06.0f}" for day, clock in flags.values[:, 0]]
    times = pd.to_datetime(text, format="%Y%j%H%M%S", errors="coerce")
    return dataset.drop_vars("TFLAG").assign_coords(time=(flags.dims[0], times))


def _with_gathered_cells(dataset: xr.Dataset) -> xr.Dataset:
    """CF's compression by gathering lists the flat positions of the cells that were kept."""
    for key in [key for key, variable in dataset.variables.items() if "compress" in variable.attrs]:
        kept = dataset.variables[key]
        dims = str(dataset[key].attrs["compress"]).split()
        if kept.ndim != 1 or not dims or not set(dims) <= set(dataset.dims):
            continue
        try:
            where = np.unravel_index(kept.values.astype(int), [dataset.sizes[d] for d in dims])
        except ValueError:
            raise InputError(
                f"'{key}' lists cells beyond {' and '.join(dims)}. CF counts them from zero."
            ) from None
        at = {dim: xr.Variable(kept.dims, i) for dim, i in zip(dims, where, strict=True)}
        dataset = dataset.isel(at)
    return dataset
