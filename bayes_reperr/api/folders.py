"""Save and open result folders."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

from bayes_reperr.input_files import InputFiles
from bayes_reperr.output import Location, OutputFolder, has_json_keys
from bayes_reperr.results import storage
from bayes_reperr.results.fit import Fit
from bayes_reperr.results.folder import FILES, MARKER, SURROGATE


def save(fit: "Fit", out: Location, *, overwrite: bool = False) -> None:
    """Write a result folder with its report. The folder appears whole or not at all."""
    write(fit, result_folder(out, overwrite, InputFiles()))


def result_folder(out: Location, overwrite: bool, inputs: InputFiles) -> OutputFolder:
    return OutputFolder(out, _files_of_result, overwrite=overwrite, inputs=inputs.paths)


def write(fit: "Fit", destination: OutputFolder) -> None:
    from bayes_reperr.report.page import render  # Matplotlib is slow to import.

    fit = without_folders(fit, InputFiles())
    with destination.writing() as folder:
        storage.write(fit._record, folder)
        (folder / "report.html").write_text(render(fit), encoding="utf-8")


def without_folders(fit: "Fit", inputs: InputFiles) -> "Fit":
    """With no absolute path in its summary: neither of these inputs, nor any that it records."""
    recorded = [source["sources"] for source in fit.summary.inputs.values() if source]
    every = InputFiles.of(inputs.names, recorded)
    summary = every.without_folders(fit.summary)
    is_unchanged = summary.to_json() == fit.summary.to_json()
    return fit if is_unchanged else replace(fit, summary=summary)


def files_of(fit: "Fit | Location") -> tuple[Path, ...]:
    """The files that a command reads by taking this fit."""
    if isinstance(fit, str | PathLike):
        return tuple(Path(fit) / name for name in FILES)
    return fit._files


def _files_of_result(folder: Path) -> tuple[str, ...]:
    is_result = has_json_keys(folder / MARKER, ("format_version", "diagnostics", "held_out"))
    if not is_result:
        return ()
    return (*FILES, SURROGATE) if _files_of_result(folder / SURROGATE) else FILES


def load(folder: Location) -> "Fit":
    """Open a result folder, with a `ConvergenceWarning` if that fit failed its checks."""
    return opened(folder)


def opened(fit: "Fit | Location") -> "Fit":
    """The fit itself, or the one in this folder, with a warning if it failed its checks."""
    if isinstance(fit, str | PathLike):
        folder = Path(fit).expanduser()
        fit = Fit._of(storage.read(folder), tuple(folder.absolute() / name for name in FILES))
    fit.warn_if_failed()
    return fit
