"""Open NetCDF, GRIB and Zarr lazily, recognising each by its content."""

import glob
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import xarray as xr

from bayes_reperr.archive.io.conventions import arrays_of
from bayes_reperr.errors import InputError, missing_extra

OneSource: TypeAlias = str | PathLike[str] | xr.DataArray | xr.Dataset
Source: TypeAlias = OneSource | Sequence[OneSource]
"""A path, a pattern with wildcards, an xarray object, or several of them."""

_DECODING: dict[str, Any] = {
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": "all",
    "cache": False,
}
"""Times are decoded later, so that an unusual calendar is not taken for a damaged file."""
_CLASSIC = (b"CDF\x01", b"CDF\x02")


class Opened(NamedTuple):
    """One file of a source, or one xarray object."""

    name: str
    arrays: list[xr.DataArray]
    attrs: Mapping


def or_none(source: Source | None) -> Source | None:
    """An empty list is no source."""
    return None if isinstance(source, list | tuple) and not source else source


def open_source(source: Source, role: str, stack: ExitStack) -> list[Opened]:
    """Each part of a source. `stack` closes the files."""
    single = isinstance(source, str | PathLike | xr.DataArray | xr.Dataset)
    parts = []
    for item in [source] if single else source:  # type: ignore[union-attr]
        if isinstance(item, xr.DataArray):
            parts.append(Opened(f"the {role} array", [item], item.attrs))
        elif isinstance(item, xr.Dataset):
            parts.append(Opened(f"the {role} dataset", arrays_of(item), item.attrs))
        elif isinstance(item, str | PathLike):
            for path in expand(Path(item).expanduser()):
                opened = [stack.enter_context(dataset) for dataset in open_datasets(path)]
                arrays = [array for group in opened for array in arrays_of(group)]
                parts.append(Opened(str(path), arrays, opened[0].attrs if opened else {}))
        else:
            raise InputError(f"The {role} must be a path or an xarray object, not {type(item)}.")
    if not parts:
        raise InputError(f"No {role} file was given.")
    return parts


def open_datasets(path: Path) -> list[xr.Dataset]:
    with readable(str(path)), warnings.catch_warnings():
        # A variable saved on its own still names the bounds that it left behind.
        warnings.filterwarnings("ignore", r"Variable\(s\) referenced in")
        warnings.filterwarnings("ignore", "variable .* has multiple fill values")
        return _open(path)


def is_netcdf(head: bytes) -> bool:
    return head.startswith((*_CLASSIC, b"CDF\x05")) or b"\x89HDF" in head[:1024]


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


def check_whole(source: Path | bytes) -> None:
    """The NetCDF library reads the missing end of a classic file as zeros; SciPy refuses it."""
    from scipy.io import netcdf_file

    if isinstance(source, bytes) and not source.startswith(_CLASSIC):
        return
    with warnings.catch_warnings(action="ignore"):  # It also warns as it drops a half-opened file.
        try:
            netcdf_file(io.BytesIO(source) if isinstance(source, bytes) else source).close()
            return
        except Exception as error:
            fault = str(error) or type(error).__name__
    raise EOFError(fault)


def _open(path: Path) -> list[xr.Dataset]:
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise InputError(f"{path} is a folder but not a Zarr store. Name the files in it.")
        if not find_spec("zarr"):
            raise missing_extra("zarr", f"Reading {path}")
        return [xr.open_dataset(path, engine="zarr", consolidated=False, **_DECODING)]

    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith(_CLASSIC):
        check_whole(path)
    if head.startswith(b"CDF\x05"):
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as raw:
            if raw.nbytes > path.stat().st_size:
                raise EOFError("it is shorter than its header says")
    if is_netcdf(head):
        return [xr.open_dataset(path, engine="netcdf4", **_DECODING)]
    if b"GRIB" in head:
        if not find_spec("cfgrib"):
            raise missing_extra("grib", f"Reading {path}")
        import cfgrib

        options = {"indexpath": "", "errors": "raise"}
        absolute = str(path.absolute())  # cfgrib keeps it, for workers in other folders too.
        try:  # One pass over the file will do if its messages form one dataset.
            return [cfgrib.open_dataset(absolute, backend_kwargs=options, decode_timedelta=True)]
        except cfgrib.DatasetBuildError:
            return list(cfgrib.open_datasets(absolute, options, decode_timedelta=True))
    raise InputError(f"{path} is not NetCDF, GRIB or Zarr. Give a gridded field in one of those.")
