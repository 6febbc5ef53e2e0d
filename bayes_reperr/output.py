"""Write files and folders so that they appear whole or not at all."""

import ctypes
import os
import platform
import re
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import psutil

from bayes_reperr.errors import InputError

Location: TypeAlias = str | PathLike[str]
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def check_folder(location: Location, marker: str, *, overwrite: bool) -> Path:
    """Fail now, not after the work. Only a folder holding `marker` is ours to replace."""
    path = _writable(location)
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        if not (path / marker).is_file():
            raise InputError(f"{location} exists and is not an earlier result. Choose another.")
        _confirm(location, overwrite)
    if Path.cwd().is_relative_to(path):
        raise InputError(f"{location} is or holds the working directory. Name a new folder.")
    return path


def check_file(location: Location, *, overwrite: bool) -> Path:
    path = _writable(location)
    if path.is_dir():
        raise InputError(f"{location} is a folder. Name a file.")
    if path.exists():
        _confirm(location, overwrite)
    return path


@contextmanager
def new_folder(
    location: Location, marker: str, *, overwrite: bool, outdated: Collection[str] = ()
) -> Iterator[Path]:
    """Yield a folder to fill. What else an earlier result holds is kept, unless `outdated`."""
    path = check_folder(location, marker, overwrite=overwrite)
    with _workspace(path) as workspace:
        new = workspace / "new"
        new.mkdir()
        yield new
        check_folder(location, marker, overwrite=overwrite)
        for file in new.iterdir():
            _flush(file)
        if not path.exists():
            new.rename(path)
            return
        for item in path.iterdir():
            if item.is_dir() and not item.is_symlink():
                shutil.copytree(item, new / item.name, symlinks=True)
            elif item.name not in outdated and not (new / item.name).exists():
                shutil.copy2(item, new, follow_symlinks=False)
        if not _exchanged(new, path):
            _replace_in_steps(new, path)


@contextmanager
def new_file(location: Location, *, overwrite: bool) -> Iterator[Path]:
    """Yield a path to write to."""
    path = check_file(location, overwrite=overwrite)
    with _workspace(path) as workspace:
        yield (new := workspace / path.name)
        _flush(new)
        new.replace(path)


@contextmanager
def _workspace(path: Path) -> Iterator[Path]:
    """A hidden folder beside `path`, since a rename is atomic only within one file system.

    Its name tells whose it is, so that the next writer can remove that of a killed process.
    """
    stem = f".{path.name[:40]}.unfinished.{platform.node()}."
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for other in path.parent.iterdir():
            owner = re.fullmatch(re.escape(stem) + r"(\d+)\.\w+", other.name)
            if owner and not psutil.pid_exists(int(owner[1])):
                shutil.rmtree(other, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=f"{stem}{os.getpid()}.", dir=path.parent) as name:
            yield Path(name)
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        raise InputError(
            f"{path} could not be written ({error}). Check the free space and the permissions."
        ) from error


def _flush(file: Path) -> None:
    """A network file system may say only now that it is full."""
    with file.open("r+b") as opened:
        os.fsync(opened.fileno())


def _exchanged(a: Path, b: Path) -> bool:
    """Swap two folders in one step, as Linux can on a local disk."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename is None:
        return False
    return rename(_AT_FDCWD, bytes(a), _AT_FDCWD, bytes(b), _RENAME_EXCHANGE) == 0


def _replace_in_steps(new: Path, path: Path) -> None:
    """A kill between the first two steps leaves the earlier result in plain sight, and whole."""
    earlier = path.with_name(f"{path.name}.earlier-{os.getpid()}")
    try:
        path.rename(earlier)
        new.rename(path)
    finally:
        if earlier.exists():
            earlier.rename(path if not path.exists() else new)


def _writable(location: Location) -> Path:
    path = Path(location).expanduser().resolve()
    parent = next((folder for folder in path.parents if folder.exists()), path)
    if not (parent.is_dir() and os.access(parent, os.W_OK)):
        raise InputError(f"{location} cannot be written: {parent} is not a writable folder.")
    return path


def _confirm(location: Location, overwrite: bool) -> None:
    if not overwrite:
        raise InputError(f"{location} already exists. Add --overwrite to replace it.")
