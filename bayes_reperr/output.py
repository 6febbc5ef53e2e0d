"""Write files and folders so that they appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from bayes_reperr.errors import InputError

Location: TypeAlias = str | PathLike[str]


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
def new_folder(location: Location, marker: str, *, overwrite: bool) -> Iterator[Path]:
    """Yield a folder to fill. Files that the user added to an earlier result are carried over."""
    path = check_folder(location, marker, overwrite=overwrite)
    with _workspace(path) as workspace:
        new, old = workspace / "new", workspace / "old"
        new.mkdir()
        yield new
        check_folder(location, marker, overwrite=overwrite)
        for item in path.iterdir() if path.exists() else ():
            if item.is_dir() and not item.is_symlink():
                shutil.copytree(item, new / item.name, symlinks=True)
            elif not (new / item.name).exists():
                shutil.copy2(item, new, follow_symlinks=False)
        try:
            if path.exists():
                path.rename(old)
            new.rename(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)


@contextmanager
def new_file(location: Location, *, overwrite: bool) -> Iterator[Path]:
    """Yield a path to write to."""
    path = check_file(location, overwrite=overwrite)
    with _workspace(path) as workspace:
        yield workspace / path.name
        (workspace / path.name).replace(path)


@contextmanager
def _workspace(path: Path) -> Iterator[Path]:
    """A hidden folder beside `path`, since a rename is atomic only within one file system."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as workspace:
            yield Path(workspace)
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        raise InputError(
            f"{path} could not be written ({error}). Check the free space and the permissions."
        ) from error


def _writable(location: Location) -> Path:
    path = Path(location).expanduser().resolve()
    parent = next((folder for folder in path.parents if folder.exists()), path)
    if not (parent.is_dir() and os.access(parent, os.W_OK)):
        raise InputError(f"{location} cannot be written: {parent} is not a writable folder.")
    return path


def _confirm(location: Location, overwrite: bool) -> None:
    if not overwrite:
        raise InputError(f"{location} already exists. Add --overwrite to replace it.")
