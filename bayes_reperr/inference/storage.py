"""The data files of a result folder."""

import json
from pathlib import Path

from bayes_reperr.archive.io.files import readable
from bayes_reperr.errors import InputError
from bayes_reperr.inference.estimate import Estimate
from bayes_reperr.inference.models.catalogue import STORED
from bayes_reperr.inference.result import Fit
from bayes_reperr.inference.summary import FORMAT_VERSION, Summary
from bayes_reperr.records import read_tree, write_dataset

MARKER = "summary.json"


def write(fit: Fit, folder: Path) -> None:
    (folder / MARKER).write_text(fit.summary.to_json(), encoding="utf-8")
    write_dataset(fit.operators, folder / "operators.nc")
    write_dataset(fit.held_out, folder / "held_out.nc")
    fit.posterior.to_netcdf(folder / "posterior.nc", engine="netcdf4")
    fit._estimate.to_tree().to_netcdf(folder / "model.nc", engine="netcdf4")


def read(folder: Path) -> Fit:
    if not (folder / MARKER).is_file():
        raise InputError(f"{folder} is not a result folder: it has no {MARKER}. Check the path.")
    with readable(str(folder / MARKER)):
        content = json.loads((folder / MARKER).read_text(encoding="utf-8-sig"))
        if content["format_version"] > FORMAT_VERSION or content["model"] not in STORED:
            raise InputError(
                f"{folder} comes from a newer bayes-reperr (format {content['format_version']}, "
                f"model {content['model']}). Upgrade the package to open it."
            )
        summary = Summary.from_content(content)
    operators, posterior, held_out, model = (
        read_tree(folder / f"{name}.nc") for name in ("operators", "posterior", "held_out", "model")
    )
    estimate = Estimate.from_tree(model, STORED[summary.model])
    return Fit(operators.to_dataset(), posterior, held_out.to_dataset(), summary, estimate)
