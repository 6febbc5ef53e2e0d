"""Save and open result folders."""

from pathlib import Path

from bayes_reperr.errors import InputError
from bayes_reperr.inference import storage
from bayes_reperr.inference.result import Fit
from bayes_reperr.output import Location, new_folder


def save(fit: Fit, out: Location, *, overwrite: bool = False) -> None:
    """Write a result folder with its report. The folder appears whole or not at all."""
    from bayes_reperr.report.page import render  # Matplotlib is slow to import.

    with new_folder(out, storage.MARKER, overwrite=overwrite) as folder:
        storage.write(fit, folder)
        (folder / "report.html").write_text(render(fit), encoding="utf-8")


def load(folder: Location) -> Fit:
    """Open a result folder, with a `ConvergenceWarning` if that fit failed its checks."""
    return opened(folder)


def opened(fit: Fit | Location) -> Fit:
    """For functions that take either a fit or its folder."""
    if not isinstance(fit, Fit):
        folder = Path(fit).expanduser()
        if (folder / "diagnosis.json").is_file():
            raise InputError(f"{fit} is a diagnosis, not a fit. Open it with innovations.load.")
        fit = storage.read(folder)
    fit.warn_if_failed()
    return fit
