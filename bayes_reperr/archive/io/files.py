"""Open NetCDF, GRIB and Zarr lazily, recognising each by its content."""

import glob
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr
from scipy.io import netcdf_file

from bayes_reperr.errors import InputError, missing_extra

OneSource: TypeAlias = str | PathLike[str] | xr.DataArray | xr.Dataset
Source: TypeAlias = OneSource | Sequence[OneSource]
"""A path, a pattern with wildcards, an xarray object, or several of them."""

_DECODING: dict[str, Any] = {"decode_timedelta": True, "decode_coords": "all", "cache": False}


def open_source(
    source: Source, role: str, stack: ExitStack
) -> list[tuple[str, list[xr.DataArray]]]:
    """The name and the variables of each part of a source. `stack` closes the files."""
    single = isinstance(source, str | PathLike | xr.DataArray | xr.Dataset)
    parts = []
    for item in [source] if single else source:  # type: ignore[union-attr]
        if isinstance(item, xr.DataArray):
            parts.append((f"the {role} array", [item]))
        elif isinstance(item, xr.Dataset):
            parts.append((f"the {role} dataset", list(item.data_vars.values())))
        elif isinstance(item, str | PathLike):
            for path in expand(Path(item).expanduser()):
                with readable(str(path)), warnings.catch_warnings():
                    # A variable saved on its own still names the bounds that it left behind.
                    warnings.filterwarnings("ignore", r"Variable\(s\) referenced in")
                    opened = [stack.enter_context(dataset) for dataset in _open(path)]
                parts.append((str(path), [a for one in opened for a in one.data_vars.values()]))
        else:
            raise InputError(f"The {role} must be a path or an xarray object, not {type(item)}.")
    if not parts:
        raise InputError(f"No {role} file was given.")
    return parts


@contextmanager
def readable(name: str) -> Iterator[None]:
    """Turn the many ways in which a backend fails on a damaged file into one message."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(
            f"{name} cannot be read ({cause}). It may be truncated or damaged: copy or download "
            "it again."
        ) from error


def expand(path: Path) -> list[Path]:
    matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207
    if not matches:
        raise InputError(f"{path} does not exist. Check the path.")
    return matches


def _classic_fault(path: Path) -> str:
    """The NetCDF library reads the missing end of a classic file as zeros; SciPy refuses it."""
    with warnings.catch_warnings(action="ignore"):  # It also warns as it drops a half-opened file.
        try:
            netcdf_file(path, mmap=True).close()
        except Exception as error:
            return str(error) or type(error).__name__
    return ""


def _open(path: Path) -> list[xr.Dataset]:
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise InputError(f"{path} is a folder but not a Zarr store. Name the files in it.")
        if not find_spec("zarr"):
            raise missing_extra("zarr", f"Reading {path}")
        return [xr.open_dataset(path, engine="zarr", consolidated=False, **_DECODING)]

    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith((b"CDF\x01", b"CDF\x02")) and (fault := _classic_fault(path)):
        raise EOFError(fault)
    if head.startswith(b"CDF\x05"):
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as raw:
            if raw.nbytes > path.stat().st_size:
                raise EOFError("it is shorter than its header says")
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")) or b"\x89HDF" in head:
        return [xr.open_dataset(path, engine="netcdf4", **_DECODING)]
    if b"GRIB" in head:
        if not find_spec("cfgrib"):
            raise missing_extra("grib", f"Reading {path}")
        import cfgrib

        options = {"indexpath": "", "errors": "raise"}
        return list(cfgrib.open_datasets(str(path), options, decode_timedelta=True))
    raise InputError(f"{path} is not NetCDF, GRIB or Zarr. Give a gridded field in one of those.")
