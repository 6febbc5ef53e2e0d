"""Refuse a result folder whose files come from different fits."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from bayes_reperr.archive.io.files import readable
from bayes_reperr.errors import InputError, listing

FINGERPRINT = "fingerprint"
"""The key in summary.json, and the attribute of each NetCDF file, that ties them together."""


def fingerprint(summary: str, operators: xr.Dataset) -> str:
    """A hash of a fit's summary and vectors. The vectors tell a moved fit from the original."""
    digest = hashlib.sha256(summary.encode())
    for array in operators.values():
        if array.ndim == 1 and array.dtype.kind == "f":
            digest.update(array.values.tobytes())
    return digest.hexdigest()[:16]


def check_fingerprints(folder: Path, of_summary: Mapping[str, Any], others: Sequence[str]) -> None:
    """Check the NetCDF files' fingerprints against the summary's. All may lack one."""
    fingerprints = dict(of_summary)
    for name in others:
        with readable(str(folder / name)), netCDF4.Dataset(folder / name) as file:
            fingerprints[name] = getattr(file, FINGERPRINT, None)
    values = list(fingerprints.values())
    usual = max(values, key=values.count)
    if strangers := [name for name, value in fingerprints.items() if value != usual]:
        raise _mixed(folder, listing(strangers))


def check_contents(folder: Path, trees: Mapping[str, xr.DataTree], site_count: int) -> None:
    """For a folder without fingerprints: the operators against what the other files repeat."""
    operators = trees["operators.nc"].dataset
    held_out = trees["held_out.nc"].dataset
    model = trees["model.nc"].children
    posterior = trees["posterior.nc"].children
    if ("means" in model) != ("site" in held_out.dims):
        raise _mixed(folder, "model.nc or held_out.nc")
    if ("means" in model) == ("bias_map" in operators):
        raise _mixed(folder, "operators.nc")
    if "means" not in model:
        return
    if held_out.sizes["site"] != site_count:
        raise _mixed(folder, "held_out.nc or summary.json")

    mean = operators["forecast_mean"]
    stored_mean = model["means"].dataset["forecast_mean"]
    if mean.shape != stored_mean.shape or not np.allclose(mean, stored_mean, equal_nan=True):
        raise _mixed(folder, "operators.nc or model.nc")
    if "new_sites" in operators.attrs:
        return
    if not np.array_equal(operators["site"], held_out["site"]):
        raise _mixed(folder, "operators.nc or held_out.nc")
    if "derived" in posterior:
        draws = posterior["derived"].dataset["bias_offset"]
        if not _is_mean_of(operators["bias_offset"], draws):
            raise _mixed(folder, "operators.nc or posterior.nc")


def _is_mean_of(mean: xr.DataArray, draws: xr.DataArray) -> bool:
    if draws.sizes["site"] != mean.sizes["site"]:
        return False
    expected = draws.mean(["chain", "draw"]).values
    sd = draws.std(["chain", "draw"]).values
    rounding = 1e-3 * sd + 1e-6 * np.abs(expected)
    return not (np.abs(mean.values - expected) > rounding).any()


def _mixed(folder: Path, files: str) -> InputError:
    return InputError(
        f"In {folder}, {files} comes from another fit than the other files. Copy the whole folder "
        "again from its source."
    )
