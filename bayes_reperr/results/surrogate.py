"""Keep the fit that answers for new places, inside the folder of the fit that it stands in for."""

import stat
import warnings
from dataclasses import replace
from pathlib import Path

from bayes_reperr.errors import DataWarning, InputError
from bayes_reperr.inference.record import FitRecord
from bayes_reperr.models.registry import observation_model
from bayes_reperr.output import OutputFolder, has_json_keys
from bayes_reperr.results import storage
from bayes_reperr.results.folder import FILES, MARKER, SURROGATE, read_summary

_ORIGIN = "surrogate_of"
"""The setting that holds the fingerprint of the fit at fixed sites."""


def surrogate_of(record: FitRecord, its_folder: Path | None) -> FitRecord:
    """The anywhere model of the values that a fit at fixed sites keeps. It is fitted only once."""
    origin = storage.fingerprint_of(record)
    folder = its_folder and its_folder / SURROGATE
    if folder and _own_files(folder) and read_summary(folder)["settings"].get(_ORIGIN) == origin:
        return storage.read(folder)
    warnings.warn(
        "This fit knows its errors at fixed sites alone, so the anywhere model is now fitted to "
        "the values that it keeps. To use the whole archive, fit with --model anywhere.",
        DataWarning,
        stacklevel=5,
    )
    surrogate = observation_model(record).surrogate()
    settings = surrogate.summary.settings | {_ORIGIN: origin}
    surrogate = replace(surrogate, summary=replace(surrogate.summary, settings=settings))
    if folder and (folder.parent / MARKER).exists():
        _keep(surrogate, folder)
    return surrogate


def _keep(surrogate: FitRecord, folder: Path) -> None:
    """It holds observations, so only those who may read the fit may enter it."""
    readers = (folder.parent / MARKER).stat().st_mode & (stat.S_IRGRP | stat.S_IROTH)
    searchers = readers >> 2
    try:
        with OutputFolder(folder, _own_files, overwrite=True, inputs=()).writing() as new:
            storage.write(surrogate, new)
            new.chmod(stat.S_IRWXU | readers | searchers)
    except InputError as error:
        warnings.warn(f"That fit cannot be kept for the next command. {error}", DataWarning, 6)


def _own_files(folder: Path) -> tuple[str, ...]:
    return FILES if has_json_keys(folder / MARKER, ("format_version", "settings")) else ()
